"""The share of a layer's error that a higher degree leaves, against Galerkin's method in 1D."""

import numpy as np
import pytest
from numpy.polynomial import legendre

from dolfinx_multimesh.adaptive.estimate.spikes import share_left


def error(degree, width):
    """That of -width² u'' + u = 1 on (0, 1), with u(0) = 0 and no flux at 1."""
    t, weights = legendre.leggauss(300)
    x, weights = ((t + 1) / 2) ** 4, weights * (t + 1) ** 3 / 4
    values = legendre.legvander(2 * x - 1, degree)[:, 1:] - (-1.0) ** np.arange(1, degree + 1)
    slopes = 2 * legendre.legval(2 * x - 1, legendre.legder(np.eye(degree + 1)[:, 1:])).T
    matrix = width**2 * (slopes.T * weights) @ slopes + (values.T * weights) @ values
    u = 1 - (np.exp(-x / width) + np.exp((x - 2) / width)) / (1 + np.exp(-2 / width))
    return np.sqrt(weights @ (u - values @ np.linalg.solve(matrix, values.T @ weights)) ** 2)


@pytest.mark.parametrize(("p", "q"), [(1, 2), (2, 3), (2, 4), (5, 6), (5, 7), (8, 10)])
def test_the_factor_on_the_gain_is_within_three_percent(p, q):
    widths = np.geomspace(1e-5, 1, 16)
    exact = np.array([error(q, width) / error(p, width) for width in widths])
    found = share_left(p, q, widths)
    assert (1 - found**2) ** -0.5 == pytest.approx((1 - exact**2) ** -0.5, rel=0.03)
