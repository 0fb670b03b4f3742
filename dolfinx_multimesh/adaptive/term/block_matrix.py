"""Symmetric matrices of a high degree, stored as one dense block of rows for each entity.

The unknowns of a vertex, an edge, a face or a cell's inside are consecutive, and are coupled to the
same others. So their rows share one list of columns, of which only those up to the diagonal block
are kept. A sweep then reads a third of the bytes of CSR, and all its inner loops are dense.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.common.arrays import Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel


class Layout(NamedTuple):
    """Where the blocks lie. Each array but `columns` has one entry more than there are blocks.

    Attributes:
        rows: The first unknown of each block.
        first: Where its list starts in `columns`.
        columns: The earlier unknowns that it is coupled to, in no order.
        entries: Where its entries start. Each row has those columns, and then the block's own.
        squares: Where it starts in an array that holds only the diagonal blocks.
    """

    rows: Longs
    first: Longs
    columns: Ints
    entries: Longs
    squares: Longs


class BlockPattern:
    """The `layout` of a Lagrange space's matrices, and their assembly."""

    def __init__(self, dim: int, degree: int, dofs: Ints, size: int) -> None:
        """`dofs` are the (cells, n) unknowns, numbered as the cells first meet them."""
        by_entity = [x for kind in reference.lagrange(dim, degree).entity_dofs for x in kind if x]
        self._dofs, self._nodes = dofs, np.array([x[0] for x in by_entity] + [dofs.shape[1]])
        # An entity's least unknown names its block, or is -1 on the Dirichlet boundary.
        least = np.minimum.reduceat(dofs, self._nodes[:-1], axis=1)
        starts = np.zeros(size + 1, bool)
        starts[least], starts[size] = True, True
        rows = np.flatnonzero(starts)
        self._blocks = np.append(np.cumsum(starts[:-1]) - 1, -1)[least]
        order = np.argsort(self._blocks, axis=None, kind="stable")
        bounds = np.searchsorted(self._blocks.ravel()[order], np.arange(len(rows)))
        first, columns, self._places = _find_columns(dofs, rows, order, bounds, least.shape[1])
        heights = np.diff(rows)
        entries, squares = (
            np.r_[0, np.cumsum(heights * x)] for x in (np.diff(first) + heights, heights)
        )
        self.layout = Layout(rows, first, columns, entries, squares)

    def add_up(self, matrices: Iterable[tuple[slice, Floats]]) -> Floats:
        """Return the entries of the matrix with (cells, n, n) `matrices` on stretches of cells."""
        entries = np.zeros(self.layout.entries[-1])
        for part, local in matrices:
            cells = self._dofs[part], self._blocks[part], self._places[part]
            _add(self.layout, self._nodes, *cells, local, entries)
        return entries


@kernel
def _find_columns(
    dofs: Ints, rows: Longs, order: Longs, bounds: Longs, entities: int
) -> tuple[Longs, Ints, Ints]:
    """List each block's columns. `order[bounds[k] : bounds[k + 1]]` are its places in the cells.

    Also returns, for each entity of each cell, where each of the cell's nodes lies in the rows of
    that entity's block, or -1.
    """
    width = dofs.shape[1]
    places = np.empty((len(dofs), entities, width), np.int32)
    first, columns = np.zeros(len(rows), np.int64), np.empty(places.size, np.int32)
    position = np.full(rows[-1], -1, np.int64)  # In `columns`, when the unknown was last listed.
    end = 0
    for block in range(len(rows) - 1):
        start, own = end, rows[block]
        for k in order[bounds[block] : bounds[block + 1]]:
            for dof in dofs[k // entities]:
                if 0 <= dof < own and position[dof] < start:
                    columns[end], position[dof] = dof, end
                    end += 1
        first[block + 1] = end
        for k in order[bounds[block] : bounds[block + 1]]:
            cell, entity = divmod(k, entities)
            for j in range(width):
                dof = dofs[cell, j]
                if dof < 0 or dof >= rows[block + 1]:
                    places[cell, entity, j] = -1
                else:
                    places[cell, entity, j] = (
                        position[dof] if dof < own else end + dof - own
                    ) - start
    return first, columns[:end].copy(), places


@kernel
def _add(
    layout: Layout,
    nodes: Longs,
    dofs: Ints,
    blocks: Longs,
    places: Ints,
    local: Floats,
    out: Floats,
) -> None:
    """Add cell matrices. An entity e has the cell's nodes from `nodes[e]` up to `nodes[e + 1]`."""
    kept, targets = np.empty((2, dofs.shape[1]), np.uint64)
    for k in range(len(local)):
        for entity in range(blocks.shape[1]):
            block, count = blocks[k, entity], 0
            if block < 0:
                continue
            for j in range(dofs.shape[1]):
                kept[count], targets[count] = j, places[k, entity, j]
                count += places[k, entity, j] >= 0
            own = layout.rows[block]
            length = layout.first[block + 1] - layout.first[block] + layout.rows[block + 1] - own
            for i in range(nodes[entity], nodes[entity + 1]):
                row = np.uint64(layout.entries[block] + (dofs[k, i] - own) * length)
                for n in range(count):
                    out[row + targets[n]] += local[k, i, kept[n]]
