"""An expert's hp-FEM script in NGSolve, for f = 1 on a square, cube or disc, or a checkerboard.

It has a mesh with geometric layers, one degree, and one factorisation for each term. Its degree,
layers and scheme are given: it has no error control. A box has a tensor mesh, and the others have
the layers of `RefineHP`.
"""

from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import Any

import ngsolve
import numpy as np
from netgen import meshing, occ
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh
from numpy.polynomial.legendre import leggauss

from dolfinx_multimesh import RationalScheme
from dolfinx_multimesh.common.rows import facets_of, unshared


def _half(layers: int, ratio: float) -> np.ndarray:
    """Return the mesh's breaks from 0 to 1/2."""
    return np.r_[0, ratio ** np.arange(layers, -1, -1)] / 2


def solve_hp(dim: int, degree: int, layers: int, ratio: float, scheme: RationalScheme) -> Any:
    """Return the solution, as a `GridFunction`."""
    breaks = np.r_[_half(layers, ratio), 1 - _half(layers, ratio)[-2::-1]]
    n = len(breaks) - 1

    def place(*x: float) -> tuple[float, ...]:
        return tuple(float(breaks[round(n * t)]) for t in x)

    if dim == 2:
        mesh = MakeStructured2DMesh(quads=True, nx=n, ny=n, mapping=place)
    else:
        mesh = MakeStructured3DMesh(hexes=True, nx=n, ny=n, nz=n, mapping=place)
    return _solve(mesh, degree, scheme)


def solve_disc(degree: int, layers: int, ratio: float, scheme: RationalScheme) -> Any:
    """Return the solution on the unit disc, as a `GridFunction`."""
    face = occ.Circle((0, 0), 1).Face()
    face.edges.hpref = 1
    mesh = ngsolve.Mesh(occ.OCCGeometry(face, dim=2).GenerateMesh(maxh=0.5))
    mesh.RefineHP(layers, ratio)
    mesh.Curve(degree)
    return _solve(mesh, degree, scheme)


def solve_checkerboard(degree: int, layers: int, ratio: float, scheme: RationalScheme) -> Any:
    """Return the solution for f = ±1 on the quarters of the unit square, as a `GridFunction`."""
    corners = product((0, 0.5), repeat=2)
    shape = occ.Glue([occ.MoveTo(x, y).Rectangle(0.5, 0.5).Face() for x, y in corners])
    shape.edges.hpref = shape.vertices.hpref = 1
    mesh = ngsolve.Mesh(occ.OCCGeometry(shape, dim=2).GenerateMesh(maxh=0.25))
    mesh.RefineHP(layers, ratio)
    f = ngsolve.IfPos((ngsolve.x - 0.5) * (ngsolve.y - 0.5), 1, -1)
    return _solve(mesh, degree, scheme, f)


def _solve(mesh: Any, degree: int, scheme: RationalScheme, f: Any = 1) -> Any:
    space = ngsolve.H1(mesh, order=degree, dirichlet=".*")
    (w, v), dx = space.TnT(), ngsolve.dx
    stiffness, mass = (
        ngsolve.BilinearForm(form * dx, symmetric=True).Assemble().mat
        for form in (ngsolve.grad(w) * ngsolve.grad(v), w * v)
    )
    load, u = ngsolve.LinearForm(f * v * dx).Assemble().vec, ngsolve.GridFunction(space)
    matrix, inverse = mass.CreateMatrix(), None
    for a, b, c in np.array([scheme.a, scheme.b, scheme.c]).T / (scheme.b + scheme.c)[:, None]:
        matrix.AsVector().data = float(b) * stiffness.AsVector() + float(c) * mass.AsVector()
        if inverse is None:
            inverse = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        else:
            inverse.Update()
        u.vec.data += float(a) * (inverse * load)
    return u


def solve_on(points: np.ndarray, cells: np.ndarray, degree: int, scheme: RationalScheme) -> float:
    """Return the norm of the solution for f = 1 on tetrahedra, by conjugate gradients with BDDC."""
    turned = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) > 0
    given, facets = meshing.Mesh(dim=3), facets_of(cells)
    given.AddPoints(points)
    cells = np.where(turned[:, None], cells[:, [1, 0, 2, 3]], cells)
    for dim, rows in (3, cells), (2, facets[unshared(facets)]):
        given.AddElements(dim, given.AddRegion("all", dim), np.ascontiguousarray(rows, np.int32))
    space = ngsolve.H1(mesh := ngsolve.Mesh(given), order=degree, dirichlet=".*")
    (w, v), dx, (b, c) = space.TnT(), ngsolve.dx, map(ngsolve.Parameter, (1, 1))
    integrand = b * ngsolve.grad(w) * ngsolve.grad(v) + c * w * v
    form = ngsolve.BilinearForm(integrand * dx, symmetric=True)
    bddc = ngsolve.Preconditioner(form, "bddc", inverse="sparsecholesky")
    load, u = ngsolve.LinearForm(v * dx).Assemble().vec, ngsolve.GridFunction(space)
    for term in np.array([scheme.a, scheme.b, scheme.c]).T / (scheme.b + scheme.c)[:, None]:
        b.Set(term[1])
        c.Set(term[2])
        solver = ngsolve.CGSolver(form.Assemble().mat, bddc.mat, printrates=False, precision=1e-3)
        u.vec.data += float(term[0]) * (solver * load)
    return float(np.sqrt(ngsolve.Integrate(u * u, mesh, order=2 * degree)))


def hp_error(u: Any, layers: int, ratio: float, exact: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return the L2 error, by symmetry from Gauss rules that are graded within the first layer."""
    mesh, half = u.space.mesh, _half(layers, ratio)
    breaks = np.r_[0, half[1] * 0.15 ** np.arange(3, 0, -1), half[1:]]
    nodes, weights = leggauss(u.space.globalorder + 4)
    widths = np.diff(breaks)[:, None]
    axis = (breaks[:-1, None] + widths * (nodes + 1) / 2).ravel()
    x = np.reshape(np.meshgrid(*[axis] * mesh.dim), (mesh.dim, -1))
    weights = reduce(np.multiply.outer, [(widths * weights).ravel()] * mesh.dim).ravel()
    return float(np.sqrt(weights @ (u(mesh(*x))[:, 0] - exact(x)) ** 2))


def graded_error(u: Any, exact: Callable[[np.ndarray], np.ndarray]) -> float:
    """Return the L2 error, from Gauss rules that are graded towards all sides of each cell."""
    mesh, half = u.space.mesh, np.r_[0, 0.15 ** np.arange(3, -1, -1)] / 2
    breaks, (nodes, weights) = np.r_[half, 1 - half[-2::-1]], leggauss(u.space.globalorder + 2)
    widths = np.diff(breaks)[:, None] / 2
    axis = (breaks[:-1, None] + widths * (nodes + 1)).ravel()
    a, b = np.reshape(np.meshgrid(axis, axis), (2, -1))
    weights = np.outer(widths * weights, widths * weights).ravel()
    # A triangle is a collapsed square.
    rules = {ngsolve.QUAD: (a, b, weights), ngsolve.TRIG: (a * (1 - b), b, weights * (1 - b))}
    sampled = ngsolve.CF(
        (u, ngsolve.Det(ngsolve.specialcf.JacobianMatrix(2)), ngsolve.x, ngsolve.y)
    )
    kinds, squared = np.array([cell.type for cell in mesh.Elements()]), 0.0
    for kind, (x, y, w) in rules.items():
        rule = ngsolve.IntegrationRule(list(zip(x, y, strict=True)), list(w))
        points = mesh.MapToAllElements(rule, ngsolve.VOL).reshape(len(kinds), -1)[kinds == kind]
        values = sampled(points.ravel()).T
        errors = np.abs(values[1]) * (values[0] - exact(values[2:])) ** 2
        squared += (errors.reshape(points.shape) @ w).sum()
    return float(np.sqrt(squared))
