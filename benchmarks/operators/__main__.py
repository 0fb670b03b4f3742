"""Measure SpectralOperator and MaternField. Run it on a machine that does nothing else."""

import argparse
import json
import os
import subprocess
import sys
from functools import cache, partial
from pathlib import Path

from benchmarks.launcher import find_mpiexec
from benchmarks.peers.ex33 import find_ex33, run_ex33
from benchmarks.store import OUTPUT, table

# The dimension, the cells to a side, and the number of calls whose median is taken.
SMALL, SQUARE, CUBE, LARGE = (2, 140, 9), (2, 500, 3), (3, 48, 3), (2, 1580, 1)


@cache
def launch(size: tuple[int, int, int], ranks: int = 1, nu: float | None = None) -> dict[str, float]:
    """Return the figures of one job."""
    job = dict(zip(("dim", "side", "repeats"), size, strict=True), nu=nu)
    command = [sys.executable, "-m", "mpi4py", "-m", "benchmarks.operators.job", json.dumps(job)]
    if ranks > 1:
        command = [find_mpiexec() or sys.exit("mpiexec was not found"), "-n", str(ranks), *command]
    environment = os.environ | {
        "OMP_NUM_THREADS": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    run = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(run.stdout.splitlines()[-1])


def costs(runs: dict[str, dict[str, float]], work: str) -> str:
    """Return a table of seconds, and of the same in Poisson solves."""
    rows = [
        [
            label,
            f"{run['unknowns']:,}",
            f"{run['unit']:.3g}",
            *(f"{run[key]:.3g} ({run[key] / run['unit']:.1f})" for key in ("first", "further")),
            f"{run['bytes'] / 1e9:.2f}",
        ]
        for label, run in runs.items()
    ]
    times = f"Creation and first {work}, s (units)", f"Further {work}, s (units)"
    return table(["Problem", "Unknowns", "Unit, s", *times, "Peak GB"], rows)


def solves() -> str:
    """Time the operator on one rank."""
    sizes = {"Small square": SMALL, "Square": SQUARE, "Cube": CUBE}
    return costs({label: launch(size) for label, size in sizes.items()}, "solve")


def large_solve() -> str:
    """See how the time grows with ten times the unknowns."""
    text = costs({"Square": launch(SQUARE), "Large square": launch(LARGE)}, "solve")
    first, further = (launch(LARGE)[key] / launch(SQUARE)[key] for key in ("first", "further"))
    return f"{text}\nTen times the unknowns: {first:.1f} and {further:.1f} times the time.\n"


def peer() -> str:
    """Time a whole solve beside MFEM's ex33."""
    if find_ex33() is None:
        return "ex33 is not installed.\n"
    rows = []
    for label, size in ("Square", SQUARE), ("Cube", CUBE):
        ours, theirs = launch(size), run_ex33(0.5, 1, 0, dim=size[0], coarse=size[1])
        once = ours["mesh"] + ours["first"]
        figures = theirs.seconds, once, theirs.seconds / once, theirs.seconds / ours["further"]
        stopped = theirs.output.count("No convergence")
        rows.append([label, *(f"{x:.1f}" for x in figures), stopped])
    header = ["ex33, s", "Mesh, creation and solve, s", "Ratio", "Ratio to a further solve"]
    return table(["Problem", *header, "Solves that ex33 left unconverged"], rows)


def ranks() -> str:
    """Time two ranks against one: the median and the range of three pairs of runs."""
    rows = []
    for label, size in ("Square", SQUARE), ("Cube", CUBE):
        pairs = [[launch.__wrapped__(size, count) for count in (1, 2)] for _ in range(3)]
        gains = (sorted(one[key] / two[key] for one, two in pairs) for key in ("first", "further"))
        rows.append([label, *(f"{mid:.2f} ({low:.2f} to {top:.2f})" for low, mid, top in gains)])
    return table(["Problem", "Speed-up on 2 ranks: creation and first solve", "Further"], rows)


def memory() -> str:
    """Compare the fullest of four ranks with a single one, above the libraries' memory."""
    rows = []
    for label, (dim, side, _) in ("Square", SQUARE), ("Cube", CUBE):
        one, four = (launch((dim, side, 1), count) for count in (1, 4))
        sizes = one["added bytes"], four["added bytes"], four["mesh bytes"]
        rows.append([label, *(f"{x / 1e6:.0f}" for x in sizes), f"{sizes[1] / sizes[0]:.0%}"])
    header = ["MB, 1 rank", "Fullest of 4 ranks", "Its peak while meshing", "Share"]
    return table(["Problem", *header], rows)


def fields() -> str:
    """Time samples."""
    runs = {f"Square, ν = {nu}": launch(SQUARE, nu=nu) for nu in (0.5, 1, 2, 3.5)}
    return costs(runs | {"Cube, ν = 1": launch(CUBE, nu=1)}, "sample")


def large_field() -> str:
    """Time samples with ten times the unknowns."""
    return costs({"Large square, ν = 0.5": launch(LARGE, nu=0.5)}, "sample")


def printed(module: str, *arguments: str) -> str:
    """Return what a module prints. A process of its own keeps this one free of MPI."""
    command = [sys.executable, "-m", f"benchmarks.operators.{module}", *arguments]
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    return subprocess.check_output(command, env=environment, text=True)


def main() -> None:
    """Run the parts that are asked for, and write each one's table."""
    known = solves, large_solve, peer, ranks, memory, fields, large_field
    parts = {part.__name__: part for part in known}
    parts["variance"] = partial(printed, "variance")
    parts |= {name: partial(printed, "parts", name) for name in ("matrices", "varying", "kriging")}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--output", type=Path, default=OUTPUT / "operators")
    asked = parser.parse_args()
    asked.output.mkdir(parents=True, exist_ok=True)
    for name in asked.part:
        print("\n" + (text := parts[name]()), flush=True)
        (asked.output / f"{name}.md").write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
