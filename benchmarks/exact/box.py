"""Exact solutions on a box, for sources that are sums of products of profiles.

With ``L = -div(A grad) + c`` and a diagonal A, the heat flow of a product is the product of
one-dimensional flows ``h_i``, so ``u(x) = 1/Γ(s) ∫ t^(s-1) exp(-ct) Π_i h_i(t, x_i) dt``.
The integral is a trapezoidal sum in ``log t``, and each ``h_i`` is tabulated once.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numba
import numpy as np
from scipy.special import eval_legendre, gamma, roots_jacobi

from benchmarks.exact.panels import graded, locate, merged, spread, to_monomials
from benchmarks.exact.profiles import NEAREST, RATIO, Interval, Profile

DIRICHLET = "dirichlet"
ZERO_FLUX = "zero_flux"

_STEP = 1 / 3
_ORDER = 10
# Gauss-Lobatto nodes serve both as interpolation points and as a quadrature rule.
_NODES = np.concatenate([[-1.0], roots_jacobi(_ORDER - 2, 1, 1)[0], [1.0]])
_WEIGHTS = 2 / (_ORDER * (_ORDER - 1) * eval_legendre(_ORDER - 1, _NODES) ** 2)


@dataclass(frozen=True)
class _Factor:
    """The heat flow of every term along one axis.

    Attributes:
        breaks: Ends of the panels in [0, 1], shape (panels + 1,).
        table: Coefficients of powers, shape (terms, panels, _ORDER, times).
        still: The last time at which the flow has not moved yet, shape (terms, panels).
        overlaps: Integrals over [0, 1] of profile times flow, shape (terms, terms, times).
    """

    breaks: np.ndarray
    table: np.ndarray
    still: np.ndarray
    overlaps: np.ndarray


class BoxSolution:
    """The solution of ``L^s u = f`` on a box in 2D or 3D, to about eleven digits.

    Args:
        s: The power, in (0, 1].
        terms: Pairs of a coefficient and one profile for each axis. f is the sum of their products.
        lower: The lower corner.
        upper: The upper corner.
        diffusion: The diagonal of A: one number, or one for each axis.
        reaction: The constant c.
        ends: `DIRICHLET` or `ZERO_FLUX` for all sides, or a pair (lower, upper) for each axis.

    Attributes:
        norm: The L2 norm of u.
        lambda_min: The lowest eigenvalue of L.
        features: Lower and upper corners of the terms' supports, shape (terms, 2, dimension).
    """

    def __init__(
        self,
        s: float,
        terms: Sequence[tuple[float, Sequence[Profile]]],
        lower: Sequence[float],
        upper: Sequence[float],
        *,
        diffusion: float | Sequence[float] = 1.0,
        reaction: float = 0.0,
        ends: str | Sequence[Sequence[str]] = DIRICHLET,
    ) -> None:
        if not 0 < s <= 1:
            raise ValueError(f"s must be in (0, 1], not {s}")
        self.s, self.lower, self.upper = s, np.array(lower, float), np.array(upper, float)
        self._axes = _axes(self.lower, self.upper, ends)
        if not terms or any(len(profiles) != len(self._axes) for _, profiles in terms):
            raise ValueError("f needs at least one term, each with one profile for each axis")
        self._coefficients = np.array([coefficient for coefficient, _ in terms], float)
        self._profiles = [tuple(profiles) for _, profiles in terms]

        lengths = self.upper - self.lower
        rates = np.asarray(diffusion) / lengths**2
        if not (np.all(rates > 0) and reaction >= 0):
            raise ValueError("diffusion must be positive, and reaction must not be negative")
        lowest = np.array([axis.frequency(axis.first_mode) for axis in self._axes])
        self.lambda_min = float(reaction + rates @ lowest**2)
        if self.lambda_min == 0:
            raise ValueError("the operator is singular: zero flux on all sides, and no reaction")

        earliest = 1e-3 * NEAREST**2 / max(rates.max(), reaction)
        times = np.exp(np.arange(np.log(earliest), np.log(50 / self.lambda_min), _STEP))
        self._factors = [
            _tabulate(axis, [profiles[i] for profiles in self._profiles], rates[i] * times)
            for i, axis in enumerate(self._axes)
        ]
        self._weights = _time_weights(s, times, reaction)

        # The square of the norm is the product of f and L^(-2s) f.
        overlaps = np.prod([factor.overlaps for factor in self._factors], axis=0)
        gram = overlaps @ _time_weights(2 * s, times, reaction)
        self.norm = float(np.sqrt(lengths.prod() * self._coefficients @ gram @ self._coefficients))
        supports = np.array([[p.support() for p in profiles] for profiles in self._profiles])
        self.features = np.clip(supports.transpose(0, 2, 1), self.lower, self.upper)

    def f(self, x: np.ndarray) -> np.ndarray:
        """Return the source at points of shape (3, n)."""
        y = self._unit(x)
        total = np.zeros(y.shape[1])
        for product, profiles in zip(self._coefficients, self._profiles, strict=True):
            for profile, axis, along in zip(profiles, self._axes, y, strict=True):
                product = product * profile.values(axis, along)
            total += product
        return total

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return u at points of the box, of shape (3, n)."""
        return _evaluate(
            self._unit(x),
            tuple(factor.breaks for factor in self._factors),
            tuple(factor.table for factor in self._factors),
            tuple(factor.still for factor in self._factors),
            self._coefficients,
            self._weights,
        )

    def _unit(self, x: np.ndarray) -> np.ndarray:
        return np.array([axis.unit(x[i]) for i, axis in enumerate(self._axes)])


def _axes(
    lower: np.ndarray, upper: np.ndarray, ends: str | Sequence[Sequence[str]]
) -> list[Interval]:
    if lower.shape not in ((2,), (3,)) or upper.shape != lower.shape or not all(lower < upper):
        raise ValueError(f"{lower} and {upper} are not the corners of a box in 2D or 3D")
    sides = np.full((len(lower), 2), ends) if isinstance(ends, str) else np.array(ends)
    if sides.shape != (len(lower), 2) or not np.isin(sides, [DIRICHLET, ZERO_FLUX]).all():
        raise ValueError(f"ends must be {DIRICHLET!r}, {ZERO_FLUX!r} or a pair for each axis")
    return [
        Interval(a, b - a, tuple((side == DIRICHLET).tolist()))
        for a, b, side in zip(lower, upper, sides, strict=True)
    ]


def _time_weights(s: float, times: np.ndarray, reaction: float) -> np.ndarray:
    weights = _STEP * times**s * np.exp(-reaction * times) / gamma(s)
    # The flow stands still before the first time, so the rule's tail is a geometric series.
    weights[0] /= -np.expm1(-s * _STEP)
    return weights


def _tabulate(axis: Interval, profiles: list[Profile], times: np.ndarray) -> _Factor:
    parts = [np.linspace(0, 1, 17), *(graded(end, NEAREST, 0.25, RATIO) for end in (0, 1))]
    breaks = merged(parts + [profile.breaks(axis) for profile in profiles], 0, 1)
    points = spread(breaks, _NODES)
    distinct = {profile: profile.flow(axis, points.ravel(), times) for profile in set(profiles)}
    flows = np.array([distinct[profile] for profile in profiles])
    weights = np.outer(np.diff(breaks) / 2, _WEIGHTS).ravel()
    overlaps = (flows[:, :, 0] * weights) @ flows

    flows = flows.reshape(len(profiles), *points.shape, len(times))
    moved = (np.abs(flows - flows[..., :1]) > 1e-14).any(axis=2)
    moved[..., -1] = True
    return _Factor(breaks, to_monomials(_NODES) @ flows, moved.argmax(axis=2) - 1, overlaps)


@numba.njit(cache=True, fastmath=True)
def _evaluate(
    y: np.ndarray,
    breaks: tuple[np.ndarray, ...],
    tables: tuple[np.ndarray, ...],
    still: tuple[np.ndarray, ...],
    coefficients: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    dimension, count = y.shape
    times = len(weights)
    up_to = np.cumsum(weights)
    panels, positions = np.empty(dimension, np.int64), np.empty(dimension)
    product, u = np.empty(times), np.zeros(count)
    for point in range(count):
        for i in range(dimension):
            panels[i], positions[i] = locate(breaks[i], y[i, point])
        for term in range(len(coefficients)):
            start = times
            for i in range(dimension):
                start = min(start, still[i][term, panels[i]])
            # Unsigned indices spare the check for negative ones, so that the loops vectorise.
            first, last = np.uint64(start), np.uint64(times)
            for k in range(first, last):
                product[k] = weights[k]
            product[start] = up_to[start]
            for i in range(dimension):
                table, position = tables[i][term, panels[i]], positions[i]
                for k in range(first, last):
                    flow = 0.0
                    for power in range(_ORDER):
                        flow = flow * position + table[_ORDER - 1 - power, k]
                    product[k] *= flow
            total = 0.0
            for k in range(first, last):
                total += product[k]
            u[point] += coefficients[term] * total
    return u
