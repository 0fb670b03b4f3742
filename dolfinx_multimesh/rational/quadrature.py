"""Sinc quadrature: the trapezoidal rule for Balakrishnan's integral.

With a pole at λ = -e^t for each t,

    λ^-s = sin(πs) / π ∫ e^(-st) / (1 + λ e^-t) dt.

Bonito and Pasciak's scheme takes the nodes t = -2jκ, and drops both tails. The sized scheme also
has equal steps, but replaces each tail by one term, so that far fewer nodes are needed.
"""

import math
from functools import lru_cache

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.rational.poles import LOG_RANGE, MAX_LOG_POLE, from_poles, smallest_error
from dolfinx_multimesh.rational.scheme import RationalScheme

_MAX_TERMS = 1_000_000


def sin_pi(s: float) -> float:
    """Return sin(πs), to full relative precision near s = 1 too."""
    return math.sin(math.pi * min(s, 1.0 - s))


def bonito_pasciak(s: float, kappa: float) -> RationalScheme:
    """Return the paper's scheme for 0 < s < 1, with poles out of range merged at each end."""
    step = 2.0 * kappa
    if not MAX_LOG_POLE / _MAX_TERMS <= kappa <= LOG_RANGE / 4:
        raise ValueError(
            f"kappa must be between {MAX_LOG_POLE / _MAX_TERMS:.2g} and {LOG_RANGE / 4:.0f}, "
            f"got {kappa:g}"
        )
    above = np.ceil(math.pi**2 / (4 * kappa**2) / s)
    below = np.ceil(math.pi**2 / (4 * kappa**2) / (1 - s))
    top, bottom = min(above, MAX_LOG_POLE // step), min(below, LOG_RANGE // step - 1)
    log_pole = step * np.arange(-bottom, top + 1)
    factor = step * sin_pi(s) / math.pi
    log_weight = math.log(factor) - s * log_pole

    if bottom < below:
        # These terms are all residue / λ to round-off, so the lowest pole takes their residues.
        log_weight[0] += math.log(_geometric((1 - s) * step, below - bottom + 1))
    constant = factor * math.exp(-s * step * (top + 1)) * _geometric(s * step, above - top)
    return from_poles(s, log_weight, log_pole, constant)


@lru_cache(maxsize=128)
def sized_sinc(s: float, tol: float) -> RationalScheme:
    """Return a short scheme with ``error(1) <= tol``, or else the best in double precision."""
    goal = max(tol, smallest_error(s))
    budget = 0.998 * goal
    for _ in range(24):
        scheme = _lumped(s, min(budget, 0.5))
        if scheme.error(1.0) <= goal:
            break
        budget *= 0.85
    return scheme


def _geometric(decay: float, count: float) -> float:
    """Return the sum of e^(-k decay) over 0 <= k < count."""
    return math.expm1(-decay * count) / math.expm1(-decay)


def _lumped(s: float, budget: float) -> RationalScheme:
    """Return the rule with the fewest nodes whose predicted error is within the budget.

    The infinite rule's error is a wave of amplitude 2 sin(πs) / sinh(2π² / step) times λ^-s, by
    Poisson summation. The high poles become a constant, whose error appears only at large λ, where
    the wave has died: it can have the whole budget. The low poles become one term with their total
    residue and mean pole, whose error is their variance. It shares the budget with the wave.
    """
    sine = sin_pi(s)
    share = np.linspace(0.3, 0.98, 18)
    step = np.minimum(2 * np.pi**2 / np.arcsinh(2 * sine / (share * budget)), LOG_RANGE / 8)
    factor = step * sine / np.pi

    def moment(k: int) -> Floats:
        """Σ residue * pole^k over the nodes at t <= 0."""
        return factor / -np.expm1(-(k + 1 - s) * step)

    # The variance of the merged low poles scales as e^((3 - s) t) with the highest of them.
    variance = np.maximum(moment(2) - moment(1) ** 2 / moment(0), 1e-15 * moment(2))
    low = np.minimum(np.log((1 - share) * budget / variance) / (3 - s), 0.0)
    high_mass = factor / np.expm1(s * step)
    top = np.clip(np.log(high_mass / budget) / s, low, MAX_LOG_POLE)
    count = np.ceil((top - low) / step)
    i = int(np.argmin(count))

    log_pole = top[i] - step[i] * np.arange(count[i] + 1)
    log_weight = np.log(factor[i]) - s * log_pole
    shift = np.log(moment(1)[i] / moment(0)[i])
    log_weight[-1] += np.log(moment(0)[i] / factor[i]) - shift
    log_pole[-1] += shift
    mass = high_mass[i] * np.exp(-s * top[i])
    return from_poles(s, log_weight, log_pole, max(min(mass, budget), mass / 2))
