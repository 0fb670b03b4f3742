"""Exact solutions of ``(c - Δ)^s u = f`` on the unit sphere."""

from collections.abc import Sequence

import numpy as np
from scipy.special import eval_legendre

from benchmarks.exact.radial import HemisphereSolution


class HarmonicsSolution:
    """The solution for a sum of ``P_l(a·x)``, with distinct `degrees` l and seeded axes a.

    Each is a spherical harmonic, with the eigenvalue ``c + l (l + 1)``.
    """

    def __init__(
        self, s: float, reaction: float, degrees: Sequence[int] = (0, 1, 2, 5), seed: int = 0
    ) -> None:
        self.s, self.lambda_min, self._degrees = s, reaction, np.unique(degrees)
        axes = np.random.default_rng(seed).normal(size=(len(self._degrees), 3))
        self._axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        self._factors = (reaction + self._degrees * (self._degrees + 1.0)) ** -s
        self.norm = float(np.sqrt(self._factors**2 @ (4 * np.pi / (2 * self._degrees + 1))))

    def f(self, x: np.ndarray) -> np.ndarray:
        """Return the source at points of shape (3, n)."""
        return self._harmonics(x).sum(axis=0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return u at points of shape (3, n)."""
        return self._factors @ self._harmonics(x)

    def _harmonics(self, x: np.ndarray) -> np.ndarray:
        return eval_legendre(self._degrees[:, None], self._axes @ x / np.linalg.norm(x, axis=0))


class TwoCapsSolution:
    """The solution for f = 1 on the side of a great circle that `axis` points to, and -1 beyond.

    It is odd, and so the hemisphere's on each side.
    """

    def __init__(self, s: float, reaction: float, axis: Sequence[float] = (0, 0, 1)) -> None:
        self._half = HemisphereSolution(s, reaction)
        self._axis = np.divide(axis, np.linalg.norm(axis))
        self.s, self.lambda_min, self.norm = s, reaction, float(np.sqrt(2) * self._half.norm)

    def f(self, x: np.ndarray) -> np.ndarray:
        """Return the source at points of shape (3, n)."""
        return np.where(self._axis @ x < 0, -1.0, 1.0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return u at points of shape (3, n)."""
        across = np.linalg.norm(np.cross(self._axis, x.T), axis=1)
        return self.f(x) * self._half(np.array([across, 0 * across, np.abs(self._axis @ x)]))
