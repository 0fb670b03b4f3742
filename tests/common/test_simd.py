"""The vector functions compile to what their NumPy bodies say."""

import numba
import numpy as np
import pytest

from dolfinx_multimesh.common import simd


def mixed(x, out):
    quad, tile = simd.load4(x, 1), simd.load16(x, 3)
    simd.store(out, 1, simd.row_sums(tile * simd.as_rows(quad)))
    simd.store(out, 5, simd.column_sums(tile * simd.as_columns(quad)) - 2 * quad)
    simd.store(out, 9, x[0] * simd.load8(x, 5) + simd.load8(x, 2))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("function", [mixed, numba.njit(mixed)], ids=["NumPy", "compiled"])
def test_against_matrix_products(function, dtype):
    x, out = np.random.default_rng(0).integers(-9, 9, 20).astype(dtype), np.full(18, 7, dtype)
    function(x, out)
    quad, matrix = x[1:5], x[3:19].reshape(4, 4)
    parts = 7, matrix @ quad, quad @ matrix - 2 * quad, x[0] * x[5:13] + x[2:10], 7
    assert np.array_equal(out, np.hstack(parts))


@pytest.mark.parametrize("out", [np.zeros(18, np.float32), np.zeros(36)[::2]])
def test_another_type_or_a_stride_does_not_compile(out):
    with pytest.raises(numba.TypingError):
        numba.njit(mixed)(np.zeros(20), out)
