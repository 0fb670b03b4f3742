"""`degree="auto"` beside the NGSolve script, beside the low degrees, and from the command line."""

import subprocess
import sys
import tempfile

import numpy as np

from benchmarks.peers import measure
from benchmarks.speed.job import launch
from benchmarks.speed.problems import CHECKERBOARD, HP, PLAIN, Problem
from benchmarks.store import table


def hp(problems: dict[str, Problem] = HP) -> str:
    """Time the NGSolve script, and then our solve with its true error as the tolerance."""
    rows = []
    for problem, spec in problems.items():
        theirs = {"problem": problem, "solver": "hp", "degree": spec.hp[0], "size": spec.error / 3}
        peer = launch(**theirs)
        size = min(peer["error"], spec.error) if problems is CHECKERBOARD else peer["error"]
        job = {"problem": problem, "solver": "multimesh", "degree": "auto", "size": size}
        turns = [(peer, ours := launch(**job))]
        # The machine's speed drifts within seconds, so short solves take turns.
        for _ in range(2 if peer["seconds"] < 4 else 0):
            turns.append((launch(**theirs, true_error=False), launch(**job, true_error=False)))
        seconds = np.median([[run["seconds"] for run in turn] for turn in turns], axis=0)
        rows.append(
            [
                problem.rpartition(",")[0],
                ", ".join(map(str, spec.hp)),
                *(f"{peer['error']:.1e}", f"{seconds[0]:.2f}", ours["degree"]),
                *(f"{ours['error']:.1e}", f"{seconds[1]:.2f}"),
                f"{seconds[1] / seconds[0]:.2f}",
            ]
        )
    peer = ["NGSolve: degree, layers, ratio", "Error", "Seconds"]
    return table(["Problem", *peer, "Ours: degree", "Error", "Seconds", "Ours / NGSolve"], rows)


def checkerboard() -> str:
    """Time the same with f = ±1 on the quarters of the square, beside NGSolve's `RefineHP`.

    Our tolerance is the problem's own error where the script ends above that.
    """
    return hp(CHECKERBOARD)


def choice() -> str:
    """Time "auto" against the best of the degrees 1 to 3, where it has little to gain."""
    rows = []
    for problem, spec in PLAIN.items():
        job = {"problem": problem, "solver": "multimesh", "size": spec.error, "true_error": False}
        ours, fixed = launch(**job, degree="auto"), dict[int, float]()
        for degree in 3, 2, 1:
            fixed[degree] = launch(**job, degree=degree)["seconds"]
            if fixed[degree] > 1.5 * min(fixed.values()):
                break  # A still lower degree would lose by more.
        best = min(fixed, key=fixed.get)
        times = f"{ours['seconds']:.2f}", best, f"{fixed[best]:.2f}"
        ratio = f"{ours['seconds'] / fixed[best]:.2f}"
        rows.append([problem, f"{spec.error:.0e}", ours["degree"], *times, ratio])
    return table(
        ["Problem", "Tolerance", "Auto: degree", "Seconds", "Best of 1 to 3", "Seconds", "Ratio"],
        rows,
    )


def command() -> str:
    """Time a whole process that is given no degree, the second time that it runs."""
    line = "solve cube --s 0.5"
    with tempfile.TemporaryDirectory() as folder:
        program = [sys.executable, measure.__file__, sys.executable, "-m", "dolfinx_multimesh"]
        for name in "first", "second":
            words = [*program, *line.split(), "--output", f"{folder}/{name}"]
            run = subprocess.run(words, stdout=subprocess.PIPE, check=True)
    seconds, peak = map(float, run.stdout.splitlines()[-1].split())
    row = [f"`{line}`", f"{seconds:.0f}", f"{peak / 1e9:.2f}"]
    return table(["Command", "Seconds to convergence and output", "Peak GB"], [row])
