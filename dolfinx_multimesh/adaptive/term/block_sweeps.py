"""Block Gauss-Seidel sweeps with a matrix D + L + Lᵀ in the strips of a `Layout`.

Memory limits their speed. So L is stored once, each pass uses a strip both as rows of L and as
columns of Lᵀ, and the two sweeps also give the product that conjugate gradients need.

A strip of fewer than four rows is still read in whole tiles. Its surplus rows meet zeros, or are
dropped. Vectors have three spare numbers at their end.
"""

import numpy as np

from dolfinx_multimesh.adaptive.term.block_matrix import Layout
from dolfinx_multimesh.common.arrays import Array, Floats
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

# While a strip is used the second time, memory would idle. So entries this far ahead are fetched.
_AHEAD = 2048


@kernel
def combine(factors: Array, parts: Array, out: Array) -> None:
    """Set `out` to the sum of the two interleaved `parts` with these `factors`."""
    b, c = factors[0], factors[1]
    for k in range(len(out)):
        out[k] = b * parts[2 * k] + c * parts[2 * k + 1]


@kernel
def invert_diagonal(layout: Layout, entries: Array, tile: Floats) -> None:
    """Replace each block of D by its inverse, by Gauss and Jordan in a 4 by 4 work `tile`."""
    for k in range(len(layout.counts)):
        start, height = layout.entries[-1] + 16 * k, layout.rows[k + 1] - layout.rows[k]
        for i in range(4):
            for j in range(4):
                tile[i, j] = entries[start + 4 * i + j]
        for m in range(height):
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
                entries[start + 4 * i + j] = tile[max(i, j), min(i, j)]


@kernel
def forward(
    layout: Layout,
    entries: Array,
    masks: Array,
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
    rows, first, counts, windows, starts = layout
    for k in range(len(counts)):
        row, step = rows[k], 4 * (rows[k + 1] - rows[k])
        on_z = on_x = load16(masks, 4)
        for n in range(counts[k]):
            tile, column = load16(entries, starts[k] + n * step), windows[np.uint64(first[k] + n)]
            on_z = on_z + tile * as_rows(load4(z, column))
            on_x = on_x + tile * as_rows(load4(x, column))
        from_z = row_sums(on_z)
        left = load4(rhs, row) - alpha * from_z - row_sums(on_x)
        own = column_sums(load16(entries, starts[-1] + 16 * k) * as_columns(left))
        store(lower, row, from_z)
        store(x, row, own)
        spread = as_columns(own)
        for n in range(counts[k]):
            tile, column = load16(entries, starts[k] + n * step), windows[np.uint64(first[k] + n)]
            prefetch(entries, starts[k] + n * step + _AHEAD)
            store(excess, column, load4(excess, column) + column_sums(tile * spread))


@kernel
def backward(
    layout: Layout,
    entries: Array,
    masks: Array,
    rhs: Array,
    x: Array,
    z: Array,
    upper: Array,
    later: Array,
) -> None:
    """Solve (D + Lᵀ) z = rhs - L x. Zero `upper` gets that right side, and `later` Lᵀz."""
    rows, first, counts, windows, starts = layout
    for k in range(len(counts) - 1, -1, -1):
        row, height = rows[k], rows[k + 1] - rows[k]
        on_x, step = load16(masks, 4), 4 * height
        for n in range(counts[k] - 1, -1, -1):
            tile, column = load16(entries, starts[k] + n * step), windows[np.uint64(first[k] + n)]
            on_x = on_x + tile * as_rows(load4(x, column))
        left = load4(masks, 4 - height) * (load4(rhs, row) - row_sums(on_x))
        inverse = load16(entries, starts[-1] + 16 * k)
        own = column_sums(inverse * as_columns(left - load4(later, row)))
        store(upper, row, load4(upper, row) + left)
        store(z, row, load4(z, row) + own)
        spread = as_columns(own)
        for n in range(counts[k] - 1, -1, -1):
            tile, column = load16(entries, starts[k] + n * step), windows[np.uint64(first[k] + n)]
            prefetch(entries, starts[k] + n * step - _AHEAD)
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
