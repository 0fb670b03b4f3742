"""What the higher degree misses where A or the reaction r varies inside a cell, or it is bent.

There u has structure of its own. If the degree cannot follow that, or the axes of an anisotropic A
turn within the cell, the elements lock: a higher degree gains little, and its gain says little of
the error. The flux shows it. With A's mean Ā, and the projection Π onto the term's degree p,

    δ = (1 - Π) (A - Ā) ∇w⁺,    energy = b ∫ δ·A⁻¹δ.

For smooth coefficients δ is of one order higher than the error. A⁻¹ is taken point by point, so a
weak spot counts in full. Across a strong jump, Π spills the stiff side's flux over the weak side.
So δ is the flux less its mean wherever that has less energy, which is then the gap between A's
arithmetic and harmonic means. What δ drives within the cell has at least the squared wave number
ω = 8 (p + 1)² / h², with the diameter h in the metric of the mean of A⁻¹:

    ripple² = b² (ω mean(δ·A⁻¹δ) + mean(((1 - Π) (r - r̄) w⁺)²)) / (b ω + b r̄ + c)².

The solve and the gain share one rule of m points, so neither sees its error. At a jump, each of the
m^(1 - 1/dim) nearest points may fall on either side. Two standard deviations of the mean are then
m^-(1/2 + 1/(2 dim)) times the jump. Relative to the mean, that is `doubt` for A and `slack` for r.
At a jump as large as A's mean the energy is doubled, since the stiff cells of a staircase shield
each other: without that, contrasts of 1e3 and 1e4 gave down to 0.7 of the error.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.common import small
from dolfinx_multimesh.common.arrays import Floats

_TINY = 1e-200


class Unseen(NamedTuple):
    """The numbers above, for each cell."""

    energy: Floats
    ripple: Floats
    doubt: Floats
    slack: Floats


class Oscillation:
    """The cells of one mesh on which the coefficients vary. Arrays end in (cells, points)."""

    def __init__(self, mesh: TermMesh) -> None:
        self._mesh, self._varying = mesh, mesh.cells.varying
        if self._varying is None:
            return
        it, A, r = mesh.discretisation, self._varying.diffusion, self._varying.reaction
        dim, (points, rule) = it.forest.dim, reference.guarded_rule(it.forest.dim, it.exactness)
        sides = it.forest.sides(mesh.cut[self._varying.cells])
        self._table = reference.gradients(it.top, points), reference.nodal(it.top, points)
        self._beyond = _beyond(it.degree, points, rule)

        to_flux = np.moveaxis(small.product(A, np.linalg.inv(sides)[:, None]), (2, 3), (0, 1))
        self._to_flux, self._to_mean = to_flux.copy(), to_flux @ rule
        self._inverse = np.moveaxis(small.inverses(A), (2, 3), (0, 1)).copy()
        self._mean, self._reaction = r @ rule, r - (r @ rule)[:, None]
        edges = np.diff(reference.corners(dim)[reference.entities(dim, 1)], axis=1)[:, 0] @ sides
        lengths = np.einsum("cei,ijc,cej->ce", edges, self._inverse @ rule, edges)
        self._omega = 8 * (it.degree + 1) ** 2 / lengths.max(axis=1)

        beyond, share = _beyond(it.top, points, rule), np.count_nonzero(rule) ** (-0.5 - 0.5 / dim)
        jumps = _jumps(np.moveaxis(A, 1, 3), beyond).max(axis=(1, 2))
        self._jump = np.minimum(jumps / mesh.cells.strength[self._varying.cells], 1)
        self._doubt = share * self._jump
        # The guard points count in the norms, so that a jump close to a vertex shows.
        guards = np.maximum(self._jump / np.count_nonzero(rule), rule[rule > 0].min())
        self._rule, self._weights = rule, np.where(rule > 0, rule, guards[:, None])
        self._slack = share * np.minimum(_jumps(r, beyond) / (self._mean + _TINY), 1)

    def __call__(self, b: float, c: float, w: Floats) -> Unseen:
        """Return them for the term b L + c, whose w⁺ has the (cells, n) nodal values w."""
        found = np.zeros((4, len(w)))
        if self._varying is not None:
            cells = self._varying.cells
            gradient, values = (w[cells] @ table.mT for table in self._table)
            flux = np.einsum("ijcm,jcm->icm", self._to_flux, gradient)
            delta = (flux - np.einsum("ijc,jcm->icm", self._to_mean, gradient)) @ self._beyond
            squares = np.minimum(*map(self._norm, (delta, flux - (flux @ self._rule)[:, :, None])))
            reaction = np.vecdot(((self._reaction * values) @ self._beyond) ** 2, self._weights)
            damping = b * (self._omega + self._mean) + c
            ripple = b * np.sqrt(self._omega * squares + reaction) / damping
            energy = b * squares * self._mesh.cells.volumes[cells] * (1 + self._jump)
            found[:, cells] = energy, ripple, self._doubt, self._slack
        return Unseen(*found)

    def _norm(self, flux: Floats) -> Floats:
        """Return the mean of flux·A⁻¹flux on each cell."""
        gradient = np.einsum("ijcm,jcm->icm", self._inverse, flux)
        return np.abs(np.vecdot(np.einsum("icm,icm->cm", gradient, flux), self._weights))


def _jumps(values: Floats, beyond: Floats) -> Floats:
    """Return the range of each row, faded out as degree q fits it to within a sixth of that.

    With a third, jumps that only a guard point sees were estimated at 0.9 of their error.
    """
    heights, misfits = np.ptp(values, axis=-1), np.abs(values @ beyond).max(axis=-1)
    return heights * np.minimum(6 * misfits / (heights + _TINY), 1) ** 4


def _beyond(degree: int, points: Floats, weights: Floats) -> Floats:
    """Return the matrix that takes a row of values at the points to what `degree` leaves of it."""
    basis = reference.orthonormal(degree, points)
    return np.eye(len(points)) - (weights[:, None] * basis) @ basis.T
