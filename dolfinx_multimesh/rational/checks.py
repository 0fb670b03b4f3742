"""Checks of the numbers that define a scheme."""

import math
from numbers import Real


def positive(name: str, value: object) -> float:
    """Return ``value`` as a float, refusing all but a finite positive number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    if not 0.0 < float(value) < math.inf:
        raise ValueError(f"{name} must be positive and finite, got {value}")
    return float(value)


def power(s: object) -> float:
    """Return the fractional power as a float, refusing all but a number in (0, 1]."""
    if isinstance(s, bool) or not isinstance(s, Real):
        raise TypeError(f"s must be a real number, not {type(s).__name__}")
    if not 0.0 < float(s) <= 1.0:
        raise ValueError(f"s must be in (0, 1], got {s}")
    return float(s)
