"""What the higher degree misses at singular corners, and the cells on which that is known.

On the cells at a corner with the exponent α, the squared energy error falls like (p + 1)^-4α. So
degree q leaves the share left = ((p + 1) / (q + 1))^4α of it, and

    missed = left / (1 - left) · the gain's energy.

That holds if u is close to r^α on those cells. Detail of f within them spoils it, since it drives
the singularity in a way that no degree sees. So the first mesh is graded until there is little.
"""

import numpy as np

from dolfinx_multimesh.adaptive.data.source import Source
from dolfinx_multimesh.adaptive.forest import closure
from dolfinx_multimesh.adaptive.geometry.corners import Corners
from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.common.arrays import Floats, Ints

# The most that f's detail on one cell may add to a singularity, beside what all of f adds. On slits
# with a source around the tip, the estimate fell to 0.25 of the error with no grading. With this
# share it was at least 1.15 times the error.
_DETAIL = 0.01


def missed_shares(corners: Corners, mesh: TermMesh) -> Floats:
    """Return left / (1 - left) for each cell."""
    it = mesh.discretisation
    left = ((it.degree + 1) / (it.top + 1)) ** (4 * corners.on_cells(it.forest, mesh.cut))
    return left / (1 - left)


def graded(corners: Corners, source: Source, cut: Ints) -> Ints:
    """Refine `cut` at the corners, until |f - its mean| h^(2 - α) is small on their cells.

    A load within the distance h of a corner adds about that much to the factor of r^α.
    """
    forest, whole = source.forest, source.load(source.cut, 0)
    volume = forest.root_volumes.sum()
    typical = forest.volumes(source.cut) @ np.hypot(whole.moments[:, 0], whole.remainder) / volume
    while True:
        exponents = corners.on_cells(forest, cut)
        tips, alpha = cut[np.isfinite(exponents)], exponents[np.isfinite(exponents)]
        sizes = (forest.volumes(tips) / volume) ** ((2 - alpha) / forest.dim)
        strengths = np.sin(np.pi * np.maximum(alpha, 0.5))  # At α = 1, r^α is a polynomial.
        coarse = source.load(tips, 0).remainder * sizes * strengths > _DETAIL * typical
        if not (marked := tips[coarse & forest.divisible(tips)]).size:
            return cut
        cut = closure.refine(forest, cut, marked)
