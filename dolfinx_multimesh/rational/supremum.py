"""An upper bound of the distance between λ^-s and a sum of partial fractions.

In the variable x = log(λ / lambda_min) both functions are analytic in the strip |Im x| < π,
wherever the poles lie on the negative axis. So on panels of length 2 their difference equals a
polynomial of degree 23 to round-off. A polynomial of degree n exceeds its largest value at m
Chebyshev points by a factor of at most 1 / cos(nπ / 2m) (a standard result), so no peak can hide
between samples. Beyond the last pole the difference is monotone, and its two ends bound it.
"""

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import expit

from dolfinx_multimesh.common.arrays import Floats

_EPS = float(np.finfo(np.float64).eps)
_REACH = 40.0  # This far from its pole in log λ, a term is constant to round-off.
_PANELS_AT_ONCE = 16
_DEGREE, _SAMPLES = 23, 1024
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_RESAMPLE = np.linalg.solve(
    chebyshev.chebvander(_NODES, _DEGREE).T,
    chebyshev.chebvander(chebyshev.chebpts1(_SAMPLES), _DEGREE).T,
)
_OVERSHOOT = 1.0 / np.cos(_DEGREE * np.pi / (2 * _SAMPLES))


def supremum(s: float, a: Floats, b: Floats, c: Floats, lambda_min: float) -> float:
    """Bound |λ^-s - Σ a / (c + bλ)| over λ >= lambda_min; a, b and c have shape (terms,)."""
    height, centre = _as_steps(s, a, b, c, lambda_min)
    if not np.isfinite(height).all():
        return np.inf
    finite = np.isfinite(centre)
    panels = int(np.ceil((centre[finite].max(initial=0.0) + _REACH) / 2))

    worst = 0.0
    for first in range(0, panels, _PANELS_AT_ONCE):
        middle = 2.0 * np.arange(first, min(first + _PANELS_AT_ONCE, panels)) + 1.0
        x = middle[:, None] + _NODES
        # Terms that have died away are dropped, and those that are still flat are summed once.
        low, high = np.searchsorted(centre, [middle[0] - 1 - _REACH, middle[-1] + 1 + _REACH])
        y = x + np.log(-np.expm1(-x))
        steps = expit(centre[low:high] - y[..., None]) * height[low:high]
        exact = np.exp(-s * x)
        difference = exact - (steps.sum(axis=-1) + height[high:].sum())
        size = exact[:, 0] + np.abs(steps[:, 0]).sum(axis=-1) + np.abs(height[high:]).sum()
        round_off = _EPS * (8.0 + middle) * size
        peak = _OVERSHOOT * np.abs(difference @ _RESAMPLE).max(axis=1)
        worst = max(worst, (peak + round_off).max())

    constant = height[~finite].sum()
    tail = max(abs(constant), abs(np.exp(-2.0 * s * panels) - constant))
    dropped = 2.0 * np.exp(-_REACH) * np.abs(height).sum()
    return float((max(worst, _OVERSHOOT * tail) + dropped) * lambda_min**-s)


def _as_steps(
    s: float, a: Floats, b: Floats, c: Floats, lambda_min: float
) -> tuple[Floats, Floats]:
    """Write each term over lambda_min^-s as ``height * expit(centre - log(e^x - 1))``.

    Returns:
        Heights and centres, by rising centre. A term with b = 0 has its centre at infinity.
    """
    # c / b may be out of range, and log c - log b loses digits, so exponents are kept apart.
    (mb, eb), (mc, ec), (ml, el) = np.frexp(b), np.frexp(c), np.frexp(lambda_min)
    scale = np.maximum(b, c)
    with np.errstate(divide="ignore", over="ignore", under="ignore"):
        log_pole = np.log(mc / (mb * ml)) + (ec - eb - el) * np.log(2.0)
        height = a / scale / (c / scale + b / scale * lambda_min) * lambda_min**s
        centre = np.logaddexp(0.0, log_pole)
    order = np.argsort(centre, kind="stable")
    return height[order], centre[order]
