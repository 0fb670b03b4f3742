"""Linear algebra on many small problems at once.

A block has one column for each problem, of which the first n are in use. Each step of a small
matrix operation is then a vector operation along a row.
"""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.jit import kernel, spliced


def size_for(entries: int) -> int:
    """Return a number of problems whose matrices, of so many entries, fit the processor's cache."""
    return 128 if entries < 2000 else 32


@kernel
def take(source: Floats, start: int, n: int, out: Floats) -> None:
    """Copy n rows of `source` into the columns of a block."""
    for k in range(n):
        for i in range(source.shape[1]):
            out[i, k] = source[start + k, i]


@kernel
def put(block: Floats, start: int, n: int, out: Floats) -> None:
    """Copy n columns of a block into rows of `out`."""
    for k in range(n):
        for i in range(out.shape[1]):
            out[start + k, i] = block[i, k]


@kernel
def multiply(matrix: Floats, x: Floats, n: int, out: Floats) -> None:
    """Set `out` to `matrix @ x`."""
    for i in range(len(matrix)):
        for k in range(n):
            out[i, k] = 0.0
    add_product(1.0, matrix, x, n, out)


@kernel
def add_product(factor: float, matrix: Floats, x: Floats, n: int, out: Floats) -> None:
    """Add `factor * matrix @ x` to `out`, skipping the matrix's zeros.

    If `x` has more rows than the matrix has columns, or fewer, the missing ones count as zero.
    """
    width = min(matrix.shape[1], len(x))
    for i in range(len(matrix)):
        # Four columns at a time, so that `out` is read and written a quarter as often.
        for j in range(0, width - 3, 4):
            p, q, r, s = matrix[i, j], matrix[i, j + 1], matrix[i, j + 2], matrix[i, j + 3]
            if p != 0 or q != 0 or r != 0 or s != 0:
                p, q, r, s = factor * p, factor * q, factor * r, factor * s
                for k in range(n):
                    out[i, k] += p * x[j, k] + q * x[j + 1, k] + r * x[j + 2, k] + s * x[j + 3, k]
        for j in range(width - width % 4, width):
            if matrix[i, j] != 0:
                p = factor * matrix[i, j]
                for k in range(n):
                    out[i, k] += p * x[j, k]


@spliced
def row_start(i: int) -> int:
    """Return where row i starts in a lower triangle that is stored row after row: 1 + ... + i."""
    return i * (i + 1) // 2


@spliced
def solve(matrix: Floats, x: Floats, n: int, work: Floats) -> None:
    """Solve in place by Cholesky's method. `matrix` holds lower triangles, and is overwritten."""
    for i in range(len(x)):
        row = row_start(i)
        for j in range(i + 1):  # L_ij L_jj = A_ij - Σ_{m < j} L_im L_jm, four summands at a time.
            other = row_start(j)
            for k in range(n):
                work[k] = matrix[row + j, k]
            for m in range(0, j - 3, 4):
                p, q = row + m, other + m
                for k in range(n):
                    work[k] -= (
                        matrix[p, k] * matrix[q, k]
                        + matrix[p + 1, k] * matrix[q + 1, k]
                        + matrix[p + 2, k] * matrix[q + 2, k]
                        + matrix[p + 3, k] * matrix[q + 3, k]
                    )
            for m in range(j - j % 4, j):
                for k in range(n):
                    work[k] -= matrix[row + m, k] * matrix[other + m, k]
            if j < i:
                for k in range(n):
                    work[k] *= matrix[other + j, k]
            else:
                for k in range(n):
                    work[k] = 1 / np.sqrt(work[k])  # The diagonal is kept inverted.
            for k in range(n):
                matrix[row + j, k] = work[k]
        for k in range(n):  # Row i of L y = x.
            work[k] = x[i, k]
        for j in range(i):
            for k in range(n):
                work[k] -= matrix[row + j, k] * x[j, k]
        for k in range(n):
            x[i, k] = work[k] * matrix[row + i, k]
    for i in range(len(x) - 1, -1, -1):  # Lᵀ x = y.
        row = row_start(i)
        for k in range(n):
            work[k] = x[i, k] = x[i, k] * matrix[row + i, k]
        for j in range(i):
            for k in range(n):
                x[j, k] -= matrix[row + j, k] * work[k]
