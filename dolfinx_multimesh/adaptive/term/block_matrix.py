"""Symmetric matrices D + L + Lᵀ of a high degree, in dense tiles for the vector registers.

The unknowns of a vertex, an edge, a face or a cell's inside are consecutive, and are coupled to the
same others. Up to four of them make a *strip* of rows, which is one block of D. A strip's columns
in L are covered by *windows* of four consecutive unknowns, and padded with zeros. In single
precision, a sweep then reads under a quarter of the bytes of CSR.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.common.arrays import Array, Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel


class Layout(NamedTuple):
    """Where the strips lie. The entries of L come first, and then a 4 by 4 tile of D for each.

    Attributes:
        rows: The first unknown of each strip, followed by the number of unknowns.
        first: Where its list starts in `windows`.
        counts: The length of that list.
        windows: The first unknown of each window, rising.
        entries: Where its entries start, followed by where D starts. Each window has a quad for
            each row.
    """

    rows: Longs
    first: Longs
    counts: Longs
    windows: Ints
    entries: Longs


class BlockPattern:
    """The `layout` of a Lagrange space's matrices, and their assembly."""

    def __init__(self, dim: int, degree: int, dofs: Ints, size: int) -> None:
        """`dofs` are the (cells, n) unknowns, numbered as the cells first meet them."""
        by_entity = [x for kind in reference.lagrange(dim, degree).entity_dofs for x in kind if x]
        self._dofs, self._nodes = dofs, np.array([x[0] for x in by_entity] + [dofs.shape[1]])
        # An entity's least unknown names it, or is -1 on the Dirichlet boundary.
        self._least = np.minimum.reduceat(dofs, self._nodes[:-1], axis=1)
        named = np.zeros(size + 1, bool)
        named[self._least], named[size] = True, True
        starts = np.flatnonzero(named)
        order = np.argsort(self._least, axis=None, kind="stable")
        bounds = np.searchsorted(self._least.ravel()[order], starts)
        self._places = np.empty((*self._least.shape, len(by_entity)), np.int32)
        first, own = np.zeros((2, len(starts)), np.int64)
        windows = np.empty(self._least.size * (dofs.shape[1] // 4 + len(by_entity)), np.int32)
        heights, scratch = np.diff(starts), np.zeros((3, size), np.int32)
        scratch[0, starts[:-1]] = heights
        _cover(self._least, order, bounds, scratch, self._places, first, own, windows)

        entity = np.arange(len(heights)).repeat(heights)
        offsets = np.arange(size) - starts[entity]
        self._strips = np.cumsum(offsets % 4 == 0) - 1
        rows = np.flatnonzero(offsets % 4 == 0)
        entity, offsets, rows = entity[rows], offsets[rows], np.append(rows, size)
        counts = (own[entity] + offsets + 3) // 4
        entries = np.r_[0, np.cumsum(4 * counts * np.diff(rows))]
        self.layout = Layout(rows, first[entity], counts, windows[: first[-1]].copy(), entries)
        # A tile is read whole, even from the last strip.
        self.length = int(entries[-1]) + 16 * len(counts) + 16

    def add_up(
        self, matrices: Iterable[tuple[slice, Floats, Floats]], sizes: Floats, dtype: Any
    ) -> "BlockParts":
        """Return K and M, from (cells, n, n) stretches of cell matrices of about these `sizes`."""
        entries = np.zeros((self.length, 2), dtype)
        kept = np.empty((2, self._dofs.shape[1]), np.uint64)
        for part, first, second in matrices:
            cells = self._dofs[part], self._least[part], self._places[part], first, second
            _add(self.layout, self._strips, self._nodes, *cells, 1 / sizes, kept, entries)
        return BlockParts(self.layout, entries.ravel(), sizes)


class BlockParts(NamedTuple):
    """Two matrices K and M.

    Attributes:
        layout: Where their entries lie.
        entries: Theirs in turn, each divided by its size, to suit the range of single precision.
        sizes: Those sizes.
    """

    layout: Layout
    entries: Array
    sizes: Floats

    def weights(self, b: float, c: float) -> tuple[Array, float]:
        """Return the factors on the entries that give b K + c M in some unit, and that unit."""
        weights = self.sizes * [b, c]
        return (weights / weights.sum()).astype(self.entries.dtype), float(weights.sum())


@kernel
def _cover(
    least: Ints,
    order: Longs,
    bounds: Longs,
    scratch: Ints,
    places: Ints,
    first: Longs,
    own: Longs,
    windows: Ints,
) -> None:
    """List the windows over each entity's earlier neighbours and itself.

    Args:
        least: The name of each entity of each cell.
        order: Their flat places, sorted by name.
        bounds: Where each entity starts in that.
        scratch: By name, its height; and two rows of zeros.
        places: Gets, for each pair of a cell's entities, where the second starts in the windows of
            the first.
        first: Gets where each entity's windows start.
        own: Gets where it starts itself in them.
        windows: Gets their first unknowns.
    """
    heights, position, found = scratch[0], scratch[1], scratch[2]
    entities, end = least.shape[1], 0
    for entity in range(len(bounds) - 1):
        count = 0
        for k in range(bounds[entity], bounds[entity + 1]):
            cell = order[k] // entities
            name = least[cell, order[k] - cell * entities]
            for e in range(entities):
                other = least[cell, e]
                if 0 <= other <= name and position[other] == 0:
                    position[other], n = 1, count
                    while n > 0 and found[n - 1] > other:
                        found[n] = found[n - 1]
                        n -= 1
                    found[n] = other
                    count += 1
        covered = 0
        for n in range(count):
            other = found[n]
            covered = max(covered, other)
            position[other] = own[entity] = 4 * (end - first[entity]) + other - covered
            while covered < other + heights[other]:
                windows[end] = covered
                end, covered = end + 1, covered + 4
        first[entity + 1] = end
        for k in range(bounds[entity], bounds[entity + 1]):
            cell = order[k] // entities
            for e in range(entities):
                places[cell, order[k] - cell * entities, e] = position[least[cell, e]]
        for n in range(count):
            position[found[n]] = 0


@kernel
def _add(
    layout: Layout,
    strips: Longs,
    nodes: Longs,
    dofs: Ints,
    least: Ints,
    places: Ints,
    first: Floats,
    second: Floats,
    scales: Floats,
    kept: Array,
    out: Array,
) -> None:
    """Add cell matrices. An entity e has the cell's nodes from `nodes[e]` up to `nodes[e + 1]`."""
    rows, entries, a, b = layout.rows, layout.entries, scales[0], scales[1]
    flat, ones, twos = out.reshape(-1), first.reshape(-1), second.reshape(-1)
    for k in range(len(dofs)):
        for entity in range(least.shape[1]):
            name, count = least[k, entity], 0
            if name < 0:
                continue
            for e in range(least.shape[1]):
                offset = places[k, entity, e] - least[k, e]
                for j in range(nodes[e], nodes[e + 1] if 0 <= least[k, e] < name else 0):
                    kept[0, count], kept[1, count] = j, offset + dofs[k, j]
                    count += 1
            for i in range(nodes[entity], nodes[entity + 1]):
                strip = strips[dofs[k, i]]
                row, height = dofs[k, i] - rows[strip], rows[strip + 1] - rows[strip]
                start, step = np.uint64(entries[strip] + 4 * row), np.uint64(height)
                given = np.uint64((k * dofs.shape[1] + i) * dofs.shape[1])
                for n in range(np.uint64(count)):
                    j, lane = given + kept[0, n], kept[1, n] & np.uint64(3)
                    at = (start + (kept[1, n] - lane) * step + lane) * np.uint64(2)
                    flat[at] += a * ones[j]
                    flat[at + np.uint64(1)] += b * twos[j]
                for m in range(nodes[entity], nodes[entity + 1]):
                    column, place = dofs[k, m] - rows[strip], places[k, entity, entity] - name
                    to = entries[-1] + 16 * strip + 4 * row + column
                    if column < 0:
                        place += dofs[k, m]
                        to = entries[strip] + 4 * row + (place & -4) * height + (place & 3)
                    if column < height:
                        out[to, 0] += a * first[k, i, m]
                        out[to, 1] += b * second[k, i, m]
