"""An expert's hp-FEM script in NGSolve, for f = 1 on the unit square or cube.

It has a tensor mesh with geometric layers, one degree, and one factorisation for each term. Its
degree, layers and scheme are given: it has no error control, and suits only a box.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import ngsolve
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh
from numpy.polynomial.legendre import leggauss

from dolfinx_multimesh import RationalScheme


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
    space = ngsolve.H1(mesh, order=degree, dirichlet=".*")
    (w, v), dx = space.TnT(), ngsolve.dx
    stiffness, mass = (
        ngsolve.BilinearForm(form * dx, symmetric=True).Assemble().mat
        for form in (ngsolve.grad(w) * ngsolve.grad(v), w * v)
    )
    load, u = ngsolve.LinearForm(v * dx).Assemble().vec, ngsolve.GridFunction(space)
    matrix, inverse = mass.CreateMatrix(), None
    for a, b, c in np.array([scheme.a, scheme.b, scheme.c]).T / (scheme.b + scheme.c)[:, None]:
        matrix.AsVector().data = float(b) * stiffness.AsVector() + float(c) * mass.AsVector()
        if inverse is None:
            inverse = matrix.Inverse(space.FreeDofs(), inverse="sparsecholesky")
        else:
            inverse.Update()
        u.vec.data += float(a) * (inverse * load)
    return u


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
