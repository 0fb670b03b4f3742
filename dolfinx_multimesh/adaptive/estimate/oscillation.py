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
from dolfinx_multimesh.common.arrays import Floats, batches
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.common.small import adjugate, dot, rows_of, times, vector

_TINY = 1e-200


class Unseen(NamedTuple):
    """The numbers above, for each cell."""

    energy: Floats
    ripple: Floats
    doubt: Floats
    slack: Floats


class Oscillation:
    """The cells of one mesh on which the coefficients vary."""

    def __init__(self, mesh: TermMesh) -> None:
        self._mesh, self._varying = mesh, mesh.cells.varying
        if self._varying is None:
            return
        it, A, r = mesh.discretisation, self._varying.diffusion, self._varying.reaction
        dim, (points, rule) = it.forest.dim, reference.guarded_rule(it.forest.dim, it.exactness)
        sides = it.forest.sides(mesh.cut[self._varying.cells])
        self._slopes = np.vstack([*reference.gradients(it.top, points)]).T
        self._values = reference.nodal(it.top, points).T
        self._beyond = _beyond(it.degree, points, rule)
        self._to_frame, self._batches = np.linalg.inv(sides), batches(len(A), A[0].size)
        flat = A.reshape(len(A), len(points), -1)
        self._means = (rule @ flat).reshape(-1, dim, dim)
        self._mean, self._reaction = r @ rule, r - (r @ rule)[:, None]

        edges = np.diff(reference.corners(dim)[reference.entities(dim, 1)], axis=1)[:, 0] @ sides
        beyond, share = _beyond(it.top, points, rule), np.count_nonzero(rule) ** (-0.5 - 0.5 / dim)
        lengths, jumps = np.zeros(edges.shape[:2]), np.empty(len(A))
        upper = np.flatnonzero(np.tri(dim).T)
        for part in self._batches:
            along = edges[part, :, :, None].repeat(len(points), axis=3)
            _add_norms(A[part], np.tile(rule, (len(along), 1)), along, lengths[part])
            jumps[part] = _jumps(flat[part].mT[:, upper], beyond).max(axis=1)
        self._omega = 8 * (it.degree + 1) ** 2 / lengths.max(axis=1)
        self._jump = np.minimum(jumps / mesh.cells.strength[self._varying.cells], 1)
        self._doubt = share * self._jump
        # The guard points count in the norms, so that a jump close to a vertex shows.
        guards = np.maximum(self._jump / np.count_nonzero(rule), rule[rule > 0].min())
        self._rule, self._weights = rule, np.where(rule > 0, rule, guards[:, None])
        self._reacts = bool(self._reaction.any())
        jumps = _jumps(r, beyond) if self._reacts else np.zeros(len(A))
        self._slack = share * np.minimum(jumps / (self._mean + _TINY), 1)

    def __call__(self, b: float, c: float, w: Floats) -> Unseen:
        """Return them for the term b L + c, whose w⁺ has the (cells, n) nodal values w."""
        found = np.zeros((4, len(w)))
        if self._varying is not None:
            cells = self._varying.cells
            parts = [self._squares(part, w[cells[part]]) for part in self._batches]
            squares, reaction = np.hstack(parts)
            damping = b * (self._omega + self._mean) + c
            ripple = b * np.sqrt(self._omega * squares + reaction) / damping
            energy = b * squares * self._mesh.cells.volumes[cells] * (1 + self._jump)
            found[:, cells] = energy, ripple, self._doubt, self._slack
        return Unseen(*found)

    def _squares(self, part: slice, w: Floats) -> Floats:
        """Return the means of δ·A⁻¹δ, and of its like for r, on some of the cells."""
        assert self._varying is not None
        A, weights = self._varying.diffusion[part], self._weights[part]
        m, dim = A.shape[1:3]
        slopes, both = (w @ self._slopes).reshape(-1, dim, m), np.empty((len(w), 2, dim, m))
        _fluxes(A, self._means[part], self._to_frame[part], slopes, both)
        both[:, 0] = (both[:, 0].reshape(-1, m) @ self._beyond).reshape(-1, dim, m)
        both[:, 1] -= (both[:, 1] @ self._rule)[:, :, None]
        _add_norms(A, weights, both, norms := np.zeros((len(w), 2)))
        found = np.array([np.abs(norms).min(axis=1), np.zeros(len(w))])
        if self._reacts:
            left = (self._reaction[part] * (w @ self._values)) @ self._beyond
            found[1] = np.vecdot(left**2, weights)
        return found


@kernel
def _fluxes(A: Floats, means: Floats, to_frame: Floats, slopes: Floats, out: Floats) -> None:
    """Fill (cells, 2, dim, points) with (A - Ā) ∇w and A ∇w, from slopes on the reference cell."""
    for k in range(len(A)):
        mean, frame = rows_of(means[k]), rows_of(to_frame[k])
        for m in range(A.shape[1]):
            gradient = times(frame, vector(slopes[k, :, m]))
            flux, plain = times(rows_of(A[k, m]), gradient), times(mean, gradient)
            for i in range(out.shape[2]):
                out[k, 0, i, m], out[k, 1, i, m] = flux[i] - plain[i], flux[i]


@kernel
def _add_norms(A: Floats, weights: Floats, fluxes: Floats, out: Floats) -> None:
    """Add to (cells, n) the weighted sums of flux·A⁻¹flux, for (cells, n, dim, points) fluxes."""
    for k in range(len(A)):
        for m in range(A.shape[1]):
            here = rows_of(A[k, m])
            dual = adjugate(here)
            scale = weights[k, m] / dot(here[0], dual[0])
            for n in range(fluxes.shape[1]):
                flux = vector(fluxes[k, n, :, m])
                out[k, n] += scale * dot(flux, times(dual, flux))


def _jumps(values: Floats, beyond: Floats) -> Floats:
    """Return the range of each row, faded out as degree q fits it to within a sixth of that.

    With a third, jumps that only a guard point sees were estimated at 0.9 of their error.
    """
    heights, misfits = np.ptp(values, axis=-1), np.abs(np.tensordot(values, beyond, 1)).max(axis=-1)
    return heights * np.minimum(6 * misfits / (heights + _TINY), 1) ** 4


def _beyond(degree: int, points: Floats, weights: Floats) -> Floats:
    """Return the matrix that takes a row of values at the points to what `degree` leaves of it."""
    basis = reference.orthonormal(degree, points)
    return np.eye(len(points)) - (weights[:, None] * basis) @ basis.T
