"""From poles and weights in logarithms to coefficients that fit in double precision."""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.rational.scheme import RationalScheme

# Coefficients stay within 1e±280, which leaves room for a change of units.
LOG_RANGE = 280 * np.log(10.0)
MAX_LOG_POLE = 2 * LOG_RANGE
# The smallest error, over lambda_min^-s, that schemes are sized for: nearer to round-off,
# the peaks of the error could not be told from noise.
_MIN_ERROR = 5e-14


def inverse() -> RationalScheme:
    """Return the exact scheme for s = 1."""
    return RationalScheme(1.0, [1.0], [1.0], [0.0])


def smallest_error(s: float) -> float:
    """Return the smallest error over λ >= 1 that double precision lets a scheme aim for."""
    # No term follows λ^-s beyond the last pole that fits. A constant nearly halves what is left.
    return max(_MIN_ERROR, 0.6 * float(np.exp(-s * MAX_LOG_POLE)))


def from_poles(s: float, log_weight: Floats, log_pole: Floats, constant: float) -> RationalScheme:
    """Return ``constant + Σ w / (1 + λ / p)`` as a scheme, sorted by rising b / c.

    Args:
        s: The fractional power.
        log_weight: log w, shape (poles,).
        log_pole: log p, shape (poles,), at most ``MAX_LOG_POLE``.
        constant: The weight of the term with b = 0, which is left out if this is 0.
    """
    order = np.argsort(-log_pole, kind="stable")
    log_weight, log_pole = log_weight[order], log_pole[order]
    # c = 1 as in the paper, unless b would leave the range.
    log_c = np.where(log_pole < -LOG_RANGE / 2, log_pole, np.maximum(log_pole - LOG_RANGE, 0.0))
    a, b, c = np.exp(log_weight + log_c), np.exp(log_c - log_pole), np.exp(log_c)
    if constant > 0:
        a, b, c = np.append(constant, a), np.append(0.0, b), np.append(1.0, c)
    return RationalScheme(s, a, b, c)


def rescaled(unit: RationalScheme, lambda_min: float) -> RationalScheme:
    """Turn a scheme for λ >= 1 into one for λ >= lambda_min, with the same relative error."""
    # b and c share the factor, so that the outermost poles stay in range.
    root = np.sqrt(lambda_min)
    try:
        with np.errstate(over="raise", under="raise"):
            a = unit.a * (root * lambda_min**-unit.s)
            return RationalScheme(unit.s, a, unit.b / root, unit.c * root)
    except (FloatingPointError, OverflowError):
        raise ValueError(
            f"lambda_min={lambda_min:g} puts the coefficients for s={unit.s:g} outside the range "
            "of double precision: choose other units"
        ) from None


def relative_tolerance(s: float, tol: float, lambda_min: float) -> float:
    """Return the error that a scheme for λ >= 1 may have, if it is to meet tol once rescaled."""
    # Rescaling rounds each coefficient a few times. No scheme needs an error above 1.
    return min(tol * lambda_min**s, 1.0) - 8 * float(np.finfo(np.float64).eps)
