"""Checks of plain arguments, with messages that name the argument."""

import math
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from dolfinx_multimesh.common.arrays import Floats


def positive(name: str, value: Any, at_most: float = math.inf) -> float:
    """Return `value` as a finite float in (0, at_most]."""
    number = _real(name, value)
    if not (0 < number <= at_most and math.isfinite(number)):
        allowed = "positive and finite" if at_most == math.inf else f"in (0, {at_most:g}]"
        raise ValueError(f"{name} must be {allowed}, not {value}")
    return number


def within(name: str, value: Any, least: float, most: float) -> float:
    """Return `value` as a finite float in [least, most]."""
    if not math.isfinite(number := _real(name, value)):
        raise ValueError(f"{name} must be finite, not {value}")
    if not least <= number <= most:
        allowed = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} must be {allowed}, not {value}")
    return number


def count(name: str, value: Any, at_most: float = math.inf, *, least: int = 1) -> int:
    """Return `value` as an integer from `least` to `at_most`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}")
    if not least <= int(value) <= at_most:
        allowed = f"at least {least}" if at_most == math.inf else f"from {least} to {at_most}"
        raise ValueError(f"{name} must be {allowed}, not {value}")
    return int(value)


def choice(name: str, value: Any, allowed: Sequence[str]) -> str:
    """Return `value` if it is one of `allowed`."""
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}")
    return value


def mapping(name: str, value: Any) -> dict[str, Any]:
    """Return a copy of a dictionary of options, or an empty one for None."""
    if not isinstance(value, Mapping | None):
        raise TypeError(f"{name} must be a dictionary, not {type(value).__name__}")
    return dict(value or {})


def real_array(name: str, value: Any, *, data: bool = False) -> Floats:
    """Return an array of floats, which may be `value` itself. As `data`, it may hold booleans."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must have one shape, with rows of one length") from None
    if array.dtype.kind not in "iuf" + "b" * data:
        kind = array.dtype.name if array.dtype.kind in "bc" else type(value).__name__
        advice = ". Give a number, a NumPy callable, a Function, a Constant or UFL." * data
        raise TypeError(f"{name} must be real numbers, not {kind}{advice}")
    return array.astype(float, copy=False)


def double_precision(*dtypes: Any) -> None:
    """Refuse types of scalars other than float64."""
    if others := {np.dtype(dtype).name for dtype in dtypes} - {"float64"}:
        raise TypeError(
            f"scalars of {min(others)} are not supported: use real ones of float64, for the mesh, "
            "for scalar_type and in the builds of DOLFINx and PETSc"
        )


def _real(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}")
    return float(value)
