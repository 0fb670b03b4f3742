"""Problems on curved cells, surfaces, quadrilaterals and hexahedra, with exact solutions."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import cycle, product
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks import meshes
from benchmarks.exact import (
    DIRICHLET,
    ZERO_FLUX,
    BallSolution,
    BoxSolution,
    HarmonicsSolution,
    HemisphereSolution,
    One,
    RingSolution,
    Step,
    TwoCapsSolution,
)
from dolfinx_multimesh.common.round import ball, disc

POWERS = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)
# Each mesh, and a bound of its sampled distance from the true shape.
_ROUND = {
    "disc": (disc, 1e-13),
    "ring": (meshes.ring, 1e-14),
    "ball": (ball, 4e-6),
    "sphere": (meshes.sphere, 4e-8),
    # At order 8, its own error would be above that of the first mesh at degree 8.
    "hemisphere": (partial(meshes.hemisphere, order=10), 1e-7),
}
_SHEETS = {
    "rolled sheet": ("rolled", 4, 7, "triangle"),
    "rolled quadrilaterals": ("rolled", 4, 5, "quadrilateral"),
    "folded sheet": ("folded", 4, 1, "triangle"),
}
_TIGHTEST = 1e-7


@dataclass(frozen=True)
class CurvedProblem:
    """A problem on a round `shape`, a sheet, or a box of moved cells of that name and `order`."""

    dim: int
    degree: int | str
    s: float
    shape: str
    order: int = 0
    source: str = "one"
    operator: str = "Laplacian"
    layers: bool | None = None

    @property
    def reaction(self) -> float:
        """The constant c. A closed surface needs one."""
        return 30.0 if self.operator == "reaction" else float(self.shape == "sphere")

    def build(self) -> tuple[dmm.FractionalProblem, Any]:
        """Return the problem and its exact solution."""
        mesh, exact, wall = self._round() if self.shape in _ROUND else self._box()
        dirichlet = None
        if self.operator == "half Dirichlet":
            dirichlet = dolfinx.mesh.locate_entities_boundary(
                mesh, self.dim - 1, lambda x: x[0] < 9
            )
            nodes = dolfinx.mesh.entities_to_geometry(mesh, self.dim - 1, dirichlet)
            dirichlet = dirichlet[wall(mesh.geometry.x[nodes].mean(axis=1).T)]
        f = 1.0 if self.source == "one" else exact.f
        problem = dmm.FractionalProblem(
            mesh, self.s, f, degree=self.degree, reaction=self.reaction, dirichlet=dirichlet
        )
        return problem, exact

    def _round(self) -> tuple[dolfinx.mesh.Mesh, Any, Any]:
        (make, gap), s, c = _ROUND[self.shape], self.s, self.reaction
        exact: Any
        if self.shape == "ring":
            exact = RingSolution(s, reaction=c, free=self.operator == "half Dirichlet")
        elif self.shape == "hemisphere":
            exact = HemisphereSolution(s, c)
        elif self.shape == "sphere" and self.source == "jump":
            exact = TwoCapsSolution(s, c, (1, 2, 3))
        elif self.shape == "sphere":
            exact = HarmonicsSolution(s, c)
        else:
            exact = BallSolution(s, self.dim, c)
        # A wall that moves by δ changes u by about δ^min(1, 2s + 1/2). That must not be seen.
        power = min(1, 2 * s + 0.5) if self.shape in ("disc", "ring", "ball") else 1
        exact.tightest = max(_TIGHTEST, 10 * gap**power)
        # The mesh's own eigenvalue may be this much higher than the shape's.
        exact.lambda_min *= 1 + 4 * gap
        return make(comm=MPI.COMM_WORLD), exact, lambda x: np.hypot(x[0], x[1]) < 0.6

    def _box(self) -> tuple[dolfinx.mesh.Mesh, Any, Any]:
        dim, jump = self.dim, [Step(0.3, 0.71), Step(0, 0.62), One()]
        exact: Any = BoxSolution(
            self.s,
            [(1.0, jump[:dim] if self.source == "jump" else [One()] * dim)],
            (0,) * dim,
            (1,) * dim,
            reaction=self.reaction,
            ends=[(DIRICHLET, ZERO_FLUX)] * dim if self.operator == "half Dirichlet" else DIRICHLET,
        )
        if self.shape in _SHEETS:
            mesh = meshes.sheet(*_SHEETS[self.shape])
            exact = OnSheet(exact, _SHEETS[self.shape][0])
        else:
            mesh = meshes.moved_box(self.shape, self.order, 8 - 2 * dim, seed=self.order)
        # The error of interpolating the roll at order 5 is about 1e-7.
        exact.tightest = 1e-5 if self.shape == "rolled quadrilaterals" else _TIGHTEST
        return mesh, exact, lambda x: x[:dim].min(axis=0) < 1e-9


class OnSheet:
    """A solution on the unit square, carried to a sheet."""

    def __init__(self, exact: BoxSolution, kind: str) -> None:
        self.norm, self.lambda_min = exact.norm, exact.lambda_min
        self._exact, self._kind = exact, kind

    def f(self, x: np.ndarray) -> np.ndarray:
        """Return the source at points of shape (3, n)."""
        return self._exact.f(meshes.flattened(self._kind, x))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return u there."""
        return self._exact(meshes.flattened(self._kind, x))


def curved_problems() -> Iterator[CurvedProblem]:
    """Yield each shape with each of its variants. Degrees and powers take turns.

    Every other problem of a degree up to 3 is asked for layers.
    """
    powers, layers = cycle(POWERS), cycle([True, None])
    degrees = {2: cycle([*range(1, 9), "auto", "auto"]), 3: cycle([*range(1, 6), "auto"])}

    def in_turn(shape: str, **choices: Any) -> CurvedProblem:
        dim = 3 if shape == "ball" else meshes.CELLS.get(shape, 2)
        degree = next(degrees[dim])
        asked = next(layers) if degree in (1, 2, 3) and shape != "sphere" else None
        return CurvedProblem(dim, degree, next(powers), shape, layers=asked, **choices)

    jump, reaction = {"source": "jump"}, {"operator": "reaction"}
    half, smooth = {"operator": "half Dirichlet"}, {"source": "smooth"}
    variants: dict[str, list[dict[str, Any]]] = {
        "disc": [{}] * 8 + [reaction] * 2,
        "ring": [{}, {}, reaction, half] * 2,
        "sphere": [smooth, smooth, smooth | reaction, jump] * 2,
        "hemisphere": [{}, {}, {}, reaction] * 2,
        "rolled sheet": [{}, {}, jump, reaction],
        "rolled quadrilaterals": [{}, reaction],
        "folded sheet": [{}, {}, jump],
        "ball": [{}] * 5 + [reaction] * 2,
    }
    for s in POWERS:
        yield CurvedProblem(2, "auto", s, "disc")
    for shape, choices in variants.items():
        yield from (in_turn(shape, **choice) for choice in choices)
    extras = cycle([jump, reaction, half, {}, half])
    for cell, order in product(meshes.CELLS, (1, 2, 3)):
        yield in_turn(cell, order=order)
        yield in_turn(cell, order=order, **next(extras))
