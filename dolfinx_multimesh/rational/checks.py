"""Checks of the numbers that define a scheme."""

import math
from numbers import Real


def positive(name: str, value: object) -> float:
    """Return ``value`` as a float, refusing all but a finite positive number."""
    number = _real(name, value)
    if not 0.0 < number < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return number


def non_negative(name: str, value: object) -> float:
    """Return ``value`` as a float, refusing all but a finite number that is at least 0."""
    number = _real(name, value)
    if not 0.0 <= number < math.inf:
        raise ValueError(f"{name} must be finite and not negative, got {value}")
    return number


def power(s: object) -> float:
    """Return the fractional power as a float, refusing all but a number in (0, 1]."""
    number = _real("s", s)
    if not 0.0 < number <= 1.0:
        raise ValueError(f"s must be in (0, 1], got {s}")
    return number


def _real(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    return float(value)
