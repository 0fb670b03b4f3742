"""The problems of the benchmark, and the errors at which solvers are compared."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from inspect import signature
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks.exact import BallSolution, BoxSolution, CaseTwoSolution, One
from benchmarks.interfaces import checkerboard
from benchmarks.meshes import box
from benchmarks.solids import solid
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

    def source(self) -> Any:
        """Return f, which a function with no arguments makes only when it is needed."""
        return self.f() if callable(self.f) and not signature(self.f).parameters else self.f

    def exact(self) -> Any:
        """Return the exact solution. For any but case II and the checkerboard, f must be 1."""
        if self.round:
            return BallSolution(self.s, self.dim)
        if self.f is signs:
            return checkerboard(self.dim, self.s)
        if self.f is dmm.cases.quarter_discs:
            return CaseTwoSolution(self.s)
        return BoxSolution(self.s, [(1, (One(),) * self.dim)], (0,) * self.dim, (1,) * self.dim)


def signs(x: np.ndarray) -> np.ndarray:
    """Return the checkerboard's f."""
    return np.where((x[0] < 0.5) == (x[1] < 0.5), 1.0, -1.0)


@cache
def _noise(dim: int, n: int) -> dolfinx.fem.Function:
    f = dolfinx.fem.Function(dolfinx.fem.functionspace(box(dim, n, "unstructured"), ("DG", 0)))
    f.x.array[:] = np.random.default_rng(0).standard_normal(len(f.x.array))
    return f


def _noisy(dim: int, n: int, s: float, error: float) -> Problem:
    return Problem(
        dim, s, error, lambda: _noise(dim, n).function_space.mesh, lambda: _noise(dim, n)
    )


def _peak(x: np.ndarray) -> np.ndarray:
    return 1e3 * np.exp(-((x[0] - 0.41) ** 2 + (x[1] - 0.29) ** 2) / 0.01**2)


# A user's own mesh is there already, so making it is not timed.
_fine, _solid = cache(partial(box, 2, 200)), cache(partial(solid, "drilled block"))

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
CHECKERBOARD = {
    f"checkerboard, s = {s}, {error:.1e}": Problem(2, s, error, 8, signs, hp)
    for s, error, hp in [
        (0.5, 9.1e-6, (5, 3, 0.25)),
        (0.25, 4.5e-5, (5, 5, 0.25)),
        (0.1, 5.4e-4, (4, 6, 0.25)),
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
    "noise on 2,048 triangles, s = 0.5": _noisy(2, 32, 0.5, 1e-4),
    "noise on 2,048 triangles, s = 0.25": _noisy(2, 32, 0.25, 1e-2),
    "noise on 1,296 tetrahedra, s = 0.5": _noisy(3, 6, 0.5, 2e-3),
}
PROBLEMS = RACE | HP | CHECKERBOARD | DISC | SQUARES | PLAIN
PROBLEMS["Gmsh box, s = 0.5"] = Problem(3, 0.5, 3e-2, cache(partial(solid, "box")))
