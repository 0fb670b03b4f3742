"""Products and block Gauss-Seidel sweeps with a matrix D + L + Lᵀ in the blocks of a `Layout`.

L is stored once. Each pass over a block's rows uses them twice: as rows of L, and as columns of Lᵀ.
All indices are unsigned, since Numba's test for negative ones would stop loops from vectorising.
"""

from typing import NamedTuple

import numpy as np
from numpy import uint64

from dolfinx_multimesh.adaptive.term.block_matrix import Layout
from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.common.jit import inlined, kernel


class _Block(NamedTuple):
    """Its first unknown, its numbers of rows and of earlier columns, and where it starts."""

    row: uint64
    height: uint64
    width: uint64
    columns: uint64
    entries: uint64
    square: uint64


@inlined
def _block(layout: Layout, k: int) -> _Block:
    return _Block(
        uint64(layout.rows[k]),
        uint64(layout.rows[k + 1] - layout.rows[k]),
        uint64(layout.first[k + 1] - layout.first[k]),
        uint64(layout.first[k]),
        uint64(layout.entries[k]),
        uint64(layout.squares[k]),
    )


@kernel
def combine(b: float, stiffness: Floats, c: float, mass: Floats, out: Floats) -> None:
    """Set `out` to b K + c M, with no array in between."""
    for k in range(len(out)):
        out[k] = b * stiffness[k] + c * mass[k]


@kernel
def factorise(layout: Layout, entries: Floats) -> Floats:
    """Return the Cholesky factor of each block of D, row after row, with its diagonal inverted."""
    factors = np.empty(layout.squares[-1])
    for k in range(len(layout.rows) - 1):
        it = _block(layout, k)
        for i in range(it.height):
            row = it.square + i * it.height
            given = it.entries + i * (it.width + it.height) + it.width
            for j in range(i + uint64(1)):
                other, value = it.square + j * it.height, entries[given + j]
                for m in range(j):
                    value -= factors[row + m] * factors[other + m]
                factors[row + j] = value * factors[other + j] if j < i else 1 / np.sqrt(value)
    return factors


@inlined
def _solve_diagonal(it: _Block, factors: Floats, x: Floats) -> None:
    """Solve in place with a block of D."""
    for i in range(it.height):
        row, value = it.square + i * it.height, x[i]
        for j in range(i):
            value -= factors[row + j] * x[j]
        x[i] = value * factors[row + i]
    for up in range(it.height):
        last = it.height - up - uint64(1)
        row = it.square + last * it.height
        value = x[last] = x[last] * factors[row + last]
        for j in range(last):
            x[j] -= factors[row + j] * value


@inlined
def _rows_times(
    it: _Block,
    columns: Ints,
    entries: Floats,
    x: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """Set `out` to the block's rows of L times x."""
    for j in range(it.width):
        work[j] = x[uint64(columns[it.columns + j])]
    for i in range(it.height):
        row, value = it.entries + i * (it.width + it.height), 0.0
        for j in range(it.width):
            value += entries[row + j] * work[j]
        out[i] = value


@inlined
def _add_columns(
    it: _Block, columns: Ints, entries: Floats, x: Floats, work: Floats, out: Floats
) -> None:
    """Add to `out` the block's columns of Lᵀ times the block's own values x."""
    for j in range(it.width):
        work[j] = 0.0
    for i in range(it.height):
        row, value = it.entries + i * (it.width + it.height), x[i]
        for j in range(it.width):
            work[j] += value * entries[row + j]
    for j in range(it.width):
        out[uint64(columns[it.columns + j])] += work[j]


@kernel
def multiply(layout: Layout, entries: Floats, x: Floats, out: Floats) -> None:
    """Set `out` to the matrix times x."""
    work, own = np.empty(len(x)), np.empty(len(x))
    columns = layout.columns
    for k in range(len(layout.rows) - 1):
        it = _block(layout, k)
        _rows_times(it, columns, entries, x, work, own)
        for i in range(it.height):
            row, value = it.entries + i * (it.width + it.height) + it.width, own[i]
            for j in range(it.height):
                value += entries[row + j] * x[it.row + j]
            out[it.row + i], own[i] = value, x[it.row + i]
        _add_columns(it, columns, entries, own, work, out)


@kernel
def forward(
    layout: Layout, entries: Floats, factors: Floats, rhs: Floats, x: Floats, excess: Floats
) -> None:
    """Solve (D + L) x = rhs, and set `excess` to Lᵀx, which is minus the residual."""
    work, own = np.empty(len(x)), np.empty(len(x))
    columns = layout.columns
    for k in range(len(layout.rows) - 1):
        it = _block(layout, k)
        _rows_times(it, columns, entries, x, work, own)
        for i in range(it.height):
            own[i] = rhs[it.row + i] - own[i]
        _solve_diagonal(it, factors, own)
        for i in range(it.height):
            x[it.row + i], excess[it.row + i] = own[i], 0.0
        _add_columns(it, columns, entries, own, work, excess)


@kernel
def backward(layout: Layout, entries: Floats, factors: Floats, rhs: Floats, x: Floats) -> None:
    """Replace x by the solution y of (D + Lᵀ) y = rhs - L x."""
    work, own, later = np.empty(len(x)), np.empty(len(x)), np.zeros(len(x))
    columns = layout.columns
    for k in range(len(layout.rows) - 2, -1, -1):
        it = _block(layout, k)
        _rows_times(it, columns, entries, x, work, own)
        for i in range(it.height):
            own[i] = rhs[it.row + i] - own[i] - later[it.row + i]
        _solve_diagonal(it, factors, own)
        for i in range(it.height):
            x[it.row + i] = own[i]
        _add_columns(it, columns, entries, own, work, later)
