"""Compare the error estimate of converged solves, with default options, with the true error."""

import argparse
import math
import random
import sys
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import dolfinx_multimesh as dmm
from benchmarks.curved import CurvedProblem, curved_problems
from benchmarks.exact import l2_error
from benchmarks.interfaces import interface_problems
from benchmarks.problems import BoxProblem, all_problems, hp_problems
from benchmarks.store import OUTPUT, remembered, table
from benchmarks.varying import varying_problems
from dolfinx_multimesh.adaptive.loop.faceting import CurveWarning

LADDER = (0.5, 0.3, 0.1, 0.03, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
# For layers and high degrees, by dimension.
HP_LADDERS = {2: (0.1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-7, 1e-8), 3: (0.1, 1e-2, 1e-3, 1e-4)}
LARGEST_EFFECTIVITY = 2.5
# Degrees 1 to 3; layers and high degrees; coefficients that vary; cells that are not straight
# simplices; sources that jump across facets. Each with its limit of work.
PARTS = {
    "low": (all_problems, 20_000),
    "hp": (hp_problems, 60_000),
    "varying": (varying_problems, 5_000),
    "curved": (curved_problems, 60_000),
    "interfaces": (interface_problems, 60_000),
}
_KEYS = (
    "dim",
    "degree",
    "s",
    "mesh",
    "source",
    "operator",
    "corner",
    "shape",
    "order",
    "given",
    "contrast",
    "place",
    "side",
    "converged",
)
_USUAL = {"Laplacian", "origin", 0}


def measure(problem: dmm.FractionalProblem, exact: Any, **options: Any) -> dict[str, Any] | None:
    """Solve, and return the figures if the solve converged."""
    with warnings.catch_warnings(action="ignore", category=dmm.ConvergenceWarning):
        result = problem.solve(progress=False, **options)
    if not result.converged:
        return None
    error = l2_error(result.u, exact, scatter=0.01)
    return {
        "first": len(result.history) == 1,
        "dofs": result.history[-1].dofs,
        "work": sum(record.solved_dofs for record in result.history),
        "effectivity": result.error_estimate / error,
        "of_tolerance": error / (options.get("tol") or options["rtol"] * exact.norm),
        "of_eigenvalue": result.internals.lambda_min / getattr(exact, "lambda_min", math.inf),
    }


def every_ratio(problem: dmm.FractionalProblem, exact: Any, **options: Any) -> list[float]:
    """Return the estimate over the true error at each iteration. Any could end a looser solve."""
    with warnings.catch_warnings(action="ignore", category=dmm.ConvergenceWarning):
        results = list(problem.iterate(progress=False, **options))
    return [result.error_estimate / l2_error(result.u, exact, scatter=0.02) for result in results]


def descend(spec: Any, ladder: Sequence[float], work: int) -> list[dict[str, Any]]:
    """Solve for ever tighter tolerances, relative and absolute in turn, until it costs `work`."""
    (problem, exact), runs = spec.build(), []
    for step, rtol in enumerate(ladder):
        if rtol < getattr(exact, "tightest", 0):
            break
        tolerance = {"tol": rtol * exact.norm} if step % 2 else {"rtol": rtol}
        limit = 2 * work if ladder is LADDER else work // 2
        run = measure(problem, exact, **tolerance, max_dofs=limit, layers=spec.layers)
        if run is None:
            break
        runs.append({**asdict(spec), "rtol": rtol, **run})
        if run["work"] * ((spec.dim - 1) ** 3 if ladder is LADDER else 1) > work:
            break
    return runs


def follow(spec: Any, work: int) -> list[dict[str, Any]]:
    """Solve once, to a seeded tolerance or until it costs `work`, and measure each iteration."""
    problem, exact = spec.build()
    tightest = 2.5 + 2 * spec.s if spec.dim == 2 else 1.5 + spec.s
    rtol = 10 ** -random.Random(spec.seed).uniform(0.5, tightest)
    with warnings.catch_warnings(action="ignore", category=dmm.ConvergenceWarning):
        results = list(problem.iterate(rtol=rtol, max_dofs=work, progress=False))
    errors = [l2_error(result.u, exact, scatter=0.02) for result in results]
    return [
        asdict(spec)
        | {"rtol": rtol, "converged": str(result.converged)}
        | {"effectivity": result.error_estimate / error}
        | {"of_tolerance": result.converged * error / (rtol * exact.norm)}
        for result, error in zip(results, errors, strict=True)
    ]


def summarise(runs: list[dict[str, Any]], keys: Sequence[str]) -> str:
    """Return the ranges over all runs, and over those that share each choice."""
    groups = {"all": runs}
    for key in keys:
        for value in sorted({run[key] for run in runs if key in run} - _USUAL, key=str):
            label = f"{key}: {value if isinstance(value, str) else format(value, 'g')}"
            groups[label] = [run for run in runs if run.get(key) == value]
    rows = []
    for label, group in groups.items():
        ratios = sorted(run["effectivity"] for run in group)
        least, worst = min(run["rtol"] for run in group), max(run["of_tolerance"] for run in group)
        figures = ratios[0], ratios[len(ratios) // 2], ratios[-1], worst
        rows.append([label, len(group), f"{least:g}", *(f"{x:.2f}" for x in figures)])
    header = [
        "Runs with",
        "Runs",
        "Tightest rtol",
        "Least",
        "Median",
        "Largest",
        "Error / tolerance",
    ]
    return table(header, rows)


def main() -> int:
    """Run the study, and return 1 if any run breaks the promise."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", choices=PARTS, help="only this family of problems")
    parser.add_argument("--dim", type=int, choices=(2, 3), help="only this dimension")
    parser.add_argument(
        "--effort", type=float, default=1, help="a factor on the work that ends a ladder"
    )
    parser.add_argument(
        "--output", type=Path, default=OUTPUT / "effectivity", help="keeps the runs"
    )
    arguments, runs = parser.parse_args(), []
    # The polygonal ring is compared with its own solution.
    warnings.simplefilter("ignore", CurveWarning)
    for part, (problems, work) in PARTS.items():
        if arguments.part not in (None, part):
            continue
        work, found = int(work * arguments.effort), []
        for spec in (spec for spec in problems() if arguments.dim in (None, spec.dim)):
            # The box and the disc with f = 1 go on to the tightest tolerances.
            plain = BoxProblem(spec.dim, "auto", spec.s), CurvedProblem(2, "auto", spec.s, "disc")
            most = work * (12 if spec in plain else 1)
            run = partial(descend, spec, LADDER if part == "low" else HP_LADDERS[spec.dim], most)
            if part == "varying":
                run = partial(follow, spec, work)
            ladder = remembered(arguments.output, f"{spec} {most}", run)
            ratios = " ".join(f"{run['effectivity']:.2f}" for run in ladder)
            print(*asdict(spec).values(), "|", ratios or "none converged", flush=True)
            found += ladder
        print("\n" + summarise(found, _KEYS))
        runs += found
    # With varying coefficients the estimate may be as cautious as it likes. Cells whose inner nodes
    # are moved at random are the same thing.
    tame = [r for r in runs if "seed" not in r and r.get("order", 0) < 2]
    broken = [r for r in runs if r["of_tolerance"] > 1 or r["effectivity"] < 1]
    broken += [r for r in tame if r["effectivity"] > LARGEST_EFFECTIVITY]
    broken += [r for r in runs if r.get("of_eigenvalue", 0) > 1 + 1e-9]
    for run in broken:
        print("Outside the promise:", run)
    return int(bool(broken))


if __name__ == "__main__":
    sys.exit(main())
