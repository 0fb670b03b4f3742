"""The map from the straight mesh, on which the forest grows, to the domain that the cells cover.

The straight mesh joins the vertices of the user's cells. A point x in one of its simplices, with
the reference coordinates ξ there, stands for the point x + D(ξ) of the domain. The polynomial D is
zero on an affine cell. Bisection and slabs are affine in ξ, so every descendant inherits the map.

Lengths in a straight simplex are measured in its *frame*: the axes themselves, or on a surface two
unit vectors in its plane. J is the Jacobian of the map from there, and ρ = sqrt(det JᵀJ).
"""

from functools import cached_property
from math import comb, factorial
from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.polynomials import Polynomials
from dolfinx_multimesh.common import small
from dolfinx_multimesh.common.arrays import Flags, Floats, Ints

# A proved bound of the spectrum may be this much lower than a sampled one. That costs about a term.
_PRICE_OF_PROOF = 4


class Stretch(NamedTuple):
    """Bounds of what the map does to each cell.

    Attributes:
        stiffness: The least eigenvalue of ρ J⁺ J⁺ᵀ is at least this.
        lightest: ρ is at least this.
        densest: And at most this.
        proved: Whether they are proved, or else rest on samples.
    """

    stiffness: Floats
    lightest: Floats
    densest: Floats
    proved: bool


class Chart:
    """The maps of all the user's simplices. It never changes.

    Attributes:
        degree: The least degree that holds them all.
        bent: Which are not affine.
        frames: The (cells, coordinates, dim) frames.
        shift: D.
    """

    def __init__(self, dim: int, degree: int, nodes: Floats, noise: Floats) -> None:
        """Take the maps' (cells, n, coordinates) values at the Lagrange nodes of a degree.

        What is smaller than a cell's `noise` is round-off.
        """
        self.dim = dim
        self.corners = nodes[:, : dim + 1].copy()
        sides = self.corners[:, 1:] - self.corners[:, :1]
        axes, along = np.linalg.qr(sides.mT)
        self.frames = axes * np.sign(np.einsum("cii->ci", along))[:, None]
        if nodes.shape[2] == dim:
            self.frames = np.broadcast_to(np.eye(dim), self.frames.shape)
        self._to_reference = np.linalg.inv(sides @ self.frames)

        shifts = (nodes - nodes[:, :1] - reference.nodes(dim, degree) @ sides).mT
        self.bent: Flags = np.abs(shifts).max(axis=(1, 2)) > noise
        modal = self.bent[:, None, None] * shifts @ reference.nodal_to_modal(dim, degree).T
        used = np.flatnonzero((np.abs(modal) > noise[:, None, None]).any(axis=(0, 1))).max(
            initial=0
        )
        self.degree = next(q for q in range(1, degree + 1) if comb(q + dim, dim) > used)
        self.shift = Polynomials(dim, self.degree, modal[:, :, : comb(self.degree + dim, dim)])
        # J, of shape (cells, coordinates, dim, n), at the nodes of one degree less.
        slopes = reference.gradients(degree, reference.nodes(dim, self.degree - 1))
        bends = np.einsum(
            "c,cgi,ani,cba->cgbn", self.bent, shifts, slopes, self._to_reference, optimize=True
        )
        self._jacobian = Polynomials.through(dim, self.degree - 1, self.frames[..., None] + bends)

    def __deepcopy__(self, _: object) -> "Chart":
        return self

    def place(self, x: Floats, cells: Ints) -> Floats:
        """Return the true positions of (3, n, m) straight points in n of the user's simplices."""
        if not (bent := self.bent[cells]).any():
            return x
        placed, local = x.copy(), self.reference(x[:, bent], cells[bent])
        placed[: self.frames.shape[1], bent] += self.shift(cells[bent], local)
        return placed

    def reference(self, x: Floats, cells: Ints) -> Floats:
        """Return the (n, m, dim) ξ of such points."""
        offsets = np.moveaxis(x[: self.frames.shape[1]], 0, -1) - self.corners[cells, :1]
        return offsets @ (self.frames[cells] @ self._to_reference[cells])

    def jacobians(self, x: Floats, cells: Ints) -> Floats:
        """Return the (n, m, coordinates, dim) J at such points."""
        return np.moveaxis(self._jacobian(cells, self.reference(x, cells)), (0, 1), (2, 3))

    @property
    def hull(self) -> Floats:
        """The (cells, n, coordinates) Bernstein coefficients. Their convex hull holds the cell."""
        return (
            self.shift.powers[:, : self.dim + 1] / self.degree @ self.corners + self.shift.hull.mT
        )

    @cached_property
    def stretch(self) -> Stretch:
        """The bounds, from those of J's singular values, σ and Σ, unless that loses too much.

        A polynomial lies in the convex hull of its Bernstein coefficients. Σ is convex in J. And σ
        is at least the least eigenvalue of the symmetric part of UᵀJ, which is concave, for any
        fixed U with orthonormal columns. On a strongly distorted cell that says little. Then the
        bounds are sampled, and the stiffness is halved.
        """
        dim, bent = self.dim, np.flatnonzero(self.bent).astype(np.int32)
        proved, sampled = np.ones((2, 3, len(self.bent)))
        points = reference.guarded_rule(dim, self.degree + 1)[0]
        for part in np.array_split(bent, len(bent) * len(points) // 2**18 + 1) if len(bent) else ():
            hull = np.moveaxis(self._jacobian.hull[part], -1, 1)
            left, _, right = np.linalg.svd(hull.mean(axis=1), full_matrices=False)
            turned = (left @ right).mT[:, None] @ hull
            least = np.linalg.eigvalsh(turned + turned.mT)[:, :, 0].min(axis=1).clip(0) / 2
            largest = _largest(hull).max(axis=1)
            proved[:, part] = least ** (dim - 1) / largest, least**dim, largest**dim
            rho, largest = densities(jacobians := self._at(part, points)), _largest(jacobians)
            sampled[:, part] = (rho / largest**2).min(axis=1) / 2, rho.min(axis=1), rho.max(axis=1)
        tight = (proved[0] / proved[2] >= sampled[0] / sampled[2] / _PRICE_OF_PROOF).all()
        stiffness, lightest, densest = proved if tight else sampled
        return Stretch(stiffness, lightest, densest, bool(tight))

    @cached_property
    def volumes(self) -> Floats:
        """The true volumes of the user's simplices: exact, except on a surface."""
        points, weights = reference.quadrature(self.dim, self.dim * (self.degree - 1))
        means, bent = np.ones(len(self.bent)), np.flatnonzero(self.bent).astype(np.int32)
        for part in np.array_split(bent, len(bent) * len(points) // 2**18 + 1):
            means[part] = densities(self._at(part, points)) @ weights
        return means / np.abs(small.determinants(self._to_reference)) / factorial(self.dim)

    def _at(self, cells: Ints, points: Floats) -> Floats:
        spread = np.broadcast_to(points, (len(cells), *points.shape))
        return np.moveaxis(self._jacobian(cells, spread), (0, 1), (2, 3))


def densities(jacobians: Floats) -> Floats:
    """Return ρ for (..., coordinates, dim) Jacobians."""
    if jacobians.shape[-2] == jacobians.shape[-1]:
        return np.abs(small.determinants(jacobians))
    return np.linalg.norm(np.cross(jacobians[..., 0], jacobians[..., 1]), axis=-1)


def _largest(jacobians: Floats) -> Floats:
    return np.sqrt(np.linalg.eigvalsh(jacobians.mT @ jacobians)[..., -1])
