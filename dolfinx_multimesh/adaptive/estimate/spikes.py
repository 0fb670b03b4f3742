"""What the higher degree leaves of a layer that is thinner than its cell.

At the Dirichlet boundary, and where f jumps between cells, a term has a layer exp(-d / ε), with
ε² = b A / (b r + c). On an interval of length h, the error of degree p is h^(1/2) / (p + 1) for
ε = 0, by Müntz's formula. The layer's Legendre coefficients fall like exp(-p (p + 1) ε / h). So the
degree q leaves the share

    left = (p + 1) / (q + 1) · exp(-(q (q + 1) - p (p + 1)) ε / h)

of the error. That is about orthogonal to the gain, so spike = left / sqrt(1 - left²) · ‖gain‖.
The spikes of all terms stand in one place, and add up even where their gains do not.
"""

import numpy as np

from dolfinx_multimesh.adaptive.data.jumps import jumps
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.reference import mean_squares, symmetric_units
from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.common.arrays import Floats

_TINY = np.finfo(float).tiny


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
        self._across = np.abs(np.einsum("cu,cu->c", means[:, :-1], across))
        self._reaction = means[:, -1]
        self._degrees = p, q

    def __call__(self, b: float, c: float, gain: Floats) -> Floats:
        """Return each cell's spike as a root mean square, given the gain's coefficients."""
        thickness = np.sqrt(b * self._across) / np.sqrt(b * self._reaction + c + _TINY)
        left = share_left(*self._degrees, thickness)
        spikes = np.zeros(len(gain))
        spikes[self._cells] = left * np.sqrt(mean_squares(gain[self._cells]) / (1 - left**2))
        return spikes
