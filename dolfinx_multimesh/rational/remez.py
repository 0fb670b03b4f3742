"""Remez's algorithm for λ^-s on [1, ∞), directly on the partial fractions.

With y = log(λ - 1), the best approximation of degree n is a constant plus n smoothed steps,

    r = E + Σ height_k * expit(centre_k - y),    centre_k = log(1 + pole_k) > 0,

and r - λ^-s alternates between -E at λ = 1 and +E at infinity, with 2n peaks between. Newton's
method moves the centres and the peaks together. No polynomial is ever formed, so poles that span
hundreds of orders of magnitude do no harm, and the result needs no conversion that could lose it.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.rational.density import APART, estimated_degree, first_guess
from dolfinx_multimesh.rational.poles import MAX_LOG_POLE, from_poles, smallest_error
from dolfinx_multimesh.rational.scheme import RationalScheme

_MAX_ITERATIONS = 30
_ROUND_OFF = 1e-15
_LEVEL = 1e-4  # Relative spread of the peaks at which the iteration ends.


def lowest_degree(s: float, tol: float) -> RationalScheme | None:
    """Return the best approximation of lowest positive degree with ``error(1) <= tol``, if any."""
    if tol < smallest_error(s):
        return None
    wanted = estimated_degree(s, tol)
    degree = max(math.ceil(wanted), 1)
    scheme = best_approximation(s, degree)
    while scheme is not None and scheme.error(1.0) > tol:
        degree += 1
        scheme = best_approximation(s, degree)
    # Differences of the estimate are far sharper than half a degree, which often saves a solve.
    while scheme is not None and degree > 1 and estimated_degree(s, scheme.a[0]) > wanted + 0.5:
        degree -= 1
        shorter = best_approximation(s, degree)
        if shorter is None or shorter.error(1.0) > tol:
            break
        scheme = shorter
    return scheme


@lru_cache(maxsize=256)
def best_approximation(s: float, degree: int) -> RationalScheme | None:
    """Return the best approximation on λ >= 1, or None if double precision does not reach it."""
    if s * MAX_LOG_POLE < math.log(2.0):
        return None  # Even degree 1 has its pole as far out as λ^-s = 1/2.
    if degree > max(estimated_degree(s, smallest_error(s) / 2), 0.0) + 1:
        return None
    centre, peaks = first_guess(s, degree)
    for _ in range(_MAX_ITERATIONS):
        fit = _fit(s, centre, peaks)
        misfit = np.abs(fit.residual).max()
        # Until the error alternates, its slope does not lead to the peaks.
        if misfit < fit.level:
            peaks, gain = _climb(s, fit, peaks)
            if misfit + gain < _LEVEL * fit.level + _ROUND_OFF:
                return _as_scheme(s, centre, fit)
            fit = _fit(s, centre, peaks, fit.linear)
        move = _newton(centre, fit)
        if move is None:
            break
        # The peaks beside a lone step would be lost if it left them behind.
        lone = np.diff(centre, prepend=0.0) > APART
        peaks = peaks + np.repeat(move * lone, 2)
        centre = centre + move
    return None


@dataclass(frozen=True)
class _Fit:
    """An approximation of degree n, seen at λ = 1 and at the 2n peaks.

    Attributes:
        matrix: The unit steps at each point, then the column of E, shape (2n + 1, n + 1).
        linear: The heights, then E, shape (n + 1,).
        residual: What the error lacks of ±E at each point, shape (2n + 1,).
    """

    matrix: Floats
    linear: Floats
    residual: Floats

    @property
    def steps(self) -> Floats:
        return self.matrix[:, :-1]

    @property
    def height(self) -> Floats:
        return self.linear[:-1]

    @property
    def level(self) -> float:
        return float(self.linear[-1])


def _fit(s: float, centre: Floats, peaks: Floats, linear: Floats | None = None) -> _Fit:
    """Evaluate at the peaks, with the heights and E from least squares unless they are given.

    Sliding all centres together changes r by only E, so Newton's steps are long compared with E.
    Their second-order error would swamp E if the heights were not solved for afresh.
    """
    y = np.append(-np.inf, peaks)
    # The clip keeps subnormal numbers, which are slow, out of the factorisations.
    steps = expit(np.maximum(centre - y[:, None], -45.0))
    exact = np.exp(-s * np.logaddexp(0.0, y))
    # At every other point the error is -E, so that the steps sum to λ^-s - 2E there.
    matrix = np.column_stack([steps, np.where(np.arange(len(y)) % 2, 0.0, 2.0)])
    if linear is None:
        linear = lapack.dgels(matrix, exact, lwork=64 * len(y))[1][: len(centre) + 1]
    return _Fit(matrix, linear, exact - matrix @ linear)


def _newton(centre: Floats, fit: _Fit) -> Floats | None:
    """Return Newton's step for the centres, damped to keep them positive and in order."""
    jacobian = np.column_stack([fit.steps * (1.0 - fit.steps), fit.matrix])
    *_, solution, singular = lapack.dgesv(jacobian, fit.residual)
    if singular or not np.isfinite(solution).all() or not fit.height.all():
        return None
    move = solution[: len(centre)] / fit.height
    strain = np.abs(np.diff(move, prepend=0.0) / np.diff(centre, prepend=0.0)).max()
    return move / max(1.0, 2.0 * strain)


def _climb(s: float, fit: _Fit, peaks: Floats) -> tuple[Floats, float]:
    """Move each peak up the error curve, and return the peaks and the most that any gains."""
    steps = fit.steps[1:]
    exact, rising = np.exp(-s * np.logaddexp(0.0, peaks)), expit(peaks)
    fall = steps * (1.0 - steps)
    sign = np.where(np.arange(len(peaks)) % 2, -1.0, 1.0)
    slope = sign * (s * rising * exact - fall @ fit.height)
    bend = sign * (
        s * rising * exact * (1.0 - (1.0 + s) * rising) + (fall * (1.0 - 2.0 * steps)) @ fit.height
    )
    gaps = np.diff(peaks)
    reach = np.minimum(np.minimum(np.append(np.inf, gaps), np.append(gaps, np.inf)) / 3, 1.5)
    move = slope / np.maximum(-bend, np.abs(slope) / reach + 1e-300)
    return peaks + move, float((slope * move).max())


def _as_scheme(s: float, centre: Floats, fit: _Fit) -> RationalScheme | None:
    """Return the steps as terms, or None if they are out of range."""
    if fit.height.min() <= 0 or centre[-1] > MAX_LOG_POLE:
        return None
    shift = np.log(-np.expm1(-centre))
    return from_poles(s, np.log(fit.height) - shift, centre + shift, fit.level)
