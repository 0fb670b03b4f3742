"""Block Gauss-Seidel sweeps with a matrix D + L + Lᵀ in the strips of a `Layout`.

Memory limits their speed. So L is stored once, each pass uses a strip both as rows of L and as
columns of Lᵀ, and the two sweeps also give the product that conjugate gradients need.

The blocks of D are given inverted, and vectors fill whole strips.
"""

import numpy as np

from dolfinx_multimesh.adaptive.term.block_matrix import Layout
from dolfinx_multimesh.common.arrays import Array
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.common.simd import (
    as_columns,
    as_rows,
    column_sums,
    load4,
    load16,
    prefetch,
    row_sums,
    store,
)

# Entries this far ahead are fetched, half a strip in each of its two uses, so memory never idles.
_AHEAD = 2048


@kernel
def forward(
    layout: Layout,
    entries: Array,
    alpha: float,
    z: Array,
    rhs: Array,
    lower: Array,
    x: Array,
    excess: Array,
) -> None:
    """Set `lower` to L z, and solve (D + L) x = rhs - α L z.

    Zero `excess` gets Lᵀx, which is minus the residual.
    """
    first, windows = layout
    zero = 0 * load16(entries, 0)
    for k in range(len(first) - 1):
        row, start, last = 4 * k, first[k], first[k + 1] - 1
        on_z = on_x = zero
        for n in range(start, last):
            tile, column = load16(entries, 16 * n), windows[np.uint64(n)]
            prefetch(entries, 8 * (start + n) + _AHEAD)
            on_z = on_z + tile * as_rows(load4(z, column))
            on_x = on_x + tile * as_rows(load4(x, column))
        from_z = row_sums(on_z)
        left = load4(rhs, row) - alpha * from_z - row_sums(on_x)
        own = column_sums(load16(entries, 16 * last) * as_columns(left))
        store(lower, row, from_z)
        store(x, row, own)
        spread = as_columns(own)
        for n in range(start, last):
            tile, column = load16(entries, 16 * n), windows[np.uint64(n)]
            prefetch(entries, 8 * (last + n) + _AHEAD)
            store(excess, column, load4(excess, column) + column_sums(tile * spread))


@kernel
def backward(
    layout: Layout, entries: Array, rhs: Array, x: Array, z: Array, upper: Array, later: Array
) -> None:
    """Solve (D + Lᵀ) z = rhs - L x. `upper` gets that right side, and zero `later` Lᵀz."""
    first, windows = layout
    zero = 0 * load16(entries, 0)
    for k in range(len(first) - 2, -1, -1):
        row, start, last, on_x = 4 * k, first[k], first[k + 1] - 1, zero
        for n in range(last - 1, start - 1, -1):
            tile, column = load16(entries, 16 * n), windows[np.uint64(n)]
            prefetch(entries, 8 * (last + n) - _AHEAD)
            on_x = on_x + tile * as_rows(load4(x, column))
        left = load4(rhs, row) - row_sums(on_x)
        own = column_sums(load16(entries, 16 * last) * as_columns(left - load4(later, row)))
        store(upper, row, left)
        store(z, row, own)
        spread = as_columns(own)
        for n in range(last - 1, start - 1, -1):
            tile, column = load16(entries, 16 * n), windows[np.uint64(n)]
            prefetch(entries, 8 * (start + n) - _AHEAD)
            store(later, column, load4(later, column) + column_sums(tile * spread))


@kernel
def products(r: Array, z: Array, upper: Array, later: Array) -> tuple[float, float]:
    """Return r·z and z·Az after a backward sweep, summed in double precision."""
    square = energy = 0.0
    for i in range(len(r)):
        square += np.float64(r[i]) * z[i]
        energy += np.float64(upper[i] + later[i]) * z[i]
    return square, energy


@kernel
def advance(
    alpha: float, beta: float, z: Array, upper: Array, p: Array, product: Array, x: Array, r: Array
) -> None:
    """Take a step along p = z + β p. Its `product` with the matrix, and r, still lack L z."""
    for i in range(len(r)):
        p[i], product[i] = z[i] + beta * p[i], upper[i] + beta * product[i]
        x[i] += alpha * p[i]
        r[i] -= alpha * product[i]
