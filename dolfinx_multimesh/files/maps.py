"""Cells of one kind with their maps, and which of them a point touches."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import basix
import numpy as np
from basix import CellType
from scipy.spatial import KDTree

from dolfinx_multimesh.common.arrays import Array, Floats, Longs
from dolfinx_multimesh.common.cells import basis, nodes_of

ROUND_OFF = 4 * np.finfo(np.float64).eps
"""The relative error of a coordinate that was computed and then printed with 16 digits."""

TOUCH = 1e-4
"""A point touches a cell if it is nearer than this part of the least height of its own cells."""

# Nodes of cells that are tested against points at a time, to bound the memory.
_BATCH = 800_000
# How far a curved cell may reach beyond its nodes, relative to their extent. A parabola through
# three equispaced values leaves their range by an eighth of it.
_BULGE = 0.25
# Newton's method needs some five steps, and at a quarter-point vertex gains one bit with each.
_STEPS = 20


@dataclass(frozen=True)
class Cells:
    """Cells that are the images of one reference cell under Lagrange maps.

    Attributes:
        kind: The reference cell.
        degree: The degree of the maps.
        points: Coordinates, shape (nodes, gdim).
        nodes: Rows of `points` at the equispaced nodes in Basix's order, shape (cells, k).
    """

    kind: CellType
    degree: int
    points: Floats
    nodes: Longs

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return len(basix.topology(self.kind)) - 1

    @property
    def is_surface(self) -> bool:
        """Whether the cells have fewer dimensions than the space."""
        return self.dim < self.points.shape[1]

    @property
    def vertices(self) -> Longs:
        """The nodes at the corners, shape (cells, corners)."""
        return self.nodes[:, : len(nodes_of(self.kind, 1))]

    @property
    def local_facets(self) -> Longs:
        """The corners of each facet of the reference cell, shape (facets of a cell, corners)."""
        return np.array(basix.topology(self.kind)[-2])

    def facets(self) -> Longs:
        """List the vertices of each facet of each cell, cell by cell."""
        return self.nodes[:, self.local_facets].reshape(-1, self.local_facets.shape[1])

    def tangents(self, reference: Floats) -> Floats:
        """Return the columns of J at one reference point, shape (cells, dim, gdim)."""
        x = self.points[self.nodes]
        return basis(self.kind, self.degree, reference[None], 1)[1:, 0] @ (x - x[:, :1])


def scaled_gradients(edges: Array) -> tuple[Array, Array]:
    """Give determinants, shape (n,), and barycentric gradients times them, shape (n, k, gdim).

    `edges` lead from the first vertex of each simplex to the others, shape (n, dim, gdim).
    """
    if edges.shape[1] < edges.shape[2]:
        up = np.cross(edges[:, 0], edges[:, 1])
        determinants = np.linalg.norm(up, axis=1)
        normals = np.cross(edges[:, ::-1], (up / determinants[:, None])[:, None]) * [[1], [-1]]
    elif edges.shape[2] == 2:
        determinants, normals = np.linalg.det(edges), edges[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    else:
        determinants = np.linalg.det(edges)
        normals = np.cross(edges[:, [1, 2, 0]], edges[:, [2, 0, 1]])
    return determinants, np.concatenate([-normals.sum(axis=1, keepdims=True), normals], axis=1)


def nearby(probes: Array, cells: Cells) -> Iterator[tuple[Array, Array]]:
    """Yield batches of index pairs (probe, cell), among them all where the two touch."""
    # Scaling each axis keeps the balls around the cells of a thin domain from holding too much.
    origin, extent = cells.points.min(axis=0), np.ptp(cells.points, axis=0)
    extent = np.where(cells.is_surface, extent.max(), extent)
    tree = KDTree((probes - origin) / extent)
    x = ((cells.points - origin) / extent)[cells.nodes]
    centres = x.mean(axis=1)
    x -= centres[:, None]
    radii = np.sqrt(np.einsum("nkd,nkd->nk", x, x).max(axis=1))
    radii *= 1.01 + _BULGE * (cells.degree > 1)
    counts = tree.query_ball_point(centres, radii, return_length=True)
    near = np.flatnonzero(counts)
    batches = np.cumsum(counts[near]) * x.shape[1] // _BATCH
    for batch in np.split(near, np.flatnonzero(np.diff(batches)) + 1):
        found = tree.query_ball_point(centres[batch], radii[batch], return_sorted=False)
        yield np.fromiter(chain.from_iterable(found), np.int64), np.repeat(batch, counts[batch])


def touching(probes: Array, reach: Array, cells: Cells, rows: Array) -> tuple[Array, Array]:
    """Find the probes within `reach` of their cell, which is the one in `rows`.

    Returns:
        Their positions in `probes`, and on how many facets of the cell each lies.
    """
    x = cells.points[cells.nodes[rows]]
    noise, offsets = ROUND_OFF * np.abs(probes), x - probes[:, None]
    low, high = offsets.min(axis=1), offsets.max(axis=1)
    margin = reach[:, None] + noise
    if cells.degree > 1:
        margin += _BULGE * (high - low).max(axis=1, keepdims=True)
    boxed = np.flatnonzero(((low <= margin) & (high >= -margin)).all(axis=1))
    x, offsets, noise, reach = x[boxed], offsets[boxed], noise[boxed], reach[boxed]

    if x.shape[1] == cells.dim + 1 and not cells.is_surface:
        edges = x[:, 1:] - x[:, :1]
        determinants, normals = scaled_gradients(edges)
        gradients = normals / determinants[:, None, None]
        # Elimination keeps the digits that the gradients would lose on a needle-shaped cell.
        reference = np.linalg.solve(edges.transpose(0, 2, 1), -offsets[:, 0, :, None])[..., 0]
        slack = np.einsum("nkd,nd->nk", np.abs(gradients), noise)
        inside = (_depths(cells, reference) >= -slack).all(axis=1)
    else:
        reference, inside = _invert(cells, offsets), np.zeros(len(x), bool)
        reach = reach + np.linalg.norm(noise, axis=1)
    # Distance is measured to a point of the cell: a thin cell's planes stay close beyond its tip.
    weights = basis(cells.kind, cells.degree, _clipped(cells, reference))[0]
    gaps, depths = np.einsum("nk,nkd->nd", weights, offsets), _depths(cells, reference)
    hit = inside | ((np.linalg.norm(gaps, axis=1) <= reach) & (depths.min(axis=1) >= -TOUCH))
    return boxed[hit], (depths[hit] <= TOUCH).sum(axis=1)


def _depths(cells: Cells, reference: Floats) -> Floats:
    """Give how far reference points are within each facet, shape (n, facets of a cell)."""
    simplex = len(cells.local_facets) == cells.dim + 1
    return np.column_stack([1 - (reference.sum(axis=1) if simplex else reference), reference])


def _clipped(cells: Cells, reference: Floats) -> Floats:
    """Move reference points into the reference cell."""
    depths = _depths(cells, reference).clip(min=0)
    if depths.shape[1] == cells.dim + 1:
        return depths[:, 1:] / depths.sum(axis=1, keepdims=True)
    return reference.clip(0, 1)


def _invert(cells: Cells, offsets: Floats) -> Floats:
    """Find where maps with these nodal values are zero, by Newton steps from within the cell."""
    within = np.tile(nodes_of(cells.kind, 1).mean(axis=0), (len(offsets), 1))
    reference, moving = within.copy(), np.arange(len(offsets))
    for _ in range(_STEPS):
        table = basis(cells.kind, cells.degree, within[moving], 1)
        values = table.transpose(1, 0, 2) @ offsets[moving]
        determinants, normals = scaled_gradients(values[:, 1:])
        step = np.einsum("nkd,nd->nk", normals[:, 1:], values[:, 0]) / determinants[:, None]
        before = within[moving]
        reference[moving] = before - np.nan_to_num(step, posinf=0, neginf=0)
        within[moving] = _clipped(cells, reference[moving])
        moving = moving[np.abs(within[moving] - before).max(axis=1) > TOUCH / 10]
        if not len(moving):
            break
    return reference
