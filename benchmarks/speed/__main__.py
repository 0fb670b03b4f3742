"""Measure time and memory to a given true error. Run it on a machine that does nothing else."""

import argparse
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.speed import auto, curved, solids, waiting
from benchmarks.speed.job import launch
from benchmarks.speed.problems import RACE
from benchmarks.speed.race import race
from benchmarks.store import OUTPUT, table

SQUARE, CUBE, CASE_II = "square, s = 0.5", "cube, s = 0.5", "case II, s = 0.5"
timing = partial(launch, true_error=False)


def paper() -> str:
    """Time case II with the paper's settings, on its own meshes and on a single one."""
    job = {"problem": CASE_II, "degree": 1, "size": 2e-5}
    runs = {
        name: timing(solver=f"paper {name}", **job)["seconds"] for name in ("multimesh", "single")
    }
    rows = [[name, f"{x:.1f}", f"{x / runs['multimesh']:.1f}"] for name, x in runs.items()]
    return table(["Strategy", "Seconds", "Time / multimesh"], rows)


def scaling() -> str:
    """Time solves of about a hundred thousand and a million union unknowns."""
    rows = []
    for problem, degree, tolerances in [(SQUARE, 1, (2.2e-5, 2.2e-6)), (CUBE, 2, (6e-4, 1.2e-4))]:
        runs = [
            timing(problem=problem, solver="multimesh", degree=degree, size=x) for x in tolerances
        ]
        for run in runs:
            run["unknowns"] = run["dofs"][-1]
            figures = f"{run['seconds']:.1f}", f"{run['bytes'] / 1e9:.2f}"
            share = f"{run['union seconds'] / run['seconds']:.0%}"
            rows.append([f"{problem}, degree {degree}", f"{run['unknowns']:,}", *figures, share])
        decades = np.log10(runs[1]["unknowns"] / runs[0]["unknowns"])
        factors = [(runs[1][key] / runs[0][key]) ** (1 / decades) for key in ("seconds", "bytes")]
        rows.append(["", "ten times as many", *(f"× {x:.1f}" for x in factors), ""])
    return table(["Problem", "Union unknowns", "Seconds", "Peak GB", "Share of the union"], rows)


def ranks() -> str:
    """Time two ranks against one."""
    rows = []
    boxes = (SQUARE, 1, 6e-6), (SQUARE, "auto", 2e-10), (CUBE, "auto", 5e-5)
    for problem, degree, tol in [*boxes, ("Gmsh box, s = 0.5", "auto", 3e-2)]:
        job = {"problem": problem, "solver": "multimesh", "degree": degree, "size": tol}
        # They take turns, since the machine's speed drifts.
        turns = [(timing(1, **job), timing(2, **job)) for _ in range(3)]
        same = all(a[key] == b[key] for a, b in turns for key in ("dofs", "term dofs"))
        one, two = np.median([[run["seconds"] for run in turn] for turn in turns], axis=0)
        figures = (f"{x:.2f}" for x in (one, two, one / two))
        rows.append([f"{problem}, degree {degree}", tol, *figures, "yes" if same else "no"])
    return table(
        ["Problem", "Tolerance", "Seconds, 1 rank", "2 ranks", "Speed-up", "Same meshes"], rows
    )


def main() -> None:
    """Run the parts that are asked for, and write each one's table."""
    others = auto.hp, auto.checkerboard, curved.disc, auto.choice, auto.command
    others += solids.solids, solids.degrees, solids.release, paper, scaling, ranks
    others += waiting.first_solve, waiting.writing, waiting.fine_mesh
    others += waiting.chains, waiting.long_chain
    parts = {"race": lambda: race(asked.problem, asked.output)} | {x.__name__: x for x in others}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--problem", nargs="+", choices=RACE, default=list(RACE), help="to race on")
    parser.add_argument("--output", type=Path, default=OUTPUT / "speed")
    asked = parser.parse_args()
    asked.output.mkdir(parents=True, exist_ok=True)
    for name in asked.part:
        text = parts[name]()
        (asked.output / f"{name}.md").write_text(text, encoding="utf-8")
        print("\n" + text, flush=True)


if __name__ == "__main__":
    main()
