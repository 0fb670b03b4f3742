"""Each solver's time to each problem's error, at its best degree."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from benchmarks.peers.ex33 import find_ex33
from benchmarks.speed.job import launch
from benchmarks.speed.problems import PROBLEMS
from benchmarks.store import table

_LABELS = {
    "auto": "multimesh, auto",
    "multimesh": "multimesh",
    "single": "single mesh",
    "plain": "plain script",
    "ex33": "MFEM ex33",
}
Runs = list[dict[str, Any]]


def automatic(problem: str, _: str) -> tuple[int, Runs, dict[str, Any]]:
    """Return the chosen degree, some runs, and the run that was asked for the problem's error."""
    job = {"problem": problem, "solver": "multimesh", "degree": "auto"}
    runs = [launch(**job, size=factor * PROBLEMS[problem].error) for factor in (16, 4, 1)]
    return runs[-1]["degree"], runs, runs[-1]


def adaptive(problem: str, solver: str) -> tuple[int, Runs, dict[str, Any]]:
    """Return the same for the best of the degrees 1 to 3, with no layers."""
    error = PROBLEMS[problem].error
    loose = {p: launch(problem=problem, solver=solver, degree=p, size=4 * error) for p in (1, 2, 3)}
    # A higher degree converges no more slowly, so only those from the best one up can win.
    degrees = range(min(loose, key=lambda p: loose[p]["seconds"]), 4)
    runs = {p: launch(problem=problem, solver=solver, degree=p, size=error) for p in degrees}
    best = min(runs, key=lambda p: runs[p]["seconds"])
    first = launch(problem=problem, solver=solver, degree=best, size=16 * error)
    return best, [first, loose[best], runs[best]], runs[best]


def uniform(problem: str, solver: str) -> tuple[int, Runs, dict[str, Any]]:
    """Return the same for a uniform mesh, as if its user had guessed the size that suffices."""
    spec, best = PROBLEMS[problem], None
    for degree in (3, 2, 1):
        side, runs = (48 if spec.dim == 2 else 12) // degree, Runs()
        while True:
            runs.append(launch(problem=problem, solver=solver, degree=degree, size=side))
            if len(runs) == 1:
                side *= 2
                continue
            guess = _at_error(runs[-2:], spec.error)
            if runs[-1]["error"] <= 1.05 * spec.error:
                best = min(
                    [(degree, runs, guess), *([best] if best else [])],
                    key=lambda x: x[2]["seconds"],
                )
                break
            if best and guess["seconds"] > best[2]["seconds"]:
                break  # Costs only steepen with size, so this degree cannot win.
            rate = np.log(runs[-2]["error"] / runs[-1]["error"]) / np.log(2)
            wanted = side * (runs[-1]["error"] / spec.error) ** (1 / max(rate, 0.5))
            step = 8 if spec.dim == 2 else 2
            side = min(2 * side, step * int(np.ceil(max(wanted, 1.2 * side) / step)))
    assert best is not None
    return best


def _at_error(runs: Runs, error: float) -> dict[str, Any]:
    """Return the time and memory at `error`, on the line through two runs in logarithms."""
    errors = np.log([run["error"] for run in runs])
    lines = {
        key: np.polyfit(errors, np.log([run[key] for run in runs]), 1)
        for key in ("seconds", "bytes")
    }
    return {"error": error} | {
        key: float(np.exp(np.polyval(line, np.log(error)))) for key, line in lines.items()
    }


def race(problems: list[str], folder: Path) -> str:
    """Run all solvers on `problems`, draw error against time, and return the table."""
    figure, rows = Figure(figsize=(3.4 * len(problems), 3.6), layout="constrained"), []
    for ax, problem in zip(
        figure.subplots(1, len(problems), squeeze=False)[0], problems, strict=True
    ):
        spec, ours = PROBLEMS[problem], None
        for solver, label in _LABELS.items():
            if solver == "ex33" and (callable(spec.f) or find_ex33() is None):
                continue  # It knows only f = 1.
            run = {"auto": automatic, "plain": uniform, "ex33": uniform}.get(solver, adaptive)
            degree, runs, final = run(problem, solver)
            if final["error"] > spec.error:
                raise RuntimeError(f"{solver} missed its tolerance on {problem}")
            ours = ours or final["seconds"]
            seconds, errors = ([run[key] for run in runs] for key in ("seconds", "error"))
            ax.loglog(
                seconds, errors, "o-", label=label + f", degree {degree}" * (solver != "auto")
            )
            figures = (
                f"{final['error']:.1e}",
                f"{final['seconds']:.2f}",
                f"{final['bytes'] / 1e6:.0f}",
            )
            rows.append([problem, label, degree, *figures, f"{final['seconds'] / ours:.1f}"])
        ax.axhline(spec.error, color="gray", linestyle=":")
        ax.set(title=problem, xlabel="seconds", ylabel="true L2 error")
        ax.tick_params(which="minor", labelbottom=False, labelleft=False)
        ax.legend(fontsize="x-small")
    figure.savefig(folder / "error-against-time.png", dpi=110)
    return table(
        ["Problem", "Solver", "Degree", "True error", "Seconds", "Peak MB", "Time / ours"], rows
    )
