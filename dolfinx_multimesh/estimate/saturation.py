"""What the hp estimate's richer degree leaves of the error.

Where u is singular, the error of degree p falls only like (p + 1)^-γ. The richer degree then leaves
a known share of it, which is about orthogonal to its gain.
"""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.term.mesh import TermMesh

# No cell is trusted to do better than this γ, since most are next to a singular one.
_ELSEWHERE = 5.0


def saturation_factors(mesh: TermMesh) -> Floats:
    """Return for each cell the error over the gain of the richer degree."""
    it, on_wall = mesh.discretisation, (mesh.space(1).dofs < 0).any(axis=1)
    # At a distance d from the Dirichlet boundary, u is like d^2s.
    exponents = np.where(on_wall, 4 * it.model.s + 1, _ELSEWHERE)
    left = ((it.degree + 1) / (it.top + 1)) ** exponents
    return (1 - left**2) ** -0.5
