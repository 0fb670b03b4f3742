"""The root that a point of the domain lies in.

DOLFINx's search needs a mesh, and measures in absolute terms that thin cells fall below. Here all
is decided by distances to facets, which round-off harms no more in a thin cell than in any other.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.forest.chart import Chart
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.geometry.inversion import Maps, straighten
from dolfinx_multimesh.common.arrays import Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel


class Places(NamedTuple):
    """Where n points lie. One that is outside its cell has been moved onto it.

    Attributes:
        cells: The cell of each, or -1 if none is near.
        weights: The (n, dim + 1) barycentric coordinates.
        gaps: How far each was outside, or zero.
        masks: The vertices of the cell's smallest entity that holds it, as bits.
    """

    cells: Ints
    weights: Floats
    gaps: Floats
    masks: Ints


class _Tree(NamedTuple):
    """Simplices under a binary tree of boxes. Box k holds boxes 2k and 2k + 1.

    Attributes:
        boxes: The (2 leaves, 2, coordinates) lower and upper corners. Cell c has box `leaves + c`.
        vertices: Of shape (cells, dim + 1, coordinates).
        normals: The unit inward normal of the facet opposite each vertex, in the same shape.
        heights: The distance of each vertex from that facet.
    """

    boxes: Floats
    vertices: Floats
    normals: Floats
    heights: Floats


class Locator:
    """Finds points in a forest, first in the user's cells and then in the layers of each."""

    def __init__(self, forest: Forest) -> None:
        self._layers, self._roots = forest.layers, None
        parents = (
            forest.layers.parents if forest.layers else forest.tables.cell_vertices[forest.roots]
        )
        self._user = _tree(forest.tables.vertex_point[parents], forest.chart)
        self._maps = Maps.of(forest.chart) if forest.chart else None
        if forest.layers is not None:
            self._roots = _tree(forest.coordinates(forest.roots), None)
            self._starts = np.searchsorted(forest.layers.cells, np.arange(len(parents) + 1))
        self._noise = 16 * np.finfo(float).eps * forest.reach

    def in_user_cells(self, x: Floats, reach: float, noise: float = 0.0) -> Places:
        """Find true points up to `reach` outside. Within `noise` of a facet they are on it."""
        spans = np.empty((len(x), 2), np.int64)
        spans[:] = 0, len(self._user.vertices)
        return _find(self._user, self._maps, np.ascontiguousarray(x), spans, reach, noise)

    def in_roots(self, x: Floats, found: Places) -> tuple[Ints, Floats]:
        """Return the roots and barycentric coordinates of points `found` in the user's cells."""
        if self._roots is None:
            return found.cells, found.weights
        moved = np.flatnonzero(((found.gaps > 0) | (self._maps is not None)) & (found.cells >= 0))
        x = x.copy()
        x[moved] = (found.weights[moved, None] @ self._user.vertices[found.cells[moved]])[:, 0]
        # For the cell -1 the span is empty.
        spans = np.column_stack([self._starts[found.cells], self._starts[found.cells + 1]])
        return _find(self._roots, None, x, spans, self._noise, 0.0)[:2]


def _tree(vertices: Floats, chart: Chart | None) -> _Tree:
    """Return the tree of simplices. It is tight if neighbours in their order are close."""
    count, leaves = len(vertices), 1 << (len(vertices) - 1).bit_length()
    boxes = np.empty((2 * leaves, 2, vertices.shape[2]))
    boxes[:, 0], boxes[:, 1] = np.inf, -np.inf
    corners = (chart.hull if chart else vertices).swapaxes(0, 1).copy()
    boxes[leaves : leaves + count] = np.stack([corners.min(axis=0), corners.max(axis=0)], axis=1)
    while leaves > 1:
        left, right = boxes[leaves : 2 * leaves : 2], boxes[leaves + 1 : 2 * leaves : 2]
        boxes[leaves // 2 : leaves, 0] = np.minimum(left[:, 0], right[:, 0])
        boxes[leaves // 2 : leaves, 1] = np.maximum(left[:, 1], right[:, 1])
        leaves //= 2
    # The first slope is minus the sum of the others, but in a thin cell that sum has no digits.
    first = _duals(vertices[:, :-1] - vertices[:, -1:])[:, :, :1]
    slopes = np.concatenate([first, _duals(vertices[:, 1:] - vertices[:, :1])], axis=2)
    heights = 1 / np.linalg.norm(slopes, axis=1)
    normals = np.ascontiguousarray(slopes.swapaxes(1, 2) * heights[:, :, None])
    return _Tree(boxes, vertices, normals, heights)


def _duals(sides: Floats) -> Floats:
    """Return the (cells, coordinates, dim) vectors in each cell's span, dual to its sides."""
    dim = sides.shape[1]
    if dim < sides.shape[2]:
        sides = np.concatenate([sides, np.cross(sides[:, :1], sides[:, 1:])], axis=1)
    return np.linalg.inv(sides)[:, :, :dim]


def _find(
    tree: _Tree, maps: Maps | None, x: Floats, spans: Longs, reach: float, noise: float
) -> Places:
    """Seek point k in the cells `range(*spans[k])`."""
    (cells, masks), corners = np.empty((2, len(x)), np.int32), tree.vertices.shape[1]
    found = Places(cells, np.empty((len(x), corners)), np.empty(len(x)), masks)
    room = np.ones((4, maps.powers[-1, 0] + 1 if maps else 0))
    work = np.empty(128, np.int32), np.empty(x.shape[1]), np.empty(corners), room
    _search(tree, maps, x, spans, reach, noise, work, found)
    return found


@kernel
def _search(
    tree: _Tree,
    maps: Maps | None,
    x: Floats,
    spans: Longs,
    reach: float,
    noise: float,
    work: tuple[Ints, Floats, Floats, Floats],
    found: Places,
) -> None:
    boxes, vertices, normals, heights = tree
    (stack, point, distances, room), (cells, weights, gaps, masks) = work, found
    count, dim, leaves, last = len(x), vertices.shape[1] - 1, len(boxes) // 2, -1
    for k in range(count):
        # The boxes that make up the span. On top comes the last point's cell, the likeliest.
        low, high, top = leaves + spans[k, 0], leaves + spans[k, 1], 0
        while low < high:
            stack[top] = low
            top += low & 1
            stack[top] = high - 1
            top += high & 1
            low, high = (low + 1) // 2, high // 2
        stack[top] = leaves + last
        top += spans[k, 0] <= last < spans[k, 1]

        cells[k], gap = -1, np.inf
        while top > 0 and gap > 0:
            top -= 1
            box, near = stack[top], True
            for axis in range(len(point)):
                near &= boxes[box, 0, axis] - reach <= x[k, axis] <= boxes[box, 1, axis] + reach
            if near and box < leaves:
                stack[top], stack[top + 1] = 2 * box + 1, 2 * box
                top += 2
            elif near:
                cell, outside, off = box - leaves, 0.0, 0.0
                for axis in range(len(point)):
                    point[axis] = x[k, axis]
                if maps is not None:
                    off = straighten(maps, cell, vertices, point, room)
                for i in range(dim + 1):
                    on_facet, distance = 0 if i else dim, 0.0
                    for axis in range(len(point)):
                        offset = point[axis] - vertices[cell, on_facet, axis]
                        distance += normals[cell, i, axis] * offset
                    distances[i], outside = distance, max(outside, -distance)
                if outside + off < gap:
                    cells[k], gap, last = cell, outside + off, cell
                    for i in range(dim + 1):
                        weights[k, i] = distances[i]

        gaps[k], masks[k], total = gap, 0, 0.0
        for i in range(dim + 1 if cells[k] >= 0 else 0):
            masks[k] += (weights[k, i] > noise) << i
            weights[k, i] = max(weights[k, i], 0.0) / heights[cells[k], i]
            total += weights[k, i]
        for i in range(dim + 1):
            weights[k, i] = weights[k, i] / total if cells[k] >= 0 else 0.0
