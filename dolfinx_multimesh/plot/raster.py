"""The pixels whose centres lie in straight simplices, whatever their sizes."""

from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.common.arrays import Array, Floats, Ints, Longs

# A pixel this far outside a cell, in barycentric coordinates, counts as inside.
_MARGIN = 1e-9


class Grid(NamedTuple):
    """So many `pixels` along each side of a `box`, which is a lower and an upper corner."""

    box: Floats
    pixels: int

    def coordinates(self, points: Floats) -> Floats:
        """Return (n, 2 or 3) points with the first two coordinates counted in pixels."""
        low, high, points = *self.box, points.copy()
        points[:, :2] = (points[:, :2] - low) / (high - low) * self.pixels - 0.5
        return points


class Hits(NamedTuple):
    """For n pixels, the row and the column, a cell there, and the (n, dim) reference point."""

    up: Longs
    column: Longs
    cells: Array
    local: Floats


def scan(points: Floats, cells: Ints, grid: Grid) -> Hits:
    """Return the pixels in each triangle of the plane, or in the cut of a tetrahedron with it."""
    points = grid.coordinates(points)
    first, last = _pixel_bounds(points, cells, grid.pixels)
    # On a fine mesh most cells lie between the pixels' centres.
    rows = np.flatnonzero((first <= last).all(axis=1))
    vertices = points[cells[rows]]
    # A layer that is within round-off of the plane has been pressed into it.
    solid = np.linalg.slogdet(vertices[:, 1:] - vertices[:, :1]).sign != 0
    rows, vertices = rows[solid], vertices[solid]
    first, last = first[rows], last[rows]
    inverse = np.linalg.inv(vertices[:, 1:] - vertices[:, :1])

    # Along one row of pixels, a cell's reference coordinates are start + column * step.
    cell, up = _ranges(first[:, 1], last[:, 1])
    origin = -np.einsum("ci,cij->cj", vertices[:, 0], inverse)
    start, step = origin[cell] + up[:, None] * inverse[cell, 1], inverse[cell, 0]
    left, right = _inside(start, step)
    line, column = _ranges(np.maximum(left, first[cell, 0]), np.minimum(right, last[cell, 0]))
    return Hits(up[line], column, rows[cell][line], start[line] + column[:, None] * step[line])


def _pixel_bounds(points: Floats, cells: Ints, pixels: int) -> tuple[Floats, Floats]:
    """Return the first and the last pixel, as (column, row), in the box around each cell."""
    corners = points[:, :2].take(cells.T, axis=0)
    first, last = np.ceil(corners.min(axis=0) - 1e-6), np.floor(corners.max(axis=0) + 1e-6)
    return np.maximum(first, 0), np.minimum(last, pixels - 1)


def _inside(start: Floats, step: Floats) -> tuple[Floats, Floats]:
    """Return the first and the last integer k with `start + k * step` in the reference cell."""
    weights = reference.barycentric(start) + _MARGIN
    slopes = np.column_stack([-step.sum(axis=1), step])
    zeros = -weights / np.where(slopes == 0, 1, slopes)
    first = np.where(slopes > 0, zeros, -np.inf).max(axis=1)
    last = np.where(slopes < 0, zeros, np.inf).min(axis=1)
    last[((slopes == 0) & (weights < 0)).any(axis=1)] = -np.inf
    return np.ceil(first), np.floor(last)


def _ranges(first: Floats, last: Floats) -> tuple[Longs, Longs]:
    """Return all pairs (k, i) of integers with first[k] <= i <= last[k]."""
    counts = np.maximum(last - first + 1, 0).astype(np.intp)
    owner = np.repeat(np.arange(len(counts)), counts)
    offsets = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    return owner, first[owner].astype(np.intp) + offsets
