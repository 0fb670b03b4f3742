"""What the hp estimate's richer degree leaves of the error.

Where u is singular, the error of degree p falls only like (p + 1)^-γ. The richer degree then leaves
a known share of it, which is about orthogonal to its gain.
"""

from math import comb

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.forest.reference import mean_squares
from dolfinx_multimesh.term.mesh import TermMesh

# γ for a jump of f in a cell, at s = 1. At a smaller s the remainder of f shows what is left, and
# on tetrahedra it always does.
_AT_A_JUMP = 2.5
# No cell is trusted to do better than this γ, since most are next to a singular one.
_ELSEWHERE = 5.0
# f has a jump if its remainder is this share of what the term's own degree leaves of it.
_ROUGH = 0.3


def saturation_factors(mesh: TermMesh) -> Floats:
    """Return for each cell the error over the gain of the richer degree."""
    it, load = mesh.discretisation, mesh.load
    exponents = np.full(len(mesh.cut), _ELSEWHERE)
    if it.forest.dim == 2:
        between = mean_squares(load.moments[:, comb(it.degree + 2, 2) :])
        exponents[load.remainder**2 > _ROUGH**2 * (between + load.remainder**2)] = _AT_A_JUMP
    # At a distance d from the Dirichlet boundary, u is like d^2s.
    on_wall = (mesh.space(1).dofs < 0).any(axis=1)
    exponents[on_wall] = np.minimum(exponents[on_wall], 4 * it.model.s + 1)
    left = ((it.degree + 1) / (it.top + 1)) ** exponents
    return (1 - left**2) ** -0.5
