"""The early part of the heat-flow integral, for the indicator of a quarter disc in a corner.

Reflected oddly in both axes, the quarter disc becomes a disc with the sign of xy. For times below
`SPLIT`, the integral is a convolution with a radial kernel that is negligible beyond `REACH`. If
``M(ρ)`` is the kernel's mass outside the radius ρ, the divergence theorem turns the convolution
with an indicator χ into ``M(0) χ(x) - 1/(2π) ∮ M(ρ) dφ``, where φ is the direction of the boundary
point seen from x. All singular lines follow polar coordinates, so the result is tabulated in those.
"""

import numba
import numpy as np
from scipy.special import exp1, gamma, gammaincc

from benchmarks.exact.panels import graded, locate, merged, spread, to_monomials

RADIUS = 0.6
# The next image of the disc is this far from the unit square.
REACH = 1 - RADIUS
SPLIT = REACH**2 / 80

_ORDER = 8
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(_ORDER)
# M is tabulated against the logarithm of ρ² / (4 SPLIT).
_LOG_FIRST, _LOG_LAST, _LOG_STEP = -60.0, 4.0, 5e-4


class EarlyPart:
    """``1/Γ(s) ∫ t^(s-1) exp(tΔ) χ dt`` over t < `SPLIT`, for the quarter disc at the origin."""

    def __init__(self, s: float) -> None:
        radii = [np.linspace(0, 1, 21), graded(0, 1e-6, 0.025, 2), graded(RADIUS, 1e-9, 0.025, 2)]
        self._radii = merged([np.round(part, 14) for part in radii], 0, RADIUS + REACH)
        angles = [np.linspace(0, np.pi / 4, 11), graded(0, 1e-9, np.pi / 80, 2)]
        self._angles = merged(angles, 0, np.pi / 4)

        z = np.exp(np.arange(_LOG_FIRST, _LOG_LAST, _LOG_STEP))
        upper_gamma = exp1(z) if s == 1 else gamma(1 - s) * gammaincc(1 - s, z)
        r, angle = spread(self._radii, _GAUSS_NODES), spread(self._angles, _GAUSS_NODES)
        values = _convolve(r.ravel(), angle.ravel(), np.exp(-z) - z**s * upper_gamma)
        values = values.reshape(*r.shape, *angle.shape).transpose(0, 2, 1, 3)
        fit = to_monomials(_GAUSS_NODES)
        self._table = np.ascontiguousarray(SPLIT**s / gamma(1 + s) * (fit @ values @ fit.T))

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the values at points of the unit square."""
        return _interpolate(x, y, self._radii, self._angles, self._table)


@numba.njit(cache=True, fastmath=True)
def _mass_outside(masses: np.ndarray, distance_squared: float) -> float:
    position = max((np.log(distance_squared / (4 * SPLIT)) - _LOG_FIRST) / _LOG_STEP, 0.0)
    i = int(position)
    if i >= len(masses) - 1:
        return 0.0
    return masses[i] + (position - i) * (masses[i + 1] - masses[i])


@numba.njit(cache=True, fastmath=True)
def _along(masses: np.ndarray, gap: float, start: float, end: float, arc: bool) -> float:
    """Return ``∫ M dφ`` along a straight line or the circle, from a point `gap` inside it.

    `start` and `end` are arc lengths from the nearest point. The substitution
    ``length = |gap| sinh(w)`` makes the integrand smooth, however small the gap is.
    """
    scale = abs(gap)
    if scale > REACH:
        return 0.0
    first, last = np.arcsinh(start / scale), np.arcsinh(end / scale)
    count = int((last - first) / 1.2) + 1
    width, total = (last - first) / count, 0.0
    for panel in range(count):
        for q in range(_ORDER):
            growth = np.exp(first + width * (panel + (_GAUSS_NODES[q] + 1) / 2))
            length, jacobian = scale * (growth - 1 / growth) / 2, scale * (growth + 1 / growth) / 2
            if arc:
                bend = 2 * (RADIUS - gap) * np.sin(length / (2 * RADIUS)) ** 2
                normal, squared = gap + bend, gap**2 + 2 * RADIUS * bend
            else:
                normal, squared = gap, gap**2 + length**2
            mass = _mass_outside(masses, squared)
            total += _GAUSS_WEIGHTS[q] * jacobian * mass * normal / squared
    return total * width / 2


@numba.njit(cache=True)
def _convolve(radii: np.ndarray, angles: np.ndarray, masses: np.ndarray) -> np.ndarray:
    """Return the convolution on a polar grid below the diagonal, for a kernel of mass 1."""
    values = np.empty((len(radii), len(angles)))
    quarter = RADIUS * np.pi / 2
    for i, r in enumerate(radii):
        for j, angle in enumerate(angles):
            x, y, start = r * np.cos(angle), r * np.sin(angle), -RADIUS * angle
            # The two arcs with x < 0 are out of reach.
            total = _along(masses, RADIUS - r, start, start + quarter, True)
            total -= _along(masses, RADIUS - r, start - quarter, start, True)
            for foot, gap in ((x, y), (y, x)):
                total += 2 * _along(masses, gap, -foot, RADIUS - foot, False)
                total -= 2 * _along(masses, gap, -RADIUS - foot, -foot, False)
            values[i, j] = (r < RADIUS) - total / (2 * np.pi)
    return values


@numba.njit(cache=True, fastmath=True)
def _interpolate(
    x: np.ndarray, y: np.ndarray, radii: np.ndarray, angles: np.ndarray, table: np.ndarray
) -> np.ndarray:
    values = np.zeros(len(x))
    for point in range(len(x)):
        near, far = min(x[point], y[point]), max(x[point], y[point])
        r = np.sqrt(near**2 + far**2)
        if near <= 0 or r >= radii[-1]:
            continue
        i, along = locate(radii, r)
        j, around = locate(angles, np.arctan(near / far))
        for a in range(_ORDER):
            row = 0.0
            for b in range(_ORDER):
                row = row * around + table[i, j, _ORDER - 1 - a, _ORDER - 1 - b]
            values[point] = values[point] * along + row
    return values
