"""What the higher degree leaves of a layer that is thinner than its cell.

At the Dirichlet boundary, and where f jumps between cells, a term has a layer exp(-d / ε), with
ε² = b A / (b r + c). On an interval of length h, the error of degree p is h^(1/2) / (p + 1) for
ε = 0, by Müntz's formula. The layer's Legendre coefficients fall like exp(-p (p + 1) ε / h). So the
degree q leaves the share

    left = (p + 1) / (q + 1) · exp(-(q (q + 1) - p (p + 1)) ε / h)

of the error. That is about orthogonal to the gain, and so `ratio` = left / sqrt(1 - left²) times
its size. The spikes of all terms stand in one place, and add up even where their gains do not. Once
the terms have cells of different sizes there, one's spike also overlaps another's gain:

    spike² = (ratio² + overlap · ratio) ‖gain‖².
"""

import numpy as np

from dolfinx_multimesh.adaptive.data.jumps import jumps
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.reference import mean_squares, symmetric_units
from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.common.arrays import Floats

_TINY = np.finfo(float).tiny
# On bisected cells. With 0, the estimate sinks to 1.04 times the error as a solve goes on; the
# triangle inequality gives 2. This keeps it near the saturation factor.
_OVERLAP = 0.4


def share_left(p: int, q: int, thickness: Floats) -> Floats:
    """Return `left` for layers whose `thickness` is ε / h."""
    return (p + 1) / (q + 1) * np.exp(-(q * (q + 1) - p * (p + 1)) * thickness)


class Spikes:
    """The cells of one mesh that hold the foot of a layer."""

    def __init__(self, mesh: TermMesh) -> None:
        it, fixed = mesh.discretisation, mesh.space(1).dofs < 0
        dim, p, q = it.forest.dim, it.degree, it.top
        # An earlier solution is zero on the wall, but rises from it like a root.
        feet = jumps(it.forest, mesh.cut, mesh.load, q, fixed) | (fixed & it.model.f.is_solution)
        self._cells = cells = np.flatnonzero(feet.any(axis=1))
        # 1 / h is the slope of the linear function that is 1 at the feet, or at the first vertex.
        slopes = feet[cells] @ reference.slopes(dim)
        slopes[~slopes.any(axis=1)] = -1
        means = mesh.cells.means[cells] / mesh.cells.volumes[cells, None]
        across = np.einsum("uab,ca,cb->cu", symmetric_units(dim), slopes, slopes)
        own = np.abs(np.einsum("cu,cu->c", means[:, :-1], across))
        # A stretched cell with one foot may be steep along the wall, so its neighbours count too.
        vertices = it.forest.tables.cell_vertices[mesh.cut[cells]]
        least = np.full(vertices.max(initial=0) + 1, np.inf)
        np.minimum.at(least, vertices, np.where(feet[cells], own[:, None], np.inf))
        self._across = least[vertices].min(axis=1)
        self._reaction = means[:, -1]
        self._degrees = p, q
        self._overlap = _OVERLAP * (it.forest.tables.cell_level[mesh.cut[cells]] > 0)

    def __call__(self, b: float, c: float, gain: Floats) -> Floats:
        """Return each cell's spike as a root mean square, given the gain's coefficients."""
        thickness = np.sqrt(b * self._across) / np.sqrt(b * self._reaction + c + _TINY)
        left = share_left(*self._degrees, thickness)
        ratio, spikes = left / np.sqrt(1 - left**2), np.zeros(len(gain))
        sizes = mean_squares(gain[self._cells])
        spikes[self._cells] = np.sqrt(ratio * (ratio + self._overlap) * sizes)
        return spikes
