"""The problems of the effectivity study. Each has an exact solution."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import cycle, product
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI
from scipy.spatial.transform import Rotation

import dolfinx_multimesh as dmm
from benchmarks.exact import (
    DIRICHLET,
    ZERO_FLUX,
    BoxSolution,
    Gaussian,
    Mode,
    One,
    SectorSolution,
    Step,
)
from benchmarks.meshes import box
from benchmarks.shapes import SHAPES, ShapeProblem
from dolfinx_multimesh.adaptive.forest.export import domain

POWERS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
MESHES = ("structured", "unstructured", "stretched", "no interior vertex")
SOURCES = ("one", "smooth", "jump", "narrow", "oscillating")
OPERATORS = ("reaction", "diagonal A", "A stretched 100", "half Dirichlet", "zero flux")


@dataclass(frozen=True)
class BoxProblem:
    """A problem on (0, side)^dim, with f multiplied by `scale`, then moved to a `place`."""

    dim: int
    degree: int | str
    s: float
    mesh: str = "structured"
    source: str = "one"
    operator: str = "Laplacian"
    side: float = 1.0
    scale: float = 1.0
    place: str = "origin"
    layers: bool | None = None

    def build(self) -> tuple[dmm.FractionalProblem, Any]:
        """Return the problem and its exact solution."""
        dim, side = self.dim, self.side
        n = {"stretched": 4 - dim, "no interior vertex": 1}.get(self.mesh, 8 - 2 * dim)
        mesh = box(dim, n, self.mesh if self.mesh in MESHES[:3] else "structured", side)
        profiles = {
            "one": [One()] * dim,
            "smooth": [Mode(1)] * dim,
            "jump": [Step(0.3 * side, 0.71 * side), Step(0, 0.62 * side), One()][:dim],
            "jump on facets": [Step(0, side / 2)] * dim,
            # A box whose sides are 25 times shorter than a coarse cell's.
            "narrow": [Step(x * side, (x + 1 / (25 * n)) * side) for x in (0.41, 0.29, 0.57)[:dim]],
            "peak": [Gaussian(x * side, side / (100 * n)) for x in (0.41, 0.29, 0.57)[:dim]],
            "oscillating": [Mode(3 * n + 1), Mode(2 * n + 1), Mode(1)][:dim],
        }[self.source]
        axes = {"diagonal A": [3.0, 0.5, 1.0], "A stretched 100": [1.0, 100.0, 1.0]}
        diffusion = axes.get(self.operator, [1.0] * 3)[:dim]
        reaction = {"reaction": 300.0, "zero flux": 2.0}.get(self.operator, 0.0) / side**2
        ends, dirichlet = {
            "half Dirichlet": ([(DIRICHLET, ZERO_FLUX)] * dim, None),
            "zero flux": (ZERO_FLUX, []),
        }.get(self.operator, (DIRICHLET, None))
        if self.operator == "half Dirichlet":
            dirichlet = np.concatenate(
                [
                    dolfinx.mesh.locate_entities_boundary(
                        mesh, dim - 1, lambda x, i=i: x[i] < 1e-9 * side
                    )
                    for i in range(dim)
                ]
            )
        exact = BoxSolution(
            self.s,
            [(self.scale, tuple(profiles))],
            (0,) * dim,
            (side,) * dim,
            diffusion=diffusion,
            reaction=reaction,
            ends=ends,
        )
        data = {"diffusion": np.diag(diffusion), "reaction": reaction, "dirichlet": dirichlet}
        if self.place != "origin":
            exact = _Moved(exact, dim, turned="turned" in self.place, far="far" in self.place)
            mesh.geometry.x[:, :dim] = mesh.geometry.x[:, :dim] @ exact.turn.T + exact.shift
            data["diffusion"] = exact.turn @ np.diag(diffusion) @ exact.turn.T
        f = self.scale if self.source == "one" else exact.f
        return dmm.FractionalProblem(mesh, self.s, f, degree=self.degree, **data), exact


class _Moved:
    """A solution on a box that is turned about the origin, or moved a million sides from it."""

    def __init__(self, exact: BoxSolution, dim: int, *, turned: bool, far: bool) -> None:
        angles = [0, 0, 0.5] if dim == 2 else [0.3, 0.4, 0.5]
        self.turn = Rotation.from_rotvec(turned * np.array(angles)).as_matrix()[:dim, :dim]
        self.shift = far * 1e6 * exact.upper
        self.norm, self._exact = exact.norm, exact

    def f(self, x: np.ndarray) -> np.ndarray:
        return self._exact.f(self._back(x))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._exact(self._back(x))

    def _back(self, x: np.ndarray) -> np.ndarray:
        moved = (x[: len(self.shift)].T - self.shift) @ self.turn
        return np.clip(moved, self._exact.lower, self._exact.upper).T


@dataclass(frozen=True)
class CornerProblem:
    """A singular corner at s = 1: the L-shape's, or where u = 0 meets zero flux on a side."""

    degree: int | str
    corner: str
    dim: int = 2
    s: float = 1.0
    layers: bool | None = None

    def build(self) -> tuple[dmm.FractionalProblem, Any]:
        """Return the problem and its exact solution."""
        if self.corner == "L-shape":
            mesh, exact = dmm.cases.lshape(2), SectorSolution(direction=-np.pi / 2)
            return dmm.FractionalProblem(mesh, 1, exact.f, degree=self.degree), exact
        mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [[-1, 0], [1, 1]], [4, 2])
        outer = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] > -2)
        middles = dolfinx.mesh.compute_midpoints(mesh, 1, outer)
        dirichlet = outer[(middles[:, 1] > 0) | (middles[:, 0] > 0)]
        exact = SectorSolution(np.pi, zero_flux=True)
        return dmm.FractionalProblem(
            mesh, 1, exact.f, degree=self.degree, dirichlet=dirichlet
        ), exact


@dataclass(frozen=True)
class FanProblem:
    """A slit that four cells span, at s = 1. From the tip, f has a `reach` of up to one cell."""

    degree: int | str
    corner: str
    reach: float
    dim: int = 2
    s: float = 1.0
    layers: bool | None = None

    def build(self) -> tuple[dmm.FractionalProblem, Any]:
        """Return the problem and its exact solution."""
        points = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1], [1, 0]], float)
        cells = np.array([[0, k, k + 1] for k in range(1, 5)])
        mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, domain(2), points)
        outer = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: x[0] > -2)
        ends = mesh.geometry.input_global_indices[dolfinx.mesh.entities_to_geometry(mesh, 1, outer)]
        free = self.corner == "slit with a free bank"
        dirichlet = outer[np.abs(ends[:, 0] - ends[:, 1]) != 5] if free else None
        exact = SectorSolution(2 * np.pi, free, radius=self.reach / np.sqrt(2))
        problem = dmm.FractionalProblem(mesh, 1, exact.f, degree=self.degree, dirichlet=dirichlet)
        return problem, exact


def all_problems() -> Iterator[BoxProblem | CornerProblem | FanProblem]:
    """Yield each mesh with each source, and each operator, in 2D and 3D and for each degree.

    The powers take turns. Their number is prime, so each meets every other choice.
    """
    powers, degrees = cycle(POWERS), (1, 2, 3)
    for dim, mesh, source, degree in product((2, 3), MESHES, SOURCES, degrees):
        yield BoxProblem(dim, degree, next(powers), mesh, source)
    for dim, degree in product((2, 3), degrees):
        yield BoxProblem(dim, degree, next(powers), "unstructured", "peak")
    for dim, operator, degree in product((2, 3), OPERATORS, degrees):
        source = "jump" if operator == "zero flux" else "one"
        yield BoxProblem(dim, degree, next(powers), "unstructured", source, operator)
    for dim, side, scale in product((2, 3), (1e-5, 1e5), (1e-12, 1e12)):
        yield BoxProblem(dim, 2, next(powers), "unstructured", "jump", side=side, scale=scale)
    for degree, corner in product(degrees, ("L-shape", "mixed boundary")):
        yield CornerProblem(degree, corner)
    for degree, corner, reach in product(degrees, ("slit", "slit with a free bank"), (1, 0.3)):
        yield FanProblem(degree, corner, reach)


def _in_turn(dim: int, turns: Iterator[tuple[Any, float]], **choices: Any) -> BoxProblem:
    degree, s = next(turns)
    return BoxProblem(dim, degree, s, layers=degree in (1, 2, 3) or None, **choices)


def hp_problems() -> Iterator[BoxProblem | CornerProblem | ShapeProblem]:
    """Yield the same choices for layers and high degrees, and then other places and shapes.

    The degrees take turns too. Those up to 3 are asked for layers.
    """
    for dim, highest in (2, 8), (3, 5):
        # The lengths of the two cycles have no common factor.
        turns = zip(cycle([*range(highest, 0, -1), *["auto"] * dim]), cycle(POWERS))
        box_problem = partial(_in_turn, dim, turns)
        for mesh, source in product(MESHES, SOURCES):
            yield box_problem(mesh=mesh, source=source)
        yield box_problem(mesh="unstructured", source="peak")
        for operator in OPERATORS * (4 - dim):
            source = "jump" if operator == "zero flux" else "one"
            yield box_problem(mesh="unstructured", source=source, operator=operator)
        for side, scale in (1e-5, 1e12), (1e5, 1e-12):
            yield box_problem(mesh="unstructured", side=side, scale=scale)
        for place, s in product(("turned", "far", "turned and far"), (0.02, 0.5)):
            yield BoxProblem(dim, "auto", s, "unstructured", place=place)
        for s in POWERS:
            yield BoxProblem(dim, "auto", s)
        for degree, s in (5, 0.1), (4, 0.5), ("auto", 0.9):
            yield BoxProblem(dim, degree, s, source="jump on facets")
        for degree in range(4, highest + 1):
            yield BoxProblem(dim, degree, 0.02)
    for degree, corner in product((4, 6, 8, "auto"), ("L-shape", "mixed boundary")):
        yield CornerProblem(degree, corner)
    degrees = cycle([4, "auto", 7, 2, 5, "auto", 8])
    for shape, (dim, _) in SHAPES.items():
        for s in (0.1, 0.5, 0.9) if dim == 2 else (0.7,):
            for degree in (next(degrees), next(degrees)) if dim == 2 else ("auto", 4):
                yield ShapeProblem(dim, degree, s, shape, degree == 2 or None)
