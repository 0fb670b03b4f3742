"""Where the poles of the best approximation lie, and how large its error is, asymptotically.

Poles at equal distances h in log λ leave a wave of error, of amplitude A(h) sin(πs) / π times λ^-s.
The best approximation makes this the same E everywhere, which gives the spacing h at each λ, and so
a count of the poles. The variable u, with λ = cosh²(u / 2) and pole = sinh²(u / 2), unfolds the end
λ = 1: there the poles start like the zeros of the Bessel function J_-s, as the nodes of Gauss's
rule for the weight pole^-s do.
"""

import numpy as np
from scipy.optimize import brentq

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.rational.quadrature import sin_pi

# Above this spacing a step hardly overlaps its neighbours, and the wave is a rounded sawtooth.
APART = 9.0


def estimated_degree(s: float, error: float) -> float:
    """Return about the degree, not rounded, at which the best approximation has this error."""
    # One more pole would fit beyond the last.
    return float(_count(s, np.log(error))[1][-1] - 1.0 + _phase(s))


def first_guess(s: float, degree: int) -> tuple[Floats, Floats]:
    """Return log(1 + pole), shape (degree,), and the error's peaks in log(λ - 1), (2 degree,)."""
    log_error = brentq(lambda e: estimated_degree(s, np.exp(e)) - degree, -200.0, 0.0, xtol=1e-3)
    u, count = _count(s, log_error)
    index = np.arange(1, degree + 1) - _phase(s)
    index -= (4 * s**2 - 1) / (8 * np.pi**2 * index)  # The next term of McMahon's expansion.
    # The first zero of J_-s tends to 0 as s tends to 1, which the expansion does not describe.
    index[0] = np.sqrt(1 - s) * (np.sqrt(2 - s) + 1) / np.pi
    centre = _log_cosh_squared(np.interp(index, count, u))

    quarters = np.interp(np.arange(1, 2 * degree + 1) / 2, count, u)
    peaks = (quarters + 2 * np.log(-np.expm1(-quarters) / 2)).reshape(degree, 2)
    spacing = _spacing(s, log_error + s * centre)
    apart = spacing > APART
    peaks[apart] = centre[apart, None] + np.outer(_peak_offset(spacing[apart]), [-1.0, 1.0])
    return centre, np.sort(peaks.ravel())


def _phase(s: float) -> float:
    """The k-th zero of J_-s is near π (k - phase)."""
    return 0.25 + s / 2


def _log_cosh_squared(u: Floats) -> Floats:
    """Return log cosh²(u / 2), for small and large u."""
    return np.logaddexp(0.0, u + 2 * np.log(-np.expm1(-u) / 2))


def _peak_offset(spacing: Floats) -> Floats:
    """Return how far from its centre a lone step has the mean slope of the staircase."""
    return np.arccosh(spacing / 2 - 1)


def _spacing(s: float, log_relative_error: Floats) -> Floats:
    """Invert A(h): 2π / sinh(2π² / h) for close poles, and the sawtooth's for distant ones."""
    amplitude = np.pi / sin_pi(s) * np.exp(log_relative_error)
    spacing = 2 * np.pi**2 / np.arcsinh(2 * np.pi / amplitude)
    apart = spacing > APART
    h = spacing[apart]
    for _ in range(3):
        # A = sqrt(h (h - 4)) / 2 - offset(h), solved for the first h.
        h = 2 + 2 * np.hypot(1.0, amplitude[apart] + _peak_offset(h))
    spacing[apart] = h
    return spacing


def _count(s: float, log_error: float) -> tuple[Floats, Floats]:
    """Return a grid in u, and the number of poles below each of its points."""
    # By the end of the grid λ^-s is far below the error.
    u = np.linspace(1e-6, 1.0, 400) ** 2 * (6.0 - log_error) / s
    density = 1.0 / _spacing(s, log_error + s * _log_cosh_squared(u))
    return u, np.append(0.0, np.cumsum(np.diff(u) * (density[1:] + density[:-1]) / 2))
