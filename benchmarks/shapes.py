"""Problems with f = 1 and no exact solution. A far tighter solve stands in for it."""

import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks.meshes import box
from dolfinx_multimesh.adaptive.forest.export import domain
from dolfinx_multimesh.adaptive.loop.faceting import CurveWarning

# A solve is compared with that one only while its own tolerance is this many times looser.
_MARGIN = 5


def _mesh(points: Any, cells: Any) -> dolfinx.mesh.Mesh:
    points = np.array(points, float)
    return dolfinx.mesh.create_mesh(
        MPI.COMM_WORLD, np.array(cells), domain(points.shape[1]), points
    )


def _ring(sides: int, radius: float) -> np.ndarray:
    angles = 2 * np.pi * np.arange(sides) / sides
    return radius * np.column_stack([np.cos(angles), np.sin(angles)])


def _annulus(sides: int = 12) -> dict[str, Any]:
    k, after = np.arange(sides), (np.arange(sides) + 1) % sides
    cells = np.r_[np.c_[k, after, k + sides], np.c_[after, after + sides, k + sides]]
    return {"mesh": _mesh(np.r_[_ring(sides, 0.5), _ring(sides, 1)], cells)}


def _wedge() -> dict[str, Any]:
    top = np.tan(np.radians(15))
    points = [[0, 0], [0.5, 0], [1, 0], [0.5, top / 2], [1, top]]
    return {"mesh": _mesh(points, [[0, 1, 3], [1, 2, 3], [2, 4, 3]])}


def _two_materials(dim: int) -> dict[str, Any]:
    mesh = box(dim, 2)
    diffusion = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("DG", 0)))
    diffusion.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 30.0))
    return {"mesh": mesh, "diffusion": diffusion}


def _half_a_side() -> dict[str, Any]:
    return {"mesh": box(2, 2), "dirichlet": lambda x: (x[1] == 0) & (x[0] <= 0.5)}


def _l_prism() -> dict[str, Any]:
    grid = dolfinx.mesh.create_box(MPI.COMM_SELF, [[-1, -1, 0], [1, 1, 1]], [2, 2, 1])
    points, cells = grid.geometry.x, grid.geometry.dofmaps[0]
    kept = cells[points[cells].mean(axis=1)[:, :2].max(axis=1) > 0]
    used, cells = np.unique(kept, return_inverse=True)
    return {"mesh": _mesh(points[used], cells.reshape(-1, 4))}


SHAPES = {
    "re-entrant": (2, lambda: {"mesh": dmm.cases.lshape(1)}),
    "sharp": (2, _wedge),
    "polygonal ring": (2, _annulus),
    "two materials": (2, lambda: _two_materials(2)),
    "half a side": (2, _half_a_side),
    "re-entrant edge": (3, _l_prism),
    "two solids": (3, lambda: _two_materials(3)),
}


class Reference:
    """The tighter solve, as a callable on points of shape (3, n).

    Attributes:
        tightest: The smallest relative tolerance that it can judge.
    """

    def __init__(self, shape: str, s: float, degree: int, rtol: float) -> None:
        problem = dmm.FractionalProblem(s=s, f=1.0, degree=degree, **SHAPES[shape][1]())
        with warnings.catch_warnings(action="ignore", category=CurveWarning):
            self._result = problem.solve(rtol=rtol, progress=False)
        self.norm = self._result.tolerance / rtol
        self.tightest = _MARGIN * self._result.error_estimate / self.norm

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return u."""
        return self._result.evaluate(x.T)


@cache
def _reference(shape: str, s: float) -> Reference:
    """Return as tight a solve as takes under a minute."""
    if SHAPES[shape][0] == 3:
        return Reference(shape, s, 5, 9e-4)
    dear = s < (0.7 if shape == "polygonal ring" else 0.3)
    return Reference(shape, s, 7, 1.9e-5 if dear else 1.9e-7)


@dataclass(frozen=True)
class ShapeProblem:
    """One of the `SHAPES`."""

    dim: int
    degree: int | str
    s: float
    shape: str
    layers: bool | None = None

    def build(self) -> tuple[dmm.FractionalProblem, Any]:
        """Return the problem and its reference."""
        problem = dmm.FractionalProblem(
            s=self.s, f=1.0, degree=self.degree, **SHAPES[self.shape][1]()
        )
        return problem, _reference(self.shape, self.s)
