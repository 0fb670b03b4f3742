"""Problems whose source jumps across facets of the mesh, with exact solutions."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle, product
from typing import Any

import dolfinx
import numpy as np
import ufl

import dolfinx_multimesh as dmm
from benchmarks import meshes
from benchmarks.curved import OnSheet
from benchmarks.exact import BoxSolution, CaseTwoSolution, CoreSolution, One, Step

POWERS = (0.05, 0.1, 0.25, 0.5, 0.9)
FORMS = ("Function", "conditional", "callable")


def checkerboard(dim: int, s: float) -> BoxSolution:
    """Return the solution for f = ±1 on the quarters of the unit square, or eighths of the cube."""
    halves = (-1, Step(0, 0.5)), (1, Step(0.5, 1))
    parts = [zip(*x, strict=True) for x in product(halves, repeat=dim)]
    terms = [(float(np.prod(signs)), steps) for signs, steps in parts]
    return BoxSolution(s, terms, (0,) * dim, (1,) * dim)


def sheared_box(dim: int, n: int) -> dolfinx.mesh.Mesh:
    """Return the unit box with vertices moved at random, but not off x_i = 0, 1/2 or 1."""
    mesh = meshes.box(dim, n)
    x = mesh.geometry.x[:, :dim]
    moves = np.random.default_rng(n).uniform(-1, 1, (*[n + 1] * dim, dim))
    places = np.rint(n * x).astype(int)
    x += (2 * places % n > 0) * moves[*places.T] * 0.5 / (dim * n)
    return mesh


@dataclass(frozen=True)
class InterfaceProblem:
    """A jump of f on a `shape`, `given` in one of the `FORMS`. A core has A = `contrast`."""

    dim: int
    degree: int | str
    s: float
    shape: str
    given: str = "Function"
    contrast: float = 1.0
    layers: bool | None = None

    def build(self) -> tuple[dmm.FractionalProblem, Any]:
        """Return the problem and its exact solution."""
        (mesh, exact), data = self._shape(), {}
        f, x = exact.f, ufl.SpatialCoordinate(mesh)
        cellwise = dolfinx.fem.functionspace(mesh, ("DG", 0))
        if self.given == "Function":
            (f := dolfinx.fem.Function(cellwise)).interpolate(exact.f)
        elif self.given == "conditional" and self.shape == "disc with a core":
            f = ufl.conditional(ufl.dot(x, x) < 0.25, 1.0, 0.0)
        elif self.given == "conditional":
            f = np.prod([ufl.conditional(x[i] < 0.5, -1.0, 1.0) for i in range(self.dim)])
        if self.contrast != 1:
            data["diffusion"] = dolfinx.fem.Function(cellwise)
            data["diffusion"].interpolate(lambda x: 1 + (self.contrast - 1) * exact.f(x))
        return dmm.FractionalProblem(mesh, self.s, f, degree=self.degree, **data), exact

    def _shape(self) -> tuple[dolfinx.mesh.Mesh, Any]:
        dim, s, n = self.dim, self.s, 8 - 2 * self.dim
        if self.shape == "disc with a core":
            return meshes.disc_with_core(), CoreSolution(s, self.contrast)
        if self.shape == "case II":
            return dmm.cases.case_ii_mesh(), CaseTwoSolution(s)
        if self.shape == "checkerboard on a rolled sheet":
            exact: Any = OnSheet(checkerboard(2, s), "rolled")
            exact.tightest = 1e-7
            return meshes.sheet("rolled"), exact
        if self.shape == "inclusion":
            steps = (Step(0.25, 0.75),) * dim
            return meshes.box(dim, 4), BoxSolution(s, [(1.0, steps)], (0,) * dim, (1,) * dim)
        if self.shape == "half":  # A jump that is small beside f.
            terms = [(1.0, (One(),) * dim), (0.2, (Step(0, 0.5), *[One()] * (dim - 1)))]
            return sheared_box(dim, n), BoxSolution(s, terms, (0,) * dim, (1,) * dim)
        moved = self.shape == "checkerboard, moved vertices"
        return (sheared_box if moved else meshes.box)(dim, n), checkerboard(dim, s)


def interface_problems() -> Iterator[InterfaceProblem]:
    """Yield each shape with each power. Degrees and forms take turns, and all get layers."""
    degrees = {
        2: cycle(["auto", 4, "auto", 7, 2, "auto", 5, 3, "auto", 8, 6, 1]),
        3: cycle(["auto", 4, "auto", 2, 5, 3]),
    }
    boards, forms = ["checkerboard", "checkerboard, moved vertices"], cycle(FORMS)
    cases = [(dim, shape, 1.0) for dim in (2, 3) for shape in [*boards, "inclusion", "half"]]
    cases += [(2, "disc with a core", contrast) for contrast in (1.0, 1.0, 100.0, 0.01)]
    cases += [(2, "case II", 1.0), (2, "checkerboard on a rolled sheet", 1.0)]
    for (dim, shape, contrast), s in product(cases, POWERS):
        degree, given = next(degrees[dim]), next(forms)
        if given == "conditional" and shape not in (*boards, "disc with a core"):
            given = "callable"
        yield InterfaceProblem(dim, degree, s, shape, given, contrast, degree in (1, 2, 3) or None)
