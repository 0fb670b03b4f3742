"""Take each tuned number or part out of the estimate, and see whether the study misses it.

Each trial runs the problems that it bears on, with and without, and prints the range of the
estimate over the true error on their first meshes. Those are the hardest.
"""

from contextlib import nullcontext
from functools import cache
from itertools import islice
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.exact import l2_error
from benchmarks.problems import BoxProblem, CornerProblem, FanProblem
from benchmarks.store import table
from benchmarks.varying import VaryingProblem

_ITERATIONS, _DOFS = 5, 3000

WALLS = [BoxProblem(2, 1, 0.1), BoxProblem(2, 3, 0.3), BoxProblem(3, 2, 0.1)]
CORNERS = [CornerProblem(p, corner) for p in (2, 6) for corner in ("L-shape", "mixed boundary")]
SLITS = [FanProblem(p, "slit with a free bank", reach) for p in (1, 2, 4) for reach in (1, 0.3)]
SOURCES = [
    BoxProblem(2, 1, 0.7, source="oscillating"),
    BoxProblem(2, 1, 0.3, source="narrow"),
    BoxProblem(2, 3, 0.9, "unstructured", "narrow"),
    BoxProblem(2, 5, 1.0, "stretched", "narrow"),
    BoxProblem(2, 6, 0.9, "stretched", "jump"),
    BoxProblem(2, 8, 1.0, "unstructured", "peak"),
    BoxProblem(3, 2, 0.9, "no interior vertex", "oscillating"),
    BoxProblem(3, 2, 0.9, "unstructured", "peak"),
    BoxProblem(3, 3, 1.0, "unstructured", "narrow"),
    BoxProblem(3, 5, 1.0, source="jump"),
]
TWISTS = [VaryingProblem(2, p, 1.0, "twist", seed) for p, seed in ((3, 2020), (6, 2104), (8, 2160))]
STRETCHED = [BoxProblem(3, 1, 0.9, "stretched", "jump"), BoxProblem(2, 1, 0.7, "stretched", "jump")]


def _nothing(self: Any, b: float, c: float, values: np.ndarray) -> np.ndarray:
    return np.zeros(len(values))


def _no_oscillation(self: Any, mesh: Any) -> None:
    self._varying = None


# What is taken out, where it is, what takes its place, and the problems.
TRIALS = [
    ("The saturation factor", "loop.estimates.SATURATION", 1.0, WALLS + SOURCES[:2]),
    ("Spikes", "estimate.spikes.Spikes.__call__", _nothing, WALLS),
    ("Their overlap", "estimate.spikes._OVERLAP", 0.0, WALLS),
    ("Singular corners", "geometry.corners._SINGULAR", 1e-9, CORNERS),
    ("Grading of tips", "estimate.singular._DETAIL", np.inf, SLITS),
    ("Detail of f", "estimate.detail.Detail.__call__", _nothing, SOURCES),
    ("Its floor on μ", "estimate.detail._LEAST", {1: 1e-9, 2: 1e-9}, SOURCES),
    ("Any μ below 1", "estimate.detail._LEAST", {1: 1.0, 2: 1.0}, SOURCES),
    ("Oscillation", "estimate.oscillation.Oscillation.__init__", _no_oscillation, TWISTS),
    ("Degree p + 2 on stretched cells", "term.discretisation.FEW", 1.0, STRETCHED),
]


@cache
def _ratios(spec: Any, trial: int | None) -> list[float]:
    problem, exact = spec.build()
    ratios, change = [], nullcontext()
    if trial is not None:
        change = patch(f"dolfinx_multimesh.adaptive.{TRIALS[trial][1]}", TRIALS[trial][2])
    with change:
        results = problem.iterate(rtol=10 ** -(1 + 2 * spec.s / (spec.dim - 1)), progress=False)
        for result in islice(results, _ITERATIONS):
            ratios.append(result.error_estimate / l2_error(result.u, exact, scatter=0.03))
            if result.history[-1].dofs > _DOFS:
                break
    return ratios


def main() -> None:
    """Print the table."""
    rows = []
    for trial, (name, _, _, specs) in enumerate(TRIALS):
        found = ([x for spec in specs for x in _ratios(spec, k)] for k in (None, trial))
        rows.append([name, *(f"{min(x):.2f} to {max(x):.2f}" for x in found)])
    print(table(["Taken out", "With it", "Without it"], rows))


if __name__ == "__main__":
    main()
