"""Which of a rank's cells holds each of many points, and where. Nothing here is collective."""

from dataclasses import dataclass
from functools import cache, cached_property, partial

import basix
import numpy as np
from dolfinx import geometry

from dolfinx_multimesh.common.arrays import Floats, Ints, Longs
from dolfinx_multimesh.common.small import inverses
from dolfinx_multimesh.spectral.fields.cells import Cells

# A point may lie this share of a cell's size outside it. Points of a curved surface lie further
# from the cells that stand for it.
SLACK, SLACK_ON_SURFACES = 1e-6, 0.2
# A curved cell leaves the box of its nodes by less than this share of its size.
_BULGE = 0.25
_INSIDE = 1e-10
_STEPS, _SWEEPS = 30, 50
# So many points are handled at a time, since each has several candidates.
_BLOCK = 2**12


@dataclass(frozen=True)
class Places:
    """For each point: its distance from a cell, or infinity, that cell, and the reference point."""

    distances: Floats
    cells: Ints
    references: Floats


class Locator:
    """DOLFINx's tree of boxes proposes cells, and Newton's method inverts their maps.

    DOLFINx's own test takes a cell for the hull of its nodes, which is wrong for a curved one.
    """

    def __init__(self, cells: Cells) -> None:
        self._cells, mesh = cells, cells.mesh
        kind, dim = mesh.basix_cell(), mesh.topology.dim
        self._bulge = _BULGE * (cells.nodes.shape != cells.vertices.shape)
        owned = np.arange(len(cells.nodes), dtype=np.int32)
        self._tree = cache(partial(geometry.bb_tree, mesh, dim, entities=owned))
        # The reference cell is where normals @ X <= offsets.
        corners = np.asarray(basix.geometry(kind))
        self._centre = corners.mean(axis=0)
        outward = basix.cell.facet_outward_normals(kind) if dim > 1 else [[-1.0], [1.0]]
        self._normals = np.asarray(outward)
        self._offsets = (self._normals @ corners.T).max(axis=1)

    @cached_property
    def _sizes(self) -> Floats:
        return self._cells.diameters(np.eye(self._cells.x.shape[1]))

    def box(self) -> tuple[Floats, Floats]:
        """Return the lowest and the highest corner of a box around the cells."""
        x, margin = self._cells.x, (SLACK + self._bulge) * self._sizes.max(initial=0)
        return x.min(axis=0, initial=np.inf) - margin, x.max(axis=0, initial=-np.inf) + margin

    def find(self, points: Floats, slack: float) -> Places:
        """Return the nearest cell for each row, of those within `slack` times their size."""
        count = len(points)
        found = Places(
            np.full(count, np.inf), np.zeros(count, np.int32), np.tile(self._centre, (count, 1))
        )
        rows, largest = np.arange(count if len(self._sizes) else 0), self._sizes.max(initial=0)
        # Most points lie inside a cell and its box. Only the others need the wide, exact search.
        for margin, sweeps in (SLACK, 0), (slack + self._bulge, _SWEEPS):
            for start in range(0, len(rows), _BLOCK):
                tree = self._tree(padding=margin * largest)
                self._search(tree, points, rows[start : start + _BLOCK], slack, sweeps, found)
            rows = rows[found.distances[rows] > _INSIDE * self._sizes[found.cells[rows]]]
        return found

    def nearest(self, cells: Ints, points: Floats, sweeps: int = 0) -> Places:
        """Return a place in each point's own cell: with enough `sweeps`, the nearest one."""
        nodes = self._cells.x[self._cells.nodes[cells]]
        # In units of the cell, so that neither its size nor its position costs digits.
        nodes = (nodes - points[:, None]) / self._sizes[cells, None, None]
        references, rows = np.tile(self._centre, (len(cells), 1)), np.arange(len(cells))
        affine = nodes.shape[1] == len(self._centre) + 1
        for _ in range(1 if affine else _STEPS):
            mapped = self._cells.basis(references[rows], 1).swapaxes(0, 1) @ nodes[rows]
            with np.errstate(all="ignore"):  # The map may be singular at a corner.
                gradients = np.nan_to_num(_gradients(mapped[:, 1:]), posinf=0, neginf=0)
                goal = references[rows] - (mapped[:, :1] @ gradients)[:, 0]
                goal = np.nan_to_num(self._confined(goal, gradients, sweeps))
            moving = np.abs(goal - references[rows]).max(axis=1) > _INSIDE
            references[rows] = goal
            if not len(rows := rows[moving]):
                break
        misses = np.einsum("pn,png->pg", self._cells.basis(references, 0)[0], nodes)
        return Places(np.linalg.norm(misses, axis=1) * self._sizes[cells], cells, references)

    def _search(
        self,
        tree: geometry.BoundingBoxTree,
        points: Floats,
        rows: Longs,
        slack: float,
        sweeps: int,
        found: Places,
    ) -> None:
        """Write into `found` the best of the cells that the tree proposes for these rows."""
        padded = np.pad(points[rows], [(0, 0), (0, 3 - points.shape[1])])
        boxes = geometry.compute_collisions_points(tree, padded)
        rows, cells = np.repeat(rows, np.diff(boxes.offsets)), boxes.array
        gaps = np.linalg.norm(self._cells.x[self._cells.nodes[cells, 0]] - points[rows], axis=1)
        near = gaps < (1 + _BULGE + slack) * self._sizes[cells]
        if not near.any():
            return
        rows, tried = rows[near], self.nearest(cells[near], points[rows[near]], sweeps)
        best = np.flatnonzero(tried.distances <= slack * self._sizes[tried.cells])
        best = best[tried.distances[best].argsort(kind="stable")]
        best = best[np.unique(rows[best], return_index=True)[1]]
        best = best[tried.distances[best] < found.distances[rows[best]]]
        found.distances[rows[best]], found.cells[rows[best]] = (
            tried.distances[best],
            tried.cells[best],
        )
        found.references[rows[best]] = tried.references[best]

    def _confined(self, x: Floats, gradients: Floats, sweeps: int) -> Floats:
        """Return points of the reference cell near x.

        Hildreth's sweeps over the facets tend to the nearest point in the cell's metric. What they
        leave outside is drawn towards the centre.
        """
        pushes = np.zeros((len(self._normals), len(x)))
        for _ in range(sweeps):
            before = pushes.copy()
            for push, normal, offset in zip(pushes, self._normals, self._offsets, strict=True):
                along = np.einsum("pg,pgt->pt", gradients @ normal, gradients)
                step = np.fmax((x @ normal - offset) / (along @ normal), -push)
                x = x - step[:, None] * along
                push += step
            if np.allclose(pushes, before, rtol=_INSIDE, atol=0):
                break
        depths = self._offsets - self._normals @ self._centre
        reach = ((x - self._centre) @ self._normals.T / depths).max(axis=1, initial=1)
        return self._centre + (x - self._centre) / reach[:, None]


def _gradients(tangents: Floats) -> Floats:
    """Return those of the reference coordinates, as (points, g, t), for tangents (points, t, g)."""
    if tangents.shape[1] == tangents.shape[2]:  # The metric would square a thin cell's condition.
        return inverses(tangents)
    return tangents.swapaxes(1, 2) @ inverses(tangents @ tangents.swapaxes(1, 2))
