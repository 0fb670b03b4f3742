"""What Matérn's covariance implies for the noise, the boundary and the mesh, in units of 1 / κ."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.special import betaincinv, erfcx, gammaincinv, gammaln, kve

from dolfinx_multimesh.common.arrays import Floats

_QUANTILES = (np.arange(500) + 0.5) / 500
# Beyond this factor, the Robin condition cannot be told from zero flux or zero values.
_MOST_ROBIN = 1e6
# A mesh resolves a field if it can hold all but this share of the variance ...
_LOST = 0.05
# ... and has at least so many linear cells to a length scale.
_CELLS_PER_LENGTH = 3
# The logarithms of κr at which the correlation is tabulated. A cubic spline is then within 1e-11.
_TABLE = np.linspace(-25, 7, 2**14)


def amplitude(nu: float, dim: int) -> float:
    """Return the τ for which (1 - Δ)^(ν/2 + d/4) u = τ W has the variance one in free space."""
    return (4 * math.pi) ** (dim / 4) * math.exp((gammaln(nu + dim / 2) - gammaln(nu)) / 2)


def correlation(nu: float) -> Callable[[Floats], Floats]:
    """Return Matérn's correlation as a function of (r / length_scale)², from a table."""
    z = np.exp(_TABLE)
    with np.errstate(all="ignore"):  # Where Bessel's function overflows, the series takes over.
        logarithms = (1 - nu) * math.log(2) - gammaln(nu) + nu * _TABLE + np.log(kve(nu, z)) - z
        series = -(z**2) / (4 * max(nu - 1, 1))
    spline = CubicSpline(_TABLE, np.exp(np.where(np.isfinite(logarithms), logarithms, series)))
    least, most = z[[0, -1]] ** 2
    return lambda squares: np.where(
        squares > 0, spline(np.log(np.clip(2 * nu * squares, least, most)) / 2), 1
    )


def local_correlations(
    rho: Callable[[Floats], Floats], x: Floats, at_x: Floats, y: Floats, at_y: Floats
) -> Floats:
    """Return Paciorek's correlations of all x with all y, for a tensor length² A at each point.

    With the mean T of two points' tensors, that is ρ((x - y)ᵀ T⁻¹ (x - y)) times the geometric
    mean of their sqrt(det) over that of T. It is positive definite however the tensors vary.
    """
    gaps = x[:, None] - y
    if (at_x == at_y[0]).all() and (at_y == at_y[0]).all():
        return rho(eliminated(at_y[0], gaps)[1])
    pivots, squares = eliminated((at_x[:, None] + at_y) / 2, gaps)
    left, right = (math.prod(eliminated(T, 0 * x[0])[0]) ** 0.25 for T in (at_x, at_y))
    return rho(squares) * np.outer(left, right) / np.sqrt(math.prod(pivots))


def eliminated(tensors: Floats, x: Floats) -> tuple[list[Any], Any]:
    """Return the pivots of many small symmetric T, of shape (..., g, g), and xᵀ T⁻¹ x."""
    size = x.shape[-1]
    T = [[tensors[..., i, j] for j in range(i + 1)] for i in range(size)]
    rest = [x[..., i] for i in range(size)]
    for k in range(size):
        for i in range(k + 1, size):
            factor = T[i][k] / T[k][k]
            rest[i] = rest[i] - factor * rest[k]
            T[i][k + 1 :] = [T[i][j] - factor * T[j][k] for j in range(k + 1, i + 1)]
    return [T[k][k] for k in range(size)], sum(rest[k] ** 2 / T[k][k] for k in range(size))


def half_space_variance(nu: float, beta: float, x: Floats) -> Floats:
    """Return the variance at the distances x from a flat side with ∂u/∂n + β u = 0.

    By the method of images it is 1 + ρ(2x) - 2β ∫ exp(-βt) ρ(2x + t) dt, over t > 0. Matérn's
    correlation ρ(r) is the mean of exp(-r² / 4g) over a g of the gamma distribution with the shape
    ν, and for each g the integral is known. Nothing oscillates or overflows, for any ν.
    """
    root = np.sqrt(np.maximum(gammaincinv(nu, _QUANTILES), 1e-200))
    z = x[:, None] / root
    images = 1 - 2 * math.sqrt(math.pi) * beta * root * erfcx(z + beta * root)
    return 1 + np.mean(np.exp(-(z**2)) * images, axis=1)


def robin_coefficient(nu: float) -> float:
    """Return the β that makes the largest error of the variance on a half space least."""
    x = math.sqrt(nu + 1) * np.concatenate([[0], np.geomspace(1e-7, 3, 100)])

    def excess(logarithm: float) -> float:
        """The variance falls everywhere as β grows, so the best β balances its extremes."""
        variance = half_space_variance(nu, math.exp(logarithm), x)
        return variance.max() + variance.min() - 2

    most = math.log(_MOST_ROBIN)
    return _MOST_ROBIN if excess(most) >= 0 else math.exp(brentq(excess, -most, most, xtol=1e-6))


def resolving_size(nu: float, dim: int, degree: int) -> float:
    """Return the largest diameter of cells that resolve the field.

    Cells of size h hold the wave numbers up to about k = π degree / h. The share of the variance
    beyond is the regularised incomplete beta function of ν and d / 2, at 1 / (1 + k²).
    """
    share = betaincinv(nu, dim / 2, _LOST)
    rough = math.pi * math.sqrt(share / (1 - share))
    return degree * min(rough, math.sqrt(2 * nu) / _CELLS_PER_LENGTH)
