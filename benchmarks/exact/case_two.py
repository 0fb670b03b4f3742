"""The exact solution of the paper's test case II."""

from functools import cached_property

import numba
import numpy as np
from scipy.special import gammaincc

from benchmarks.exact.box import BoxSolution
from benchmarks.exact.profiles import One
from benchmarks.exact.quarter_disc import RADIUS, SPLIT, EarlyPart

# At the time SPLIT, higher modes have decayed by more than 1e-11.
_MODES = 36


class CaseTwoSolution:
    """The solution on the unit square for f = -1 in two quarter discs and 1 elsewhere.

    The discs have radius 0.6 and centres (0, 0) and (1, 1). Their heat-flow integral is split into
    an early part, which is local, and a late part, which is a short sine series. Building the
    tables takes a second or two, so keep the object.

    Args:
        s: The power, in (0, 1].
    """

    def __init__(self, s: float) -> None:
        self.s = s
        self._background = BoxSolution(s, [(1.0, (One(), One()))], (0, 0), (1, 1))
        self._early = EarlyPart(s)
        eigenvalues = _eigenvalues(_MODES)
        self._late = _disc_amplitudes(_MODES) * gammaincc(s, SPLIT * eigenvalues) / eigenvalues**s

    def f(self, x: np.ndarray) -> np.ndarray:
        """Return the source at points of shape (3, n)."""
        nearest = np.minimum(x[0] ** 2 + x[1] ** 2, (1 - x[0]) ** 2 + (1 - x[1]) ** 2)
        return np.where(nearest < RADIUS**2, -1.0, 1.0)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return u at points of the square, of shape (3, n)."""
        a, b = np.array(x[:2], float, order="C")
        discs = self._early(a, b) + self._early(1 - a, 1 - b) + _sine_series(a, b, self._late)
        return self._background(x) - 2 * discs

    @cached_property
    def norm(self) -> float:
        """The L2 norm of u, to about seven digits."""
        # In polar coordinates about the origin, the triangle 0 < y < x, x + y < 1 has its singular
        # lines at the ends of the intervals. By symmetry it holds a quarter of the integral.
        t = np.linspace(-3, 3, 121)
        nodes = (1 + np.tanh(np.pi / 2 * np.sinh(t))) / 2
        weights = np.cosh(t) * nodes * (1 - nodes)
        weights /= weights.sum()
        angle = np.pi / 4 * nodes[:, None]
        total = 0.0
        for inner, outer in ((0.0, RADIUS), (RADIUS, 1 / (np.cos(angle) + np.sin(angle)))):
            r = inner + (outer - inner) * nodes
            x = np.array([r * np.cos(angle), r * np.sin(angle)])
            u = self(x.reshape(2, -1)).reshape(x.shape[1:])
            total += np.pi * weights @ (u**2 * r * (outer - inner)) @ weights
        return float(np.sqrt(total))


def _eigenvalues(count: int) -> np.ndarray:
    squares = (np.pi * np.arange(1, count + 1)) ** 2
    return squares[:, None] + squares


def _disc_amplitudes(count: int) -> np.ndarray:
    """Return the amplitudes of ``sin(kπx) sin(lπy)`` in the indicator of both quarter discs."""
    nodes, weights = np.polynomial.legendre.leggauss(4 * count)
    angle = np.pi / 4 * (nodes + 1)
    x, height = RADIUS * np.cos(angle), RADIUS * np.sin(angle)
    k = np.arange(1, count + 1)[:, None]
    columns = (1 - np.cos(np.pi * k * height)) / (np.pi * k)
    one_disc = np.pi * (np.sin(np.pi * k * x) * height * weights) @ columns.T
    return one_disc * (1 + (-1.0) ** (k + k.T))


@numba.njit(cache=True, fastmath=True)
def _sine_series(x: np.ndarray, y: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    values = np.zeros(len(x))
    sines = np.zeros((2, _MODES + 1))
    for point in range(len(x)):
        for i, angle in enumerate((np.pi * x[point], np.pi * y[point])):
            sines[i, 1], factor = np.sin(angle), 2 * np.cos(angle)
            for k in range(1, _MODES):
                sines[i, k + 1] = factor * sines[i, k] - sines[i, k - 1]
        total = 0.0
        for k in range(_MODES):
            for m in range(_MODES):
                total += sines[0, k + 1] * amplitudes[k, m] * sines[1, m + 1]
        values[point] = total
    return values
