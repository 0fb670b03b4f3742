"""Compiled, each vector function gives what its NumPy body says. Run this on a new Numba."""

import numba
import numpy as np
import pytest

from dolfinx_multimesh.common import simd


def use_all(x, out):
    quad, eight, tile = simd.load4(x, 1), simd.load8(x, 3), simd.load16(x, 2)
    simd.store(out, 0, simd.as_rows(quad) * tile - 2 * simd.as_columns(quad))
    simd.store(out, 16, simd.row_sums(tile) + quad)
    simd.store(out, 20, simd.column_sums(tile))
    simd.store(out, 24, 3 - eight)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_compiled_vectors_match_numpy(dtype):
    x = np.random.default_rng(0).integers(-99, 99, 18).astype(dtype)
    compiled, plain = np.zeros((2, 33), dtype)
    numba.njit(use_all)(x, compiled)
    use_all(x, plain)
    assert compiled.tolist() == plain.tolist() and plain[20] == x[2::4].sum()
