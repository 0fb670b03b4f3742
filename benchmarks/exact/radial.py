"""Exact solutions for f = 1 that depend only on the distance d from a wall.

``(L + c)^-s 1 = sin(πs)/π ∫ t^(1-s) w d(log t)``, where ``(t + c) w - w'' - (ρ'/ρ) w' = 1``, w is
zero at the wall, and ρ is the size of the set at distance d. The integral is a trapezoidal sum.
Chebyshev collocation finds each w within its boundary layer, so that neither a small nor a large t
loses digits, as they do in Bessel's and Legendre's functions.
"""

from collections.abc import Callable
from math import factorial

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import i0, i0e, i1e, k0e, k1e

from benchmarks.exact.panels import graded, merged, spread, to_monomials

# The rule's error is about exp(-2π² / step).
_STEP = 0.5
# Coordinates of size 1 tell no smaller distance from zero.
_NEAREST = 1e-17
# In widths of the layer. Half way there, it has decayed to 1e-13.
_REACH = 60.0
_POINTS = chebyshev.chebpts2(56)
_VALUES, _SLOPES, _BENDS = (
    chebyshev.chebval(_POINTS, chebyshev.chebder(np.eye(len(_POINTS)), k)).T for k in range(3)
)
_NODES, _WEIGHTS = legendre.leggauss(14)

Function = Callable[[np.ndarray], np.ndarray]


class _Profile:
    """A function of the distance from a wall up to `end`, in panels that are graded towards it."""

    def __init__(self, values: Function, end: float, size: Function) -> None:
        self._breaks = merged([np.linspace(0, end, 17), graded(0, _NEAREST, end / 8, 2)], 0, end)
        d = spread(self._breaks, _NODES)
        u = values(d)
        self._table = to_monomials(_NODES) @ u.T
        self.squared_norm = float(np.diff(self._breaks) / 2 @ (size(d) * u**2) @ _WEIGHTS)

    def __call__(self, d: np.ndarray) -> np.ndarray:
        """Return u at these distances, and beyond the wall its value there."""
        breaks = self._breaks
        panel = np.clip(np.searchsorted(breaks, d) - 1, 0, len(breaks) - 2)
        position = np.clip(2 * (d - breaks[panel]) / np.diff(breaks)[panel] - 1, -1, 1)
        u = np.zeros_like(position)
        for coefficients in self._table[::-1]:
            u = u * position + coefficients[panel]
        return u


class WallProfile(_Profile):
    """u as a function of the distance from a wall, to about ten digits.

    Args:
        s: The power, in (0, 1].
        reaction: The constant c.
        length: The distance to the far end.
        size: ρ.
        growth: ρ'/ρ.
        far_wall: Whether u = 0 at the far end, and not u'. The profile then ends half way.

    Attributes:
        squared_norm: The integral of ρ u² over the profile.
        lambda_min: The lowest eigenvalue.
    """

    def __init__(
        self,
        s: float,
        reaction: float,
        length: float,
        size: Function,
        growth: Function,
        far_wall: bool = False,
    ) -> None:
        if not 0 < s <= 1:
            raise ValueError(f"s must be in (0, 1], not {s}")
        self._length, self._growth, self._far_wall = length, growth, far_wall
        super().__init__(
            lambda d: sum(weight * self._resolvent(t + reaction, d) for t, weight in _rule(s)),
            length / 2 if far_wall else length,
            size,
        )
        inverse = (_VALUES @ np.linalg.inv(self._matrix(0.0, length)))[1:-1, 1:-1]
        self.lambda_min = float(
            reaction + (2 / length) ** 2 / np.linalg.eigvals(inverse).real.max()
        )

    def __call__(self, d: np.ndarray) -> np.ndarray:
        """Return u at these distances, and zero beyond the wall."""
        return np.where(d > 0, super().__call__(d), 0.0)

    def _matrix(self, shift: float, depth: float) -> np.ndarray:
        """Return the equations for Chebyshev coefficients on (0, depth), times (depth / 2)²."""
        half = depth / 2
        matrix = shift * half**2 * _VALUES - _BENDS
        matrix[1:-1] -= half * self._growth(half * (_POINTS[1:-1, None] + 1)) * _SLOPES[1:-1]
        matrix[0] = _VALUES[0]
        matrix[-1] = (_VALUES if self._far_wall and depth == self._length else _SLOPES)[-1]
        return matrix

    def _resolvent(self, shift: float, d: np.ndarray) -> np.ndarray:
        """Return w, which is constant beyond its layer."""
        depth = self._length if shift * self._length**2 < _REACH**2 else _REACH / np.sqrt(shift)
        load = np.pad(np.full(len(_POINTS) - 2, (depth / 2) ** 2), 1)
        coefficients = np.linalg.solve(self._matrix(shift, depth), load)
        return chebyshev.chebval(np.minimum(2 * d / depth - 1, 1), coefficients)


def _rule(s: float) -> list[tuple[float, float]]:
    """Return pairs of t and a weight, whose sum of weight / (t + λ) is λ^-s."""
    if s == 1:
        return [(0.0, 1.0)]
    t = np.exp(np.arange(np.log(1e-13), 2 * np.log(_REACH / _NEAREST), _STEP))
    weights = np.sin(np.pi * s) / np.pi * _STEP * t ** (1 - s)
    # Before the first t, w is constant, and after the last, t w. Both tails are geometric series.
    weights[0] /= -np.expm1(-(1 - s) * _STEP)
    weights[-1] /= -np.expm1(-s * _STEP)
    return list(zip(t, weights, strict=True))


class _Radial:
    """A solution with `norm` and `lambda_min`, made of one profile for each wall."""

    def __init__(self, s: float, *profiles: WallProfile) -> None:
        self.s, self._profiles, self.lambda_min = s, profiles, profiles[0].lambda_min
        self.norm = float(np.sqrt(sum(profile.squared_norm for profile in profiles)))

    def f(self, x: np.ndarray) -> np.ndarray:
        """Return the source at points of shape (3, n)."""
        return np.ones(x.shape[1])


class BallSolution(_Radial):
    """The solution for f = 1 on the unit disc (`dim` = 2) or the unit ball."""

    def __init__(self, s: float, dim: int, reaction: float = 0.0) -> None:
        def size(d: np.ndarray) -> np.ndarray:
            return 2 * np.pi * (dim - 1) * (1 - d) ** (dim - 1)

        super().__init__(s, WallProfile(s, reaction, 1.0, size, lambda d: (1 - dim) / (1 - d)))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return u at points of shape (3, n)."""
        return self._profiles[0](1 - np.linalg.norm(x, axis=0))


class RingSolution(_Radial):
    """The solution for f = 1 between the radii `inner` and 1. The outer circle may be `free`."""

    def __init__(
        self, s: float, inner: float = 0.5, reaction: float = 0.0, free: bool = False
    ) -> None:
        def profile(radius: float, sign: int) -> WallProfile:
            return WallProfile(
                s,
                reaction,
                1 - inner,
                lambda d: 2 * np.pi * (radius + sign * d),
                lambda d: sign / (radius + sign * d),
                far_wall=not free,
            )

        super().__init__(s, profile(inner, 1), *([] if free else [profile(1.0, -1)]))
        self._inner, self._free = inner, free

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return u at points of shape (3, n)."""
        r = np.hypot(x[0], x[1])
        u = self._profiles[0](r - self._inner)
        if not self._free:
            outer = 2 * r > 1 + self._inner
            u[outer] = self._profiles[1](1 - r[outer])
        return u


class HemisphereSolution(_Radial):
    """The solution for f = 1 on the half z > 0 of the unit sphere, with u = 0 on the equator."""

    def __init__(self, s: float, reaction: float = 0.0) -> None:
        size, growth = (lambda d: 2 * np.pi * np.cos(d)), (lambda d: -np.tan(d))
        super().__init__(s, WallProfile(s, reaction, np.pi / 2, size, growth))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return u at points of shape (3, n)."""
        return self._profiles[0](np.arctan2(x[2], np.hypot(x[0], x[1])))


class CoreSolution:
    """The solution on the unit disc for f = 1 within the radius a = 1/2, and f = 0 beyond.

    The diffusion is `core` within and 1 beyond. With z² = t / diffusion, t w is a combination of 1,
    I0(zr) and K0(zr) whose value and flux are continuous.
    """

    def __init__(self, s: float, core: float = 1.0) -> None:
        self.s, self._core = s, core
        self._inside, self._outside = (
            _Profile(
                lambda d, sign=sign: sum(x * self._resolvent(t, sign * d) for t, x in _rule(s)),
                0.5,
                lambda d, sign=sign: 2 * np.pi * (0.5 + sign * d),
            )
            for sign in (-1, 1)
        )
        self.norm = float(np.sqrt(self._inside.squared_norm + self._outside.squared_norm))

    def f(self, x: np.ndarray) -> np.ndarray:
        """Return the source at points of shape (3, n)."""
        return 1.0 * (np.hypot(x[0], x[1]) < 0.5)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return u at points of shape (3, n)."""
        d = np.hypot(x[0], x[1]) - 0.5
        return np.where(d < 0, self._inside(-d), self._outside(d))

    def _resolvent(self, t: float, d: np.ndarray) -> np.ndarray:
        """Return w at the radii a + d, which all lie on one side."""
        a, t = 0.5, max(t, 1e-30)
        y, z = np.sqrt(t / self._core), np.sqrt(t)

        def outer(d: np.ndarray, k: Function, i: Function, sign: int) -> np.ndarray:
            """Return exp(za) times what vanishes at r = 1, or minus its slope over z."""
            echo = k0e(z) / i0e(z) * i(z * (a + d)) * np.exp(-z * (2 * (1 - a) - d))
            return k(z * (a + d)) * np.exp(-z * d) + sign * echo

        inward = self._core * y * i1e(y * a) / i0e(y * a)
        on_core = inward / (inward + z * outer(0, k1e, i1e, 1) / outer(0, k0e, i0e, -1))
        if d.max() > 0:
            return on_core / t * outer(d, k0e, i0e, -1) / outer(0, k0e, i0e, -1)
        ratio = i0e(y * (a + d)) / i0e(y * a) * np.exp(y * d)
        rest = 1 - ratio
        if y < 1:  # That difference has few digits, so I0's series gives it.
            terms = ((y * a / 2) ** (2 * k) - (y * (a + d) / 2) ** (2 * k) for k in range(1, 9))
            rest = sum(x / factorial(k + 1) ** 2 for k, x in enumerate(terms)) / i0(y * a)
        return (on_core * ratio + rest) / t
