"""The problems of the benchmark, and the errors at which solvers are compared."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks.exact import BallSolution, BoxSolution, CaseTwoSolution, One
from benchmarks.meshes import box
from benchmarks.solids import SOLIDS
from dolfinx_multimesh.common.round import disc


@dataclass(frozen=True)
class Problem:
    """A problem, by default on the unit square or cube.

    Attributes:
        coarse: The cells a side of the adaptive solvers' first mesh, or what makes that mesh.
        hp: The best degree, layers and ratio of the NGSolve script for this error.
        round: Whether the domain is the unit disc.
    """

    dim: int
    s: float
    error: float
    coarse: int | Callable[[], dolfinx.mesh.Mesh]
    f: Any = 1.0
    hp: tuple[int, int, float] | None = None
    round: bool = False

    def mesh(self) -> dolfinx.mesh.Mesh:
        """Return the first mesh."""
        return self.coarse() if callable(self.coarse) else box(self.dim, self.coarse)

    def exact(self) -> Any:
        """Return the exact solution of case II, or that for f = 1 on the box or disc."""
        if self.round:
            return BallSolution(self.s, self.dim)
        if self.f is dmm.cases.quarter_discs:
            return CaseTwoSolution(self.s)
        return BoxSolution(self.s, [(1, (One(),) * self.dim)], (0,) * self.dim, (1,) * self.dim)


def _peak(x: np.ndarray) -> np.ndarray:
    return 1e3 * np.exp(-((x[0] - 0.41) ** 2 + (x[1] - 0.29) ** 2) / 0.01**2)


# A user's own mesh is there already, so making it is not timed.
_fine, _solid = cache(partial(box, 2, 200)), cache(SOLIDS["drilled block"])

RACE = {
    "square, s = 0.5": Problem(2, 0.5, 2e-5, 8),
    "square, s = 0.33": Problem(2, 0.33, 3e-4, 8),
    "case II, s = 0.5": Problem(2, 0.5, 5e-5, 16, dmm.cases.quarter_discs),
    "cube, s = 0.5": Problem(3, 0.5, 7e-4, 4),
}
HP = {
    f"{'square' if dim == 2 else 'cube'}, s = {s}, {error:.1e}": Problem(
        dim, s, error, 16 // 2 ** (dim - 1), hp=hp
    )
    for dim, s, error, hp in [
        (2, 0.5, 1.8e-5, (5, 3, 0.25)),
        (2, 0.5, 2.6e-7, (8, 6, 0.25)),
        (2, 0.25, 5.7e-5, (5, 5, 0.25)),
        (2, 0.25, 3.6e-6, (7, 8, 0.25)),
        (2, 0.1, 1.6e-5, (6, 10, 0.25)),
        (3, 0.5, 1.3e-4, (4, 2, 0.25)),
        (3, 0.3, 1.0e-3, (3, 3, 0.25)),
        (3, 0.1, 2.8e-3, (3, 4, 0.2)),
    ]
}
DISC = {
    f"disc, s = {s}, {error:.1e}": Problem(
        2, s, error, partial(disc, MPI.COMM_WORLD), hp=hp, round=True
    )
    for s, error, hp in [
        (0.5, 3.6e-6, (6, 4, 0.25)),
        (0.5, 2.3e-7, (8, 6, 0.25)),
        (0.25, 3.4e-6, (7, 8, 0.25)),
        (0.1, 1.8e-5, (6, 10, 0.25)),
    ]
}
# With about as many cells as the disc, and as in the other parts.
SQUARES = {
    f"{n} x {n}, s = {x.s}": Problem(2, x.s, x.error, n) for x in DISC.values() for n in (4, 8)
}
# Here layers or a high degree gain little, or would be dear.
PLAIN = {
    "case II, s = 0.5": RACE["case II, s = 0.5"],
    "narrow source, s = 0.5": Problem(2, 0.5, 1e-5, 8, _peak),
    "80,000 triangles, s = 0.5": Problem(2, 0.5, 1e-4, _fine),
    "Gmsh solid, s = 0.5": Problem(3, 0.5, 1e-3, _solid),
}
PROBLEMS = RACE | HP | DISC | SQUARES | PLAIN
