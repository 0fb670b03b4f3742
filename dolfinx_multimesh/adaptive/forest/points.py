"""Points in forest cells, and their way down the forest."""

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Bytes, Floats, Ints
from dolfinx_multimesh.common.jit import kernel


def straight(forest: Forest, cells: Ints, points: Floats) -> Floats:
    """Map reference points, (m, dim) or (cells, m, dim), to (3, cells, m) straight points."""
    points, x = np.ascontiguousarray(points), np.zeros((3, len(cells), points.shape[-2]))
    _straight(forest.coordinates(cells), points if points.ndim == 3 else points[None], x)
    return x


def physical(forest: Forest, cells: Ints, points: Floats) -> Floats:
    """Return the true positions of the same."""
    return place(forest, straight(forest, cells, points), forest.origins(cells))


def place(forest: Forest, x: Floats, origins: Ints) -> Floats:
    """Return the true positions of (3, n, m) straight points in n of the user's simplices."""
    return forest.chart.place(x, origins) if forest.chart else x


def jacobians(forest: Forest, cells: Ints, points: Floats) -> Floats:
    """Return the chart's (cells, m, coordinates, dim) Jacobians at reference points of `cells`."""
    assert forest.chart is not None
    return forest.chart.jacobians(straight(forest, cells, points), forest.origins(cells))


def in_origins(coarse: Forest, x: Floats, cells: Ints) -> Floats:
    """Return the (n, m, dim) reference coordinates of (3, n, m) straight points in coarse cells."""
    if coarse.chart:
        return coarse.chart.reference(x, cells)
    return pull_back(coarse.coordinates(cells), np.moveaxis(x[: coarse.dim], 0, -1))


def pull_back(vertices: Floats, x: Floats) -> Floats:
    """Map points (cells, m, dim) to the reference cell, given (cells, dim + 1, dim) vertices."""
    return (x - vertices[:, :1]) @ np.linalg.inv(vertices[:, 1:] - vertices[:, :1])


def descend(forest: Forest, cut: Ints, roots: Ints, points: Floats) -> tuple[Ints, Floats]:
    """Follow (n, dim) reference points of coarse cells to their positions and points in `cut`."""
    weights = reference.barycentric(points)
    found = follow(forest, positions(forest, cut), roots, weights)
    return found, np.ascontiguousarray(weights[:, 1:])


def positions(forest: Forest, cut: Ints) -> Ints:
    """Return for each cell of the forest its position in `cut`, or -1."""
    position = np.full(len(forest), -1, np.int32)
    position[cut] = np.arange(len(cut))
    return position


def follow(forest: Forest, position: Ints, roots: Ints, weights: Floats) -> Ints:
    """Descend as far as the `positions` of a cut, and update (n, dim + 1) barycentric `weights`."""
    t, local_edges = forest.tables, reference.entities(forest.dim, 1)
    found = np.empty(len(roots), np.int32)
    _descend(t.cell_child, t.cell_longest, local_edges, position, roots, weights, found)
    return found


@kernel
def _straight(vertices: Floats, points: Floats, x: Floats) -> None:
    dim = vertices.shape[1] - 1
    for axis in range(vertices.shape[2]):
        for k in range(len(vertices)):
            row, origin = min(k, len(points) - 1), vertices[k, 0, axis]
            p, q = vertices[k, 1, axis] - origin, vertices[k, 2, axis] - origin
            r = vertices[k, dim, axis] - origin if dim == 3 else 0.0
            for m in range(points.shape[1]):
                step = p * points[row, m, 0] + q * points[row, m, 1] + r * points[row, m, dim - 1]
                x[axis, k, m] = origin + step


@kernel
def _descend(
    child: Ints,
    longest: Bytes,
    edges: Ints,
    position: Ints,
    roots: Ints,
    weights: Floats,
    found: Ints,
) -> None:
    for k in range(len(roots)):
        cell = roots[k]
        while position[cell] < 0:
            ends = edges[longest[cell], 0], edges[longest[cell], 1]
            half = 0 if weights[k, ends[0]] >= weights[k, ends[1]] else 1
            weights[k, ends[half]] -= weights[k, ends[1 - half]]
            weights[k, ends[1 - half]] *= 2
            cell = child[cell] + half
        found[k] = position[cell]
