"""Symmetric matrices D + L + Lᵀ of a high degree, in dense tiles for the vector registers.

Consecutive unknowns lie on one entity or in one cell, and are coupled to much the same others.
Every four of them make a *strip* of rows, which is one block of D. A strip's columns in L are
covered by *windows* of four consecutive unknowns, and padded with zeros. In single precision, a
sweep then reads about a quarter of the bytes of CSR.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy import uint32, uint64
from scipy.sparse import coo_array

from dolfinx_multimesh.adaptive.term.assembly import incidence
from dolfinx_multimesh.common.arrays import Array, Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel

# The bytes of a cache line. A tile that starts on one is read with the fewest loads.
_LINE = 64


class Layout(NamedTuple):
    """Where the tiles lie. Each window has one, and the last of a strip is its block of D.

    Attributes:
        first: The first window of each strip, followed by the number of windows.
        windows: The first unknown of each, rising within a strip.
    """

    first: Ints
    windows: Ints

    @classmethod
    def of(cls, dofs: Ints, size: int) -> "Layout":
        """Return the layout for these (cells, n) unknowns, of which -1 is left out."""
        _, places, starts = incidence(rising := np.sort(dofs, axis=1), size)
        strips, new = rising >> 2, np.ones(dofs.shape, bool)
        np.not_equal(strips[:, 1:], strips[:, :-1], out=new[:, 1:])
        spans = np.cumsum(new, dtype=np.int32).reshape(dofs.shape)
        room = np.empty((2, (spans[:, -1:] - spans + 1).sum()), np.int32)
        covered = np.full(count := (size + 3) // 4, size, np.int32)
        found = room[:, : _cover(places, starts, spans, strips[new], covered, room)][:, ::-1]
        pattern = coo_array((np.ones(found.shape[1], bool), found), (count, size)).tocsr()
        return cls(*(x.astype(np.int32, copy=False) for x in (pattern.indptr, pattern.indices)))


class BlockParts:
    """Two matrices K and M.

    Attributes:
        layout: Where their entries lie.
        entries: Theirs in turn, each divided by its size, to suit the range of single precision.
    """

    def __init__(
        self,
        dofs: Ints,
        size: int,
        matrices: Iterable[tuple[slice, Floats, Floats]],
        sizes: Floats,
        dtype: Any,
    ) -> None:
        """Add up (cells, n, n) stretches of cell matrices, of about these `sizes`."""
        self.layout, self._sizes = Layout.of(dofs, size), sizes
        self.entries = aligned_zeros(32 * len(self.layout.windows), dtype)
        positions = np.empty(size + 4, np.int32)
        for part, *both in matrices:
            orders = np.argsort(dofs[part], axis=1)
            rising = np.take_along_axis(dofs[part], orders, axis=1)
            _add(self.layout, rising, orders, *both, 1 / sizes, positions, self.entries)
        # The rows that fill up the last strip are those of the identity.
        spare = np.arange((size - 1) % 4 + 1, 4)
        self.entries[-32:].reshape(4, 4, 2)[spare, spare] = 1

    def combine(self, b: float, c: float, out: Array) -> float:
        """Fill `out` with b K + c M in some unit, with D inverted, and return that unit."""
        weights = self._sizes * [b, c]
        factors = (weights / weights.sum()).astype(out.dtype)
        _combine(self.layout.first, factors, self.entries, np.empty((4, 4)), out)
        return float(weights.sum())


def aligned_zeros(length: int, dtype: Any) -> Array:
    """Return zeros that start on a cache line."""
    room = np.zeros(length + _LINE, dtype)
    return room[-room.ctypes.data % _LINE // room.itemsize :][:length]


@kernel
def _cover(places: Ints, starts: Ints, spans: Ints, strips: Ints, covered: Ints, out: Ints) -> int:
    """List each window's strip and first unknown, from the last column down, and count them.

    Args:
        places: Where the unknowns occur in the cells' rising lists.
        starts: Where each unknown starts in that.
        spans: For each place, where its strip ends in `strips`.
        strips: Those of each cell in turn, rising.
        covered: For each strip, the least column that has a window.
        out: Room for two numbers on each visit to a strip.
    """
    width, flat, count = uint32(spans.shape[1]), spans.reshape(-1), uint64(0)
    for column in range(len(starts) - 2, -1, -1):
        for k in range(starts[column], starts[column + 1]):
            place, window = uint32(places[uint32(k)]), column & -4
            for n in range(uint32(flat[place] - 1), uint32(spans[place // width, -1])):
                strip = uint32(strips[n])
                out[0, count], out[1, count], new = strip, window, column < covered[strip]
                covered[strip] = window if new else covered[strip]
                count, window = count + uint64(new), max(column - 3, 0)
    return int(count)


@kernel
def _add(
    layout: Layout,
    rising: Ints,
    orders: Longs,
    first: Floats,
    second: Floats,
    scales: Floats,
    positions: Ints,
    out: Array,
) -> None:
    """Add the lower triangles of cell matrices, whose nodes in `orders` have `rising` unknowns."""
    a, b = scales[0], scales[1]
    for k in range(len(rising)):
        dofs, order, strip, fixed = rising[k], orders[k], -1, 0
        for i in range(len(dofs)):
            if dofs[i] < 0:
                fixed += 1
                continue
            if dofs[i] >> 2 != strip:
                strip = dofs[i] >> 2
                start = layout.first[strip]
                for n in range(layout.first[strip + 1] - start):
                    for lane in range(4):
                        positions[uint64(layout.windows[uint64(start + n)] + lane)] = 16 * n + lane
            row = 16 * start + 4 * (dofs[i] & 3)
            ones, twos = first[k, order[i]], second[k, order[i]]
            for j in range(uint64(fixed), uint64(i + 1)):
                at = uint64(2 * (row + positions[uint32(dofs[j])]))
                out[at] += a * ones[uint64(order[j])]
                out[at + uint64(1)] += b * twos[uint64(order[j])]


@kernel
def _combine(first: Ints, factors: Array, parts: Array, tile: Floats, out: Array) -> None:
    """Add up the two `parts`. Invert each block of D by Gauss and Jordan, in a work `tile`."""
    b, c = factors[0], factors[1]
    for k in range(len(first) - 1):
        for n in range(uint64(16 * first[k]), uint64(16 * first[k + 1])):
            out[n] = b * parts[n + n] + c * parts[n + n + uint64(1)]
        block = out[16 * first[k + 1] - 16 :]
        for i in range(4):
            for j in range(4):
                tile[i, j] = block[4 * max(i, j) + min(i, j)]
        for m in range(4):
            inverse, tile[m, m] = 1 / tile[m, m], 1.0
            for j in range(4):
                tile[m, j] *= inverse
            for i in range(4):
                if i != m:
                    factor, tile[i, m] = tile[i, m], 0.0
                    for j in range(4):
                        tile[i, j] -= factor * tile[m, j]
        for i in range(4):
            for j in range(4):
                block[4 * i + j] = tile[max(i, j), min(i, j)]
