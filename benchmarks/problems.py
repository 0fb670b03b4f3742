"""The problems of the effectivity study. Each has an exact solution."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle, product
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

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

POWERS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0)
MESHES = ("structured", "unstructured", "stretched", "no interior vertex")
SOURCES = ("one", "smooth", "jump", "narrow", "oscillating")
OPERATORS = ("reaction", "diagonal A", "A stretched 100", "half Dirichlet", "zero flux")


@dataclass(frozen=True)
class BoxProblem:
    """A problem on (0, side)^dim, with f multiplied by `scale`."""

    dim: int
    degree: int
    s: float
    mesh: str = "structured"
    source: str = "one"
    operator: str = "Laplacian"
    side: float = 1.0
    scale: float = 1.0

    def build(self) -> tuple[dmm.FractionalProblem, Any]:
        """Return the problem and its exact solution."""
        dim, side = self.dim, self.side
        n = {"stretched": 4 - dim, "no interior vertex": 1}.get(self.mesh, 8 - 2 * dim)
        mesh = box(dim, n, self.mesh if self.mesh in MESHES[:3] else "structured", side)
        profiles = {
            "one": [One()] * dim,
            "smooth": [Mode(1)] * dim,
            "jump": [Step(0.3 * side, 0.71 * side), Step(0, 0.62 * side), One()][:dim],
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
        f = self.scale if self.source == "one" else exact.f
        data = {"diffusion": np.diag(diffusion), "reaction": reaction, "dirichlet": dirichlet}
        return dmm.FractionalProblem(mesh, self.s, f, degree=self.degree, **data), exact


@dataclass(frozen=True)
class CornerProblem:
    """A singular corner at s = 1: the L-shape's, or where u = 0 meets zero flux on a side."""

    degree: int
    corner: str
    dim: int = 2
    s: float = 1.0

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


def all_problems() -> Iterator[BoxProblem | CornerProblem]:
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
