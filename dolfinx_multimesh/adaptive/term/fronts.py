"""Cholesky's method on the fronts of a `FrontTree`, straight from the cells' matrices.

A front is a lower triangle in rows that are padded to eight numbers. It is eliminated from its last
row upwards, so that it equals FᵀF plus what it leaves to its parent. Whatever lies above the
diagonal is junk, which whole vectors carry along but never bring below it.
"""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
from numpy import uint64

from dolfinx_multimesh.adaptive.term.front_tree import (
    CELL,
    FACTOR,
    FRONT,
    LEFT,
    LIST,
    PIVOTS,
    SIZE,
    FrontTree,
)
from dolfinx_multimesh.common.arrays import Array, Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel, spliced
from dolfinx_multimesh.common.simd import MASKS, load4, load8, store

# A kernel returns after about a second of multiplications, so that Ctrl-C can act.
_STAGE = 10**10
# Matrices and loads are scaled to this, which centres them in the range of single precision.
_LARGEST = 1e12
# Adding this and taking it away rounds a factor's entry to 1e-19. So no product is subnormal, which
# some processors take a hundred times as long for.
_FLUSH = 1e-12
_ONES = np.ones(2)


class Fronts:
    """Factorises b K + c M for any b and c. It holds one factorisation at a time."""

    def __init__(
        self,
        tree: FrontTree,
        matrices: Iterable[tuple[slice, Floats, Floats]],
        sizes: Floats = _ONES,
        dtype: Any = np.float64,
    ) -> None:
        """`matrices` gives K and M on stretches of the tree's cells, as (cells, n, n).

        Single precision needs their largest `sizes`.
        """
        self._tree, self._sizes, self._unit, ends = tree, sizes, 1.0, tree.nodes[-1]
        self._parts, self._masks = np.zeros((2, ends[CELL] + 8), dtype), MASKS.astype(dtype)
        for part, *both in matrices:
            for local, size, out in zip(both, sizes, self._parts, strict=True):
                _pack(tree.nodes, tree.leaves[part], tree.orders[part], local, 1 / size, out)
        self._stacks, self._factors, self._work = (
            np.zeros(n + 8, dtype) for n in (ends[FRONT], ends[FACTOR], tree.nodes[:, SIZE].max())
        )
        done = np.cumsum(tree.nodes[:-1, PIVOTS] * tree.nodes[:-1, SIZE] ** 2) // _STAGE
        self._stages = [0, *np.flatnonzero(np.diff(done)) + 1, len(done)]

    def factorise(self, b: float, c: float) -> None:
        """Factorise. If round-off leaves the matrix indefinite, solves give NaN."""
        weights, dtype = self._sizes * [b, c], self._parts.dtype
        self._unit = weights.sum() / _LARGEST
        numbers = np.array([*weights / self._unit, _FLUSH if dtype == np.float32 else 0], dtype)
        given = self._tree.lists.places, numbers, self._masks, *self._parts
        for start, stop in pairwise(self._stages):
            _factorise(self._tree.nodes, start, stop, *given, self._stacks, self._factors)

    def solve(self, rhs: Array) -> Floats:
        """Return the solution."""
        size = float(np.abs(rhs).max(initial=0) / _LARGEST or 1)
        x = (rhs / size).astype(self._work.dtype, copy=False)
        _solve(self._tree.nodes, self._tree.lists.unknowns, self._factors, self._work, x)
        return np.multiply(x, size / self._unit, dtype=float)


@kernel
def _pack(
    nodes: Longs, leaves: Longs, orders: Longs, local: Floats, scale: float, out: Array
) -> None:
    """Store the lower triangle of each cell's matrix, in the order of its front."""
    for k in range(len(leaves)):
        at = uint64(nodes[leaves[k], CELL])
        for i in range(nodes[leaves[k], SIZE]):
            for j in range(i + 1):
                out[at] = scale * local[k, uint64(orders[k, i]), uint64(orders[k, j])]
                at += uint64(1)


@kernel
def _factorise(
    nodes: Longs,
    start: int,
    stop: int,
    places: Ints,
    numbers: Array,
    masks: Array,
    K: Array,
    M: Array,
    A: Array,
    factors: Array,
) -> None:
    """Build each front in the stacks A and eliminate it. F's diagonal is stored inverted."""
    b, c, flush = numbers[0], numbers[1], numbers[2] + load8(masks, 4)
    for node in range(start, stop):
        size, front, at = nodes[node, SIZE], nodes[node, FRONT], nodes[node, CELL]
        width, leaf = (size + 7) & -8, nodes[node, LEFT] < 0
        for i in range(size):
            for j in range(0, i + 1, 8):
                if leaf:
                    store(A, front + i * width + j, b * load8(K, at + j) + c * load8(M, at + j))
                else:
                    store(A, front + i * width + j, load8(masks, 4))
            at += i + 1
        for side in range(0 if leaf else 2):
            child = node - 1 if side else nodes[node, LEFT]
            to, theirs = places[nodes[child, LIST] :], (nodes[child, SIZE] + 7) & -8
            j, left = 0, nodes[child, SIZE] - nodes[child, PIVOTS]
            while j < left:  # Up to four columns that stay side by side go at once.
                run = 1
                while run < 4 and j + run < left and to[j + run] == to[j] + run:
                    run += 1
                mask, given, column = load4(masks, 4 - run), nodes[child, FRONT] + j, front + to[j]
                for i in range(j, left):
                    at = column + to[uint64(i)] * width
                    store(A, at, load4(A, at) + mask * load4(A, given + i * theirs))
                j += run
        if nodes[node, PIVOTS]:
            _eliminate(
                A,
                front,
                size,
                size - nodes[node, PIVOTS],
                factors,
                nodes[node, FACTOR],
                flush,
                masks,
            )


@spliced
def _eliminate(
    A: Array,
    front: int,
    size: int,
    kept: int,
    factors: Array,
    factor: int,
    flush: Array,
    masks: Array,
) -> None:
    """Eliminate the rows from `kept` on. Four rows at a time collect what all later ones add."""
    width = (size + 7) & -8
    for top in range((size - 1) & -4, -1, -4):
        for j in range(0, top + 4, 8):
            at = front + top * width + j
            p, q = load8(A, at), load8(A, at + width)
            s, t = load8(A, at + 2 * width), load8(A, at + 3 * width)
            for r in range(max(top + 4, kept) - kept, size - kept):
                pivot = factor + r * width
                row, own = load8(factors, pivot + j), uint64(pivot + top)
                p, q = p - factors[own] * row, q - factors[own + uint64(1)] * row
                s, t = s - factors[own + uint64(2)] * row, t - factors[own + uint64(3)] * row
            store(A, at, p)
            store(A, at + width, q)
            store(A, at + 2 * width, s)
            store(A, at + 3 * width, t)
        for r in range(min(top + 4, size) - 1, max(top, kept) - 1, -1):
            given, pivot, last = front + r * width, factor + (r - kept) * width, top & -8
            inverse, at = masks[0] / np.sqrt(A[uint64(given + r)]), front + top * width
            # Those of the four rows that are still to come lose these shares of the pivot's.
            store(factors, pivot + last, (inverse * load8(A, given + last) + flush) - flush)
            u = factors[uint64(pivot + top)] * masks[uint64(top + 4 - r)]
            v = factors[uint64(pivot + top + 1)] * masks[uint64(top + 5 - r)]
            w = factors[uint64(pivot + top + 2)] * masks[uint64(top + 6 - r)]
            for j in range(last, -1, -8):
                row = (inverse * load8(A, given + j) + flush) - flush
                store(factors, pivot + j, row)
                store(A, at + j, load8(A, at + j) - u * row)
                store(A, at + width + j, load8(A, at + width + j) - v * row)
                store(A, at + 2 * width + j, load8(A, at + 2 * width + j) - w * row)
            factors[uint64(pivot + r)] = inverse


@kernel
def _solve(nodes: Longs, unknowns: Ints, factors: Array, work: Array, x: Array) -> None:
    """Solve in place with Fᵀ from the leaves up, and then with F from the root down."""
    for node in range(len(nodes) - 1):
        size, pivots, start = nodes[node, SIZE], nodes[node, PIVOTS], uint64(nodes[node, LIST])
        for i in range(uint64(size if pivots else 0)):
            work[i] = x[uint64(unknowns[start + i])]
        for r in range(size - 1, size - pivots - 1, -1):
            row = nodes[node, FACTOR] + (r - size + pivots) * ((size + 7) & -8)
            value = work[uint64(r)] * factors[uint64(row + r)]
            for j in range(0, r, 4):
                store(work, j, load4(work, j) - value * load4(factors, row + j))
            x[uint64(unknowns[start + uint64(r)])] = value
        for i in range(uint64(size - pivots if pivots else 0)):
            x[uint64(unknowns[start + i])] = work[i]
    for node in range(len(nodes) - 2, -1, -1):
        size, pivots, start = nodes[node, SIZE], nodes[node, PIVOTS], uint64(nodes[node, LIST])
        for i in range(uint64(size if pivots else 0)):
            work[i] = x[uint64(unknowns[start + i])]
        for r in range(size - pivots, size):
            at = uint64(nodes[node, FACTOR] + (r - size + pivots) * ((size + 7) & -8))
            value = work[uint64(r)]
            for i in range(uint64(r)):
                value -= factors[at + i] * work[i]
            value = work[uint64(r)] = value * factors[at + uint64(r)]
            x[uint64(unknowns[start + uint64(r)])] = value
