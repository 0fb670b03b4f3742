"""Checks that simplices form a conforming mesh.

Every tolerance is relative: to the cells nearby, or to the round-off of the coordinates.
"""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_multimesh.common.arrays import Array, Floats, Longs
from dolfinx_multimesh.common.rows import facets_of, number_rows

ROUND_OFF = 4 * np.finfo(np.float64).eps
"""The relative error of a coordinate that was computed and then printed with 16 digits."""

# A cell is flat if moving its vertices by this part of its extent could make it so.
_FLAT = 1e-12
# A point touches a cell if it is nearer than this part of the least height of its own cells.
_TOUCH = 1e-4
# The most slits that meet in a node, and so the most nodes at one place.
_BANKS = 8
# Pairs of a point and a cell that are tested at a time, to bound the memory.
_BATCH = 200_000
_UNJOINED = "parts are not joined, with duplicated nodes"
_REMESH = "Merge the parts of the geometry and mesh it as one, so that cells meet in whole facets"


class _Fault(NamedTuple):
    cause: str
    point: Array


def check_conforming(points: Floats, cells: Longs, *, slits: bool = False) -> None:
    """Refuse flat cells, overlapping cells, and hanging or duplicated nodes.

    Args:
        points: Coordinates, shape (nodes, dim).
        cells: Distinct simplices in either orientation, shape (cells, dim + 1).
        slits: Whether duplicated nodes are meant. The mesh must then conform once they are joined.

    Raises:
        ValueError: With the cause, a place where it occurs, and a remedy.
    """
    cells = np.sort(cells, axis=1)
    orientations, heights = _measure(points[cells])
    if len(points) == cells.size and len(cells) > 2 and len(_twins(points, cells, heights)):
        raise ValueError(
            "each cell has duplicated nodes of its own, as in the output of a discontinuous "
            "function; save the mesh itself, or join them with ParaView's Clean to Grid"
        )
    causes, remedy = [], _REMESH
    if not slits and (fault := _first_fault(points, cells, orientations, heights)):
        causes.append(fault)
    # Slits are a remedy only if the mesh conforms once their banks are joined.
    if slits or (causes and causes[0].cause == _UNJOINED):
        pairs = _twins(points, cells, heights)
        graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
        joined = connected_components(graph, directed=False)[1]
        points, cells = points[np.unique(joined, return_index=True)[1]], np.sort(joined[cells])
        if fault := _first_fault(points, cells, *_measure(points[cells])):
            causes.append(fault)
        else:
            remedy = "Join them, or give slits=True (--slits) if the domain has a slit there"
    if causes:
        listed = ", and besides ".join(dict.fromkeys(f"{c} at {_place(x)}" for c, x in causes))
        raise ValueError(f"it is not conforming: {listed}. {remedy}")


def _first_fault(
    points: Floats, cells: Longs, orientations: Array, heights: Array
) -> _Fault | None:
    """Find a place where cells, with sorted vertices, meet in other than a common entity."""
    facets = facets_of(cells)
    labels = number_rows(facets).numbers
    sharing = np.bincount(labels)[labels]
    # With sorted vertices, this sign tells on which side of the facet the cell lies.
    sides = np.outer(orientations, (-1) ** np.arange(cells.shape[1])).ravel()
    folded = (sharing == 2) & (np.bincount(labels, sides)[labels] != 0)
    for wrong, cause in (
        (sharing > 2, "more than two cells share the facet"),
        (folded, "two cells overlap, on the same side of their common facet"),
    ):
        if wrong.any():
            return _Fault(cause, points[facets[wrong.argmax()]].mean(axis=0))
    outer = np.flatnonzero(sharing == 1)
    return _boundary_fault(points, cells, heights, facets[outer], outer // cells.shape[1])


def _node_heights(count: int, cells: Longs, heights: Array) -> Floats:
    """Give each node the least height of its cells."""
    least = np.full(count, np.inf)
    np.minimum.at(least, cells, heights[:, None])
    return least


def _twins(points: Floats, cells: Longs, heights: Array) -> Longs:
    """Return pairs of nodes at one place, shape (n, 2), enough to connect all at that place."""
    reach = _TOUCH * _node_heights(len(points), cells, heights)
    reach += ROUND_OFF * np.abs(points).max(axis=1)
    distances, others = KDTree(points).query(points, k=min(_BANKS, len(points)))
    own = np.arange(len(points))[:, None]
    node, rank = np.nonzero((distances <= np.minimum(reach[own], reach[others])) & (others != own))
    return np.column_stack([node, others[node, rank]])


def _place(point: Array) -> str:
    return "(" + ", ".join(f"{coordinate:.10g}" for coordinate in point) + ")"


def _normals(corners: Array) -> tuple[Array, Array]:
    """Give determinants, shape (n,), and barycentric gradients times them, shape (n, k, dim)."""
    edges = corners[:, 1:] - corners[:, :1]
    if corners.shape[2] == 2:
        normals = edges[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    else:
        normals = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
    normals = np.concatenate([-normals.sum(axis=1, keepdims=True), normals], axis=1)
    return np.linalg.det(edges), normals


def _measure(corners: Array) -> tuple[Array, Array]:
    """Give each cell's orientation and least height, and refuse cells of zero volume."""
    determinants, normals = _normals(corners)
    slack = ROUND_OFF * np.abs(corners).max(axis=1) + _FLAT * np.ptp(corners, axis=1)
    flat = ~(np.abs(determinants) > np.einsum("nkd,nd->n", np.abs(normals), slack))
    if flat.any():
        place = _place(corners[flat.argmax()].mean(axis=0))
        raise ValueError(f"it has {flat.sum()} cell(s) of zero volume, the first at {place}")
    return np.sign(determinants), np.abs(determinants) / np.linalg.norm(normals, axis=2).max(axis=1)


def _boundary_fault(
    points: Array, cells: Array, heights: Array, facets: Array, owners: Array
) -> _Fault | None:
    """Find where the facets with one cell, `owners`, touch a cell that they do not belong to.

    Their nodes are probed, and their midpoints too, since two sides of a face can have the same
    nodes and different diagonals.
    """
    nodes = np.unique(facets)
    reach = _TOUCH * _node_heights(len(points), cells, heights)[nodes]
    for probe, cell in _nearby(points[nodes], points, cells):
        foreign = (cells[cell] != nodes[probe, None]).all(axis=1)
        probe, cell = probe[foreign], cell[foreign]
        hits, weights = _touching(points[nodes[probe]], reach[probe], points[cells[cell]])
        if len(hits):
            # The number of vertices that carry weight tells what part of the cell was hit.
            support = (weights > _TOUCH).sum(axis=1)
            if support.max() == cells.shape[1]:
                first, cause = support.argmax(), "cells overlap, with a node inside another cell"
            elif support.min() == 1:
                first, cause = support.argmin(), _UNJOINED
            else:
                first, cause = support.argmin(), "there is a hanging node"
            return _Fault(cause, points[nodes[probe[hits[first]]]])

    midpoints = points[facets].mean(axis=1)
    reach = _TOUCH * heights[owners]
    for probe, cell in _nearby(midpoints, points, cells):
        foreign = cell != owners[probe]
        probe, cell = probe[foreign], cell[foreign]
        hits, _ = _touching(midpoints[probe], reach[probe], points[cells[cell]])
        if len(hits):
            cause = "cells overlap, or meet in facets that do not match,"
            return _Fault(cause, midpoints[probe[hits[0]]])
    return None


def _nearby(probes: Array, points: Array, cells: Array) -> Iterator[tuple[Array, Array]]:
    """Yield batches of index pairs (probe, cell), among them all where the two touch."""
    # Scaling each axis keeps the balls around the cells of a thin domain from holding too much.
    origin, extent = points.min(axis=0), np.ptp(points, axis=0)
    tree = KDTree((probes - origin) / extent)
    corners = ((points - origin) / extent)[cells]
    centres = corners.mean(axis=1)
    corners -= centres[:, None]
    radii = 1.01 * np.sqrt(np.einsum("nkd,nkd->nk", corners, corners).max(axis=1))
    counts = tree.query_ball_point(centres, radii, return_length=True)
    near = np.flatnonzero(counts)
    for batch in np.split(near, np.flatnonzero(np.diff(np.cumsum(counts[near]) // _BATCH)) + 1):
        found = tree.query_ball_point(centres[batch], radii[batch], return_sorted=False)
        yield np.fromiter(chain.from_iterable(found), np.int64), np.repeat(batch, counts[batch])


def _touching(probes: Array, reach: Array, corners: Array) -> tuple[Array, Array]:
    """Find the probes within `reach` of their cell, and their barycentric coordinates there."""
    noise = ROUND_OFF * np.abs(probes)
    offsets = corners - probes[:, None]
    margin = reach[:, None] + noise
    boxed = np.flatnonzero(((offsets.min(1) <= margin) & (offsets.max(1) >= -margin)).all(axis=1))
    corners, offsets, noise, reach = corners[boxed], offsets[boxed], noise[boxed], reach[boxed]

    determinants, normals = _normals(corners)
    gradients = normals / determinants[:, None, None]
    # Elimination keeps the digits that the gradients would lose on a needle-shaped cell.
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    weights = np.linalg.solve(edges, -offsets[:, 0, :, None])[..., 0]
    weights = np.column_stack([1 - weights.sum(axis=1), weights])
    inside = (weights >= -np.einsum("nkd,nd->nk", np.abs(gradients), noise)).all(axis=1)
    # Distance is measured to a point of the cell: a thin cell's planes stay close beyond its tip.
    clipped = weights.clip(min=0)
    gaps = np.einsum("nk,nkd->nd", clipped / clipped.sum(axis=1, keepdims=True), offsets)
    close = (np.linalg.norm(gaps, axis=1) <= reach) & (weights.min(axis=1) >= -_TOUCH)
    return boxed[inside | close], weights[inside | close]
