"""A term's response to the detail of f that even the estimate's polynomials cannot follow.

The detail is the remainder of f. Under diffusion its highest degrees count too, since the answer to
a polynomial has two degrees more. Their wave numbers give the response only roughly: a jump is
damped far more if it runs close to a facet, where elements can bend, and less if it lies across the
weak axis of A. So on each cell the formula is tried on the degrees of f whose response has been
computed, and corrected by the ratio that it misses them by.
"""

from math import comb

import numpy as np

from dolfinx_multimesh.common.arrays import Flags, Floats
from dolfinx_multimesh.forest.reference import mean_squares
from dolfinx_multimesh.term.mesh import TermMesh

_TINY = np.finfo(float).tiny
# f is rough on a cell if its remainder is this share of what the term's own degree leaves of it.
_ROUGH = 0.3
# Degrees whose response is below this share of the remainder's tell nothing about it.
_DOUBT = 0.1
# By dimension, the least share of the formula that counts. On tetrahedra a narrow source can hide
# from the one degree that is computed.
_LEAST = {2: 0.1, 3: 0.45}


class UnresolvedSource:
    """The detail of f on one mesh, with the factors by which L multiplies it on each cell."""

    def __init__(self, mesh: TermMesh) -> None:
        it, cells, load = mesh.discretisation, mesh.cells, mesh.load
        self._remainder, self._diffusion = load.remainder, cells.strength * load.frequency
        self._reaction, dim = cells.means[:, -1] / cells.volumes, it.forest.dim
        least = it.operator.least_diffusion[it.forest.origins(mesh.cut)]
        corrected = load.remainder > 0
        if not it.hp and it.model.degree is not None:
            # The meshes of degrees 1 to 3 are those of the plain formula, unless it falls short.
            corrected &= it.operator.anisotropic and _is_rough(mesh)
        self._cells = chosen = np.flatnonzero(corrected)
        self._anisotropy, self._least = (cells.strength / least)[chosen], _LEAST[dim]
        # For each degree above the term's: its mean square, and the diffusion's factor on it.
        self._squares, self._factors = np.zeros((2, it.top - it.degree, len(chosen)))
        for row, below in enumerate(range(it.degree, it.top)):
            part = load.moments[chosen, comb(below + dim, dim) : comb(below + 1 + dim, dim)]
            self._squares[row] = mean_squares(part)
            self._factors[row] = it.source.frequency(mesh.cut[chosen], below)
        self._factors *= cells.strength[chosen]

    def __call__(self, b: float, c: float, errors: Floats) -> Floats:
        """Return its root mean square on each cell, given the polynomial part of the error."""
        reaction, cells = c + b * self._reaction + _TINY, self._cells
        response = self._remainder / (reaction + b * self._diffusion)
        reaction, factors = reaction[cells], b * self._factors
        doubt = (_DOUBT * response[cells]) ** 2 + _TINY
        foretold = (self._squares / (reaction + factors) ** 2).sum(axis=0) + doubt
        # Of a jump in mid-cell, the computed part holds half the squared response.
        seen = 2 * mean_squares(errors[cells, 1:]) + doubt
        ratio = np.sqrt(seen / np.maximum(foretold, seen / self._anisotropy**2))
        weakening = np.maximum(ratio, self._least)
        factors /= weakening
        beyond = self._remainder[cells] / (reaction + b * self._diffusion[cells] / weakening)
        highest = factors / (reaction + factors) / (reaction + factors)
        response[cells] = np.sqrt(beyond**2 + (self._squares * highest**2).sum(axis=0))
        return response


def _is_rough(mesh: TermMesh) -> Flags:
    it, load = mesh.discretisation, mesh.load
    between = mean_squares(load.moments[:, comb(it.degree + it.forest.dim, it.degree) :])
    return load.remainder**2 > _ROUGH**2 * (between + load.remainder**2)
