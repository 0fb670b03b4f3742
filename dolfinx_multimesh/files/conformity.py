"""Checks that cells form a conforming mesh.

Every tolerance is relative: to the cells nearby, or to the round-off of the coordinates.
"""

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from dolfinx_multimesh.common.arrays import Array, Flags, Floats, Ints, Longs
from dolfinx_multimesh.common.cells import basis, nodes_of, place
from dolfinx_multimesh.common.rows import number_rows
from dolfinx_multimesh.files.maps import ROUND_OFF, TOUCH, Cells, nearby, scaled_gradients, touching

# A cell is flat if moving its vertices by this part of its extent could make it so.
_FLAT = 1e-12
# The most slits that meet in a node, and so the most nodes at one place.
_BANKS = 8
_UNJOINED = "parts are not joined, with duplicated nodes"
_BRANCHES = "the surface branches, since three or more cells share the edge"
_REMESH = "Merge the parts of the geometry and mesh it as one, so that cells meet in whole facets"


class _Fault(NamedTuple):
    cause: str
    point: Array


def check_conforming(cells: Cells, *, slits: bool = False) -> None:
    """Refuse flat cells, overlapping cells, hanging or duplicated nodes, and branching surfaces.

    Args:
        cells: Distinct cells in either orientation, none of them tangled.
        slits: Whether duplicated nodes are meant. The mesh must then conform once they are joined.

    Raises:
        ValueError: With the cause, a place where it occurs, and a remedy.
    """
    points, nodes = cells.points, cells.nodes
    orientations, heights = _measure(cells)
    if len(points) == nodes.size and len(nodes) > 2 and len(_twins(cells, heights)):
        raise ValueError(
            "each cell has duplicated nodes of its own, as in the output of a discontinuous "
            "function; save the mesh itself, or join them with ParaView's Clean to Grid"
        )
    causes, remedy = [], _REMESH
    if not slits and (fault := _first_fault(cells, orientations, heights)):
        causes.append(fault)
    # Slits are a remedy only if the mesh conforms once their banks are joined.
    if slits or (causes and causes[0].cause == _UNJOINED):
        pairs = _twins(cells, heights)
        graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
        joined = connected_components(graph, directed=False)[1]
        first = np.unique(joined, return_index=True)[1]
        cells = replace(cells, points=points[first], nodes=joined[nodes])
        if fault := _first_fault(cells, *_measure(cells)):
            causes.append(fault)
        else:
            remedy = "Join them, or give slits=True (--slits) if the domain has a slit there"
    if causes:
        if causes[-1].cause == _BRANCHES:
            remedy = "Save each sheet as a mesh of its own, or for a solid save its volume too"
        listed = ", and besides ".join(dict.fromkeys(f"{c} at {place(x)}" for c, x in causes))
        raise ValueError(f"it is not conforming: {listed}. {remedy}")


def _first_fault(cells: Cells, orientations: Array, heights: Array) -> _Fault | None:
    """Find a place where cells meet in other than a common entity."""
    facets = cells.facets()
    labels = number_rows(facets).numbers
    sharing = np.bincount(labels)[labels]
    if cells.is_surface:
        crowded, same_side = _BRANCHES, _doubled_back(cells, labels)
    else:
        crowded = "more than two cells share the facet"
        same_side = np.bincount(labels, _sides(cells, facets, orientations))[labels] != 0
    for wrong, cause in (
        (sharing > 2, crowded),
        ((sharing == 2) & same_side, "two cells overlap, on the same side of their common facet"),
    ):
        if wrong.any():
            return _Fault(cause, _midpoints(cells, wrong.argmax(keepdims=True))[0])
    outer = np.flatnonzero(sharing == 1)
    return _boundary_fault(cells, heights, outer, np.unique(facets[outer])) if len(outer) else None


def _sides(cells: Cells, facets: Longs, orientations: Array) -> Floats:
    """Tell by a sign on which side of each of its facets a cell lies."""
    corners = nodes_of(cells.kind, 1)
    outward = np.linalg.det(corners[cells.local_facets[:, : cells.dim]] - corners.mean(axis=0))
    # Each of these changes when a facet is mirrored, and stays when it is turned.
    a, b, c, d = facets[:, 0], facets[:, 1], facets[:, -2], facets[:, -1]
    if facets.shape[1] == 4:
        sense = (a < d) ^ (b < c) ^ (np.minimum(a, d) < np.minimum(b, c))
    else:
        sense = (a < b) ^ (b < d) ^ (a < d) if facets.shape[1] == 3 else a < b
    sides = np.outer(orientations, np.sign(outward)).ravel()
    return np.where(sense, sides, -sides)


def _doubled_back(cells: Cells, labels: Ints) -> Flags:
    """Tell for each edge of a surface whether two cells leave its midpoint in one direction."""
    corners, directions = nodes_of(cells.kind, 1), []
    for start, end in corners[cells.local_facets]:
        tangents = cells.tangents((start + end) / 2)
        along, across = (end - start) @ tangents, (corners.mean(axis=0) - start) @ tangents
        inward = np.cross(np.cross(along, across), along)
        directions.append(inward / np.linalg.norm(inward, axis=1, keepdims=True))
    each = np.stack(directions, axis=1).reshape(-1, 3)
    mean = np.column_stack([np.bincount(labels, axis) for axis in each.T]) / 2
    return np.linalg.norm(each - mean[labels], axis=1) < TOUCH


def _midpoints(cells: Cells, facets: Longs) -> Floats:
    """Map the midpoints of facets, given as rows of `cells.facets()`."""
    middles = nodes_of(cells.kind, 1)[cells.local_facets].mean(axis=1)
    owners, local = np.divmod(facets, len(middles))
    x = cells.points[cells.nodes[owners]]
    weights = basis(cells.kind, cells.degree, middles)[0, local]
    return x[:, 0] + np.einsum("nk,nkd->nd", weights, x - x[:, :1])


def _node_heights(cells: Cells, heights: Array) -> Floats:
    """Give each node the least height of its cells."""
    least = np.full(len(cells.points), np.inf)
    np.minimum.at(least, cells.nodes, heights[:, None])
    return least


def _twins(cells: Cells, heights: Array) -> Longs:
    """Return pairs of nodes at one place, shape (n, 2), enough to connect all at that place."""
    points, reach = cells.points, TOUCH * _node_heights(cells, heights)
    reach += ROUND_OFF * np.abs(points).max(axis=1)
    distances, others = KDTree(points).query(points, k=min(_BANKS, len(points)))
    own = np.arange(len(points))[:, None]
    node, rank = np.nonzero((distances <= np.minimum(reach[own], reach[others])) & (others != own))
    return np.column_stack([node, others[node, rank]])


def _measure(cells: Cells) -> tuple[Array, Array]:
    """Give each cell's orientation and least height at its centre, and refuse zero volume."""
    corners = cells.points[cells.vertices]
    if cells.nodes.shape[1] == cells.dim + 1:
        edges = corners[:, 1:] - corners[:, :1]
    else:
        edges = cells.tangents(nodes_of(cells.kind, 1).mean(axis=0))
    determinants, normals = scaled_gradients(edges)
    # NumPy's own reductions are slow along a short axis.
    low, high = (reduce(bound, corners.swapaxes(0, 1)) for bound in (np.minimum, np.maximum))
    slack = ROUND_OFF * np.maximum(-low, high) + _FLAT * (high - low)
    flat = ~(np.abs(determinants) > np.einsum("nkd,nd->n", np.abs(normals), slack))
    if flat.any():
        where = place(corners[flat.argmax()].mean(axis=0))
        raise ValueError(f"it has {flat.sum()} cell(s) of zero volume, the first at {where}")
    return np.sign(determinants), np.abs(determinants) / np.linalg.norm(normals, axis=2).max(axis=1)


def _boundary_fault(cells: Cells, heights: Array, outer: Longs, nodes: Longs) -> _Fault | None:
    """Find where the facets with one cell, `outer`, touch a cell that they do not belong to.

    Their vertices, `nodes`, are probed, and their midpoints too, since two sides of a face can have
    the same vertices and different diagonals.
    """
    probes, reach = cells.points[nodes], TOUCH * _node_heights(cells, heights)[nodes]
    for probe, cell in nearby(probes, cells):
        foreign = (cells.vertices[cell] != nodes[probe, None]).all(axis=1)
        probe, cell = probe[foreign], cell[foreign]
        hits, facets = touching(probes[probe], reach[probe], cells, cell)
        if len(hits):
            if facets.min() == 0:
                first, cause = facets.argmin(), "cells overlap, with a node inside another cell"
            elif facets.max() >= cells.dim:
                first, cause = facets.argmax(), _UNJOINED
            else:
                first, cause = facets.argmax(), "there is a hanging node"
            return _Fault(cause, probes[probe[hits[first]]])

    owners = outer // len(cells.local_facets)
    probes, reach = _midpoints(cells, outer), TOUCH * heights[owners]
    for probe, cell in nearby(probes, cells):
        foreign = cell != owners[probe]
        probe, cell = probe[foreign], cell[foreign]
        hits, _ = touching(probes[probe], reach[probe], cells, cell)
        if len(hits):
            cause = "cells overlap, or meet in facets that do not match,"
            return _Fault(cause, probes[probe[hits[0]]])
    return None
