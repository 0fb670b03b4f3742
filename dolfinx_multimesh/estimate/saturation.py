"""What the hp estimate's richer degree leaves of the error.

Where u is singular, the error of degree p falls only like (p + 1)^-γ. The richer degree then leaves
a known share of it, which is about orthogonal to its gain.
"""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.data.jumps import jumps
from dolfinx_multimesh.term.mesh import TermMesh

# No cell is trusted to do better than this γ, since most are next to a singular one.
_ELSEWHERE = 5.0


class Saturation:
    """What is left on each cell, over the gain there.

    Attributes:
        factors: On the gain, where the terms' cells are alike and their errors cancel as it does.
        spikes: Where bisection gives each term another size of cell. There the gains are nearly
            orthogonal, but what they leave is a spike in one place, and adds up.
    """

    def __init__(self, mesh: TermMesh) -> None:
        it, fixed = mesh.discretisation, mesh.space(1).dofs < 0
        in_layer = fixed.any(axis=1) & (it.forest.layers is not None)
        bisected = jumps(it.forest, mesh.cut, mesh.load, it.top, fixed)
        bisected = (bisected | (fixed.any(axis=1) & it.model.f.is_solution)) & ~in_layer
        # At a distance d from the Dirichlet boundary, or from a jump of f, u is like d^2s.
        exponents = np.where(in_layer | bisected, 4 * it.model.s + 1, _ELSEWHERE)
        left = ((it.degree + 1) / (it.top + 1)) ** exponents
        self.factors: Floats = np.where(bisected, 1, (1 - left**2) ** -0.5)
        self.spikes: Floats = bisected * left / np.sqrt(1 - left**2)
