"""Straight facets that look like a curve, and how far from them that curve lies.

Facets in one plane form a *patch*, so a refined polygon is still the same polygon. A patch looks
like a chord if it turns the same way, by less than `SHARP`, on opposite sides. Let the ridge e
have the length l (1 for a vertex) and the turn θ, and let the patch have the area a. Then its mean
curvature and its mean distance from the smooth shape through its corners are

    κ = Σ θ l / (2a),    δ = (5/4) Σ θ l σ² / (2a),

where σ² is the variance of the patch's points across e. In δ, the exact factor is 1 for a segment
or a rectangle, and 3/2 for a triangle.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dolfinx_multimesh.adaptive.geometry.boundary import SHARP, ridges
from dolfinx_multimesh.common.arrays import Array, Flags, Floats, Ints

# Coordinates in single precision, or with six decimals, make smaller turns in a flat side.
_FLAT = 1e-3
# Turns on two sides at a right angle have a mean direction of length 0.71, and opposite ones 0.
_OPPOSITE = 0.6


class Chords(NamedTuple):
    """For each facet, its area, and δ and κ as vectors that point to the centre of curvature."""

    areas: Floats
    gaps: Floats
    curvatures: Floats


def chords(points: Floats, facets: Ints, straight: Flags) -> Chords:
    """Measure the (n, 2) segments or (n, 3) triangles `facets`. Only `straight` ones count."""
    x, found = points[facets], ridges(points, facets)
    first = x[:, 1] - x[:, 0]
    flat = facets.shape[1] == 2
    areas = _length(first if flat else np.cross(first, x[:, 2] - x[:, 0]) / 2)
    usable = straight[found.sides].all(axis=0)
    shallow = usable & (found.turns >= _FLAT) & (found.turns < SHARP)
    if not shallow.any():
        return Chords(areas, np.zeros_like(first), np.zeros_like(first))

    level = found.sides[:, usable & (found.turns < _FLAT)]
    graph = coo_array((np.ones(level.shape[1], bool), tuple(level)), shape=(len(x), len(x)))
    count, patch = connected_components(graph, directed=False)
    sizes, covariances = _moments(x, areas, patch, count)

    ends, sides = points[found.vertices[shallow]], found.sides[:, shallow]
    spokes, lengths = x[sides].mean(axis=2) - ends[:, 0], np.ones((len(ends), 1))
    if not flat:
        along = ends[:, 1] - ends[:, 0]
        lengths = _length(along)[:, None]
        spokes -= (spokes * along).sum(axis=2, keepdims=True) * along / lengths**2
    spokes /= _length(spokes)[..., None]
    # The sum of the two spokes has the length θ, but for 2%.
    bends, owners = lengths * spokes.sum(axis=0), patch[sides]

    def total(values: Floats) -> Floats:
        each = np.broadcast_to(values, (*owners.shape, values.shape[-1]))
        return _sums(owners.ravel(), each.reshape(owners.size, -1), count)

    turning = _length(bends)[:, None]
    whole = total(turning)[:, 0]
    chord = _length(total(turning * spokes)) < _OPPOSITE * whole
    chord &= _length(total(bends)) > whole / 2
    bends *= chord[owners].any(axis=0)[:, None]
    variances = np.einsum("sri,srij,srj->sr", spokes, covariances[owners], spokes)
    # A patch more than twice as wide as the next is a flat side, which a fillet ends on.
    variances = np.minimum(variances, 4 * variances[::-1])[..., None]
    gaps, curvatures = (total(v) / (2 * sizes[:, None]) for v in (1.25 * variances * bends, bends))
    return Chords(areas, gaps[patch], curvatures[patch])


def _moments(x: Floats, areas: Floats, patch: Array, count: int) -> tuple[Floats, Floats]:
    """Return the area of each patch, and the covariance matrix of its points."""
    sizes, centres, corners = np.bincount(patch, areas), x.mean(axis=1), x.shape[1]
    shares = (areas / sizes[patch])[:, None]
    apart = centres - _sums(patch, shares * centres, count)[patch]
    within = x - centres[:, None]
    second = within.mT @ within / (corners * (corners + 1)) + apart[:, :, None] * apart[:, None]
    summed = _sums(patch, shares * second.reshape(len(x), -1), count)
    return sizes, summed.reshape(count, *second.shape[1:])


def _sums(groups: Array, rows: Floats, count: int) -> Floats:
    return np.column_stack([np.bincount(groups, column, count) for column in rows.T])


def _length(vectors: Floats) -> Floats:
    return np.linalg.norm(vectors, axis=-1)
