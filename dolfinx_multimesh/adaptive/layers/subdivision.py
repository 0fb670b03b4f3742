"""A mesh that refines the user's, made of slabs that get thinner towards a set of its entities.

A *complex* is a set of entities of the user's mesh with all their sub-entities: the wall, say,
or its corners. The vertices on it are *outer*, and the others *inner*.

Each vertex of each cell has a *mask*, whose bits are the vertices of the user's cell that it is a
mix of. The masks of an entity's vertices, joined, name the user's entity that it lies in. So all is
decided by ancestry, and nothing by coordinates, of which thin slabs leave few digits.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import permutations

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import Forest, Origins, number_entities
from dolfinx_multimesh.adaptive.geometry.entities import closure, entity_table
from dolfinx_multimesh.common.arrays import Array, Flags, Floats, Ints, Longs

# For edges from outer to inner vertices, the (edges, cuts) falling fractions of their lengths.
Fractions = Callable[[Longs, Longs], Floats]


@dataclass(frozen=True, eq=False)
class Subdivision:
    """A conforming mesh whose first vertices are the user's.

    Attributes:
        points: The vertices, of shape (vertices, coordinates).
        cells: The vertices of each cell.
        parents: The user's cell that each cell lies in.
        masks: The mask of each vertex of each cell.
        feet: For each vertex, the outer one that the last `slice` put it above, or else itself.
    """

    points: Floats
    cells: Ints
    parents: Ints
    masks: Ints
    feet: Ints

    @classmethod
    def of(cls, coarse: Forest) -> "Subdivision":
        """Return the user's mesh itself."""
        cells, points = coarse.tables.cell_vertices, coarse.tables.vertex_point
        masks = np.broadcast_to(1 << np.arange(coarse.dim + 1, dtype=np.int32), cells.shape)
        return cls(points, cells, coarse.roots, masks, np.arange(len(points), dtype=np.int32))

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return self.cells.shape[1] - 1

    def names(self, table: Array, entity_dim: int) -> Array:
        """Look up each entity of each cell in a (user's cells, masks) table."""
        local = reference.entities(self.dim, entity_dim)
        return table[self.parents[:, None], np.bitwise_or.reduce(self.masks[:, local], axis=2)]

    def separate(self, inside: Flags) -> "Subdivision":
        """Split each entity whose vertices are all outer, but which is not in the complex."""
        mesh = self
        for entity_dim in range(1, self.dim + 1):
            mesh = mesh._split_at_centres(inside, entity_dim)
        return mesh

    def slice(self, inside: Flags, fractions: Fractions) -> "Subdivision":
        """Cut the cells at the complex, as `closure` returns it, into slabs.

        For the cuts through a cell to be plane, the `fractions` must come from one kind of vertex.
        The other kind may only move a cut to the end of an edge, where it makes no slab.
        """
        outer = inside[self.parents[:, None], self.masks]
        touched = outer.any(axis=1) & ~outer.all(axis=1)
        # Outer vertices first, and each kind in its global order, so that neighbours agree.
        size, rows = len(self.points), np.flatnonzero(touched)
        order = np.argsort(self.cells[rows] + size * ~outer[rows], axis=1)
        cells, masks = (
            np.take_along_axis(x[rows], order, axis=1) for x in (self.cells, self.masks)
        )
        counts = outer[rows].sum(axis=1)

        def spokes(some: Ints, count: int) -> Ints:
            return some[:, :count, None].astype(np.int64) * size + some[:, None, count:]

        groups = {int(count): counts == count for count in np.unique(counts)}
        keys = [spokes(cells[group], count).ravel() for count, group in groups.items()]
        edges = np.unique(np.concatenate([np.empty(0, np.int64), *keys]))
        foot, head = np.divmod(edges, size)
        t = np.pad(fractions(foot, head), [(0, 0), (1, 1)], constant_values=[(0, 0), (1, 0)])
        edge, level = np.nonzero((t > 0) & (t < 1))
        start, end = self.points[foot[edge]], self.points[head[edge]]
        points = start + t[edge, level, None] * (end - start)
        # The vertices along each edge, from the inner one down to the outer one. Both may repeat.
        ladder = np.where(t > 0, head[:, None], foot[:, None])
        ladder[edge, level] = size + np.arange(len(edge))

        parts = [(self.cells[~touched], self.parents[~touched], self.masks[~touched])]
        for count, group in groups.items():
            lattice = ladder[np.searchsorted(edges, spokes(cells[group], count))]
            below, above = masks[group][:, :count, None, None], masks[group][:, None, count:, None]
            mixed = np.where(lattice == lattice[..., -1:], below, below | above)
            mixed = np.where(lattice == lattice[..., :1], above, mixed)
            b, i, j = _slab_simplices(count, cells.shape[1] - count, t.shape[1] - 1)
            simplices = lattice[:, b, i, j]
            proper = (np.diff(np.sort(simplices, axis=2), axis=2) > 0).all(axis=2)
            parents = self.parents[rows[group]][np.nonzero(proper)[0]]
            parts.append((simplices[proper], parents, mixed[:, b, i, j][proper]))
        return _joined(np.vstack([self.points, points]), parts, np.r_[np.arange(size), foot[edge]])

    def cells_per_cut(self, inside: Flags) -> int:
        """Return how many cells each cut of `slice` adds."""
        counts = np.bincount(inside[self.parents[:, None], self.masks].sum(axis=1), None, 5)
        sizes = [_slab_simplices(k, self.dim + 1 - k, 1).shape[1] for k in range(1, self.dim + 1)]
        return int(counts[1 : self.dim + 1] @ sizes)

    def plant(self, coarse: Forest, interfaces: Flags | None = None) -> Forest:
        """Return a forest on this mesh, whose origins are the entities of the user's.

        `interfaces` are the user's inner facets that the last `slice` went towards.
        """
        on_interfaces = np.zeros(len(self.points), bool)
        if interfaces is not None and interfaces.any():
            outer = closure(coarse, self.dim - 1, interfaces)[self.parents[:, None], self.masks]
            on_interfaces[self.cells[outer]] = True
        edges, faces = (
            self.names(entity_table(coarse, k), k) if k < coarse.dim else self.cells[:, :0]
            for k in (1, 2)
        )
        return Forest(
            self.points,
            self.cells,
            coarse.chart,
            Origins(
                coarse.tables.cell_vertices, self.parents, edges, faces, self.feet, on_interfaces
            ),
        )

    def _split_at_centres(self, inside: Flags, entity_dim: int) -> "Subdivision":
        """Split the entities of one dimension. Each cell takes its own in their global order."""
        local = reference.entities(self.dim, entity_dim)

        def doomed(mesh: Subdivision) -> Flags:
            outer = inside[mesh.parents[:, None], mesh.masks]
            return outer[:, local].all(axis=2) & ~mesh.names(inside, entity_dim)

        mesh, first = self, np.flatnonzero(doomed(self).any(axis=1))
        if len(first) == 0:
            return self
        entities, numbers = number_entities(self.cells[first], entity_dim)
        chosen = np.unique(numbers[doomed(self)[first]])
        points = np.vstack([self.points, self.points[entities[chosen]].mean(axis=1)])
        # The centre of each entity of each cell. The pieces of a cell inherit those that they keep.
        none = len(points)
        centres = np.full((len(self.cells), len(local)), none)
        centres[first] = len(self.points) + np.searchsorted(chosen, numbers)
        while (pending := doomed(mesh)).any():
            busy = pending.any(axis=1)
            which = np.where(pending, centres, none)[busy].argmin(axis=1)
            rows, places = np.flatnonzero(busy), local[which]
            mask = np.bitwise_or.reduce(mesh.masks[rows[:, None], places], axis=1)
            source = np.r_[np.flatnonzero(~busy), rows.repeat(entity_dim + 1)]
            cells, masks = mesh.cells[source], mesh.masks[source]
            moved = np.arange(np.count_nonzero(~busy), len(source)), places.ravel()
            cells[moved] = centres[rows, which].repeat(entity_dim + 1)
            masks[moved] = mask.repeat(entity_dim + 1)
            feet = np.arange(none, dtype=np.int32)
            mesh = Subdivision(points, cells, mesh.parents[source], masks, feet)
            centres = centres[source]
        return _joined(points, [(mesh.cells, mesh.parents, mesh.masks)], mesh.feet)


@cache
def _slab_simplices(outer: int, inner: int, slabs: int) -> Ints:
    """Return the (3, simplices, dim + 1) lattice points of the simplices of a cell's slabs.

    A slab is the product of three simplices: the outer vertices, the inner ones, and an interval.
    The monotone paths through that lattice triangulate it.
    """
    moves = sorted(set(permutations([0] * (outer - 1) + [1] * (inner - 1) + [2])))
    paths = np.pad(np.eye(3, dtype=np.int32)[np.array(moves)], [(0, 0), (1, 0), (0, 0)]).cumsum(
        axis=1
    )
    stacked = paths + np.arange(slabs)[:, None, None, None] * np.array([0, 0, 1])
    return np.moveaxis(stacked.reshape(-1, outer + inner, 3), 2, 0).astype(np.int32)


def _joined(points: Floats, parts: list[tuple[Ints, Ints, Ints]], feet: Ints) -> Subdivision:
    """Return the mesh of (cells, parents, masks) parts, in the order of the user's cells."""
    cells, parents, masks = (np.concatenate(x).astype(np.int32) for x in zip(*parts, strict=True))
    order = np.argsort(parents, kind="stable")
    return Subdivision(points, cells[order], parents[order], masks[order], feet.astype(np.int32))
