"""One-dimensional factors of a separable source, and their heat flow on an interval."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from benchmarks.exact.panels import graded, merged, spread

# Panels shrink by RATIO towards ends and jumps, down to NEAREST times the interval's length.
NEAREST = 1e-12
RATIO = 1.25
# Up to this time one image in each end is exact to round-off, and after it _MODES modes are.
_SWITCH = 0.005
_MODES = 30


@dataclass(frozen=True)
class Interval:
    """One axis of a box.

    Attributes:
        lower: The coordinate of its lower end.
        length: Its length.
        dirichlet: For the lower and the upper end, whether u is zero there (or else its flux).
    """

    lower: float
    length: float
    dirichlet: tuple[bool, bool]

    def unit(self, x: np.ndarray | float) -> np.ndarray:
        """Map coordinates to [0, 1]."""
        return (np.asarray(x) - self.lower) / self.length

    @property
    def first_mode(self) -> int:
        """The number of the lowest eigenfunction: 0 if it is the constant, else 1."""
        return int(any(self.dirichlet))

    def frequency(self, k: np.ndarray | int) -> np.ndarray:
        """Return the square root of eigenvalue `k` on [0, 1]."""
        return np.pi * (np.asarray(k) - 0.5 * (self.dirichlet[0] != self.dirichlet[1]))

    def mode(self, k: np.ndarray | int, y: np.ndarray) -> np.ndarray:
        """Return eigenfunction `k`, of amplitude 1, at `y` in [0, 1]."""
        return (np.sin if self.dirichlet[0] else np.cos)(self.frequency(k) * y)


class Profile(ABC):
    """A function of one coordinate. Its methods work on the axis mapped to ``y`` in [0, 1]."""

    @abstractmethod
    def values(self, axis: Interval, y: np.ndarray) -> np.ndarray:
        """Return the profile at `y`."""

    @abstractmethod
    def breaks(self, axis: Interval) -> np.ndarray:
        """Return the ends of panels that resolve the heat flow at all times."""

    @abstractmethod
    def flow(self, axis: Interval, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return the heat flow from the profile at ascending times, of shape (len(y), len(t))."""

    def support(self) -> tuple[float, float]:
        """Return the coordinates outside which the profile is small."""
        return -np.inf, np.inf


class _ImageProfile(Profile):
    """A profile whose heat flow on the whole line has a closed form."""

    @abstractmethod
    def _free_flow(self, axis: Interval, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return the heat flow on the line from the profile cut off outside [0, 1]."""

    def flow(self, axis: Interval, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        y, early, late = y[:, None], t[t < _SWITCH], t[t >= _SWITCH]
        images = self._free_flow(axis, y, early)
        for mirrored, dirichlet in zip((-y, 2 - y), axis.dirichlet, strict=True):
            images += (-1 if dirichlet else 1) * self._free_flow(axis, mirrored, early)

        breaks = merged([np.linspace(0, 1, _MODES), self.breaks(axis)], 0, 1)
        nodes, weights = np.polynomial.legendre.leggauss(12)
        points = spread(breaks, nodes).ravel()
        weights = np.outer(np.diff(breaks) / 2, weights).ravel()
        k = axis.first_mode + np.arange(_MODES)
        modes = axis.mode(k, points[:, None])
        amplitudes = (weights * self.values(axis, points)) @ modes / (weights @ modes**2)
        decay = np.exp(-np.outer(axis.frequency(k) ** 2, late))
        return np.hstack([images, (amplitudes * axis.mode(k, y)) @ decay])


@dataclass(frozen=True)
class Step(_ImageProfile):
    """The indicator of ``a <= x <= b``, in the box's coordinates. Either end may be infinite."""

    a: float
    b: float

    def __post_init__(self) -> None:
        if not self.a < self.b:
            raise ValueError(f"a step needs a < b, not a = {self.a} and b = {self.b}")

    def values(self, axis: Interval, y: np.ndarray) -> np.ndarray:
        """Return 1 inside the step and 0 outside."""
        return ((axis.unit(self.a) <= y) & (y <= axis.unit(self.b))).astype(float)

    def breaks(self, axis: Interval) -> np.ndarray:
        """Return breakpoints graded towards both jumps."""
        return np.concatenate([graded(edge, NEAREST, 0.25, RATIO) for edge in self._edges(axis)])

    def support(self) -> tuple[float, float]:
        """Return the ends of the step."""
        return self.a, self.b

    def _edges(self, axis: Interval) -> np.ndarray:
        return np.clip(axis.unit(np.array([self.a, self.b])), 0, 1)

    def _free_flow(self, axis: Interval, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        a, b = self._edges(axis)
        return ndtr((b - y) / np.sqrt(2 * t)) - ndtr((a - y) / np.sqrt(2 * t))


class One(Step):
    """The constant 1."""

    def __init__(self) -> None:
        super().__init__(-np.inf, np.inf)


@dataclass(frozen=True)
class Gaussian(_ImageProfile):
    """``exp(-(x - centre)² / (2 width²))``, in the box's coordinates."""

    centre: float
    width: float

    def __post_init__(self) -> None:
        if not self.width > 0:
            raise ValueError(f"a Gaussian needs a positive width, not {self.width}")

    def values(self, axis: Interval, y: np.ndarray) -> np.ndarray:
        """Return the bell, of height 1."""
        return np.exp(-0.5 * ((y - axis.unit(self.centre)) * axis.length / self.width) ** 2)

    def breaks(self, axis: Interval) -> np.ndarray:
        """Return breakpoints that are even across the bell and graded beyond it."""
        centre, width = float(axis.unit(self.centre)), self.width / axis.length
        bell = centre + width * np.linspace(-6, 6, 31)
        return np.concatenate([bell, graded(centre, 6 * width, 0.25, RATIO)])

    def support(self) -> tuple[float, float]:
        """Return the interval of three widths on each side."""
        return self.centre - 3 * self.width, self.centre + 3 * self.width

    def _free_flow(self, axis: Interval, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        offset, width = y - axis.unit(self.centre), self.width / axis.length
        variance = width**2 + 2 * t
        # The bell times the heat kernel is a normal density, of which [0, 1] holds a share.
        shift, deviation = offset * 2 * t / variance, width * np.sqrt(2 * t / variance)
        share = ndtr((1 - y + shift) / deviation) - ndtr((shift - y) / deviation)
        return width / np.sqrt(variance) * np.exp(-0.5 * offset**2 / variance) * share


@dataclass(frozen=True)
class Mode(Profile):
    """Eigenfunction `k` of its axis, of amplitude 1.

    With y in [0, 1] it is ``sin(kπy)`` between Dirichlet ends and ``cos(kπy)`` between zero-flux
    ends, where k may be 0. Between ends of different kinds, k - 1/2 takes the place of k.
    """

    k: int

    def values(self, axis: Interval, y: np.ndarray) -> np.ndarray:
        """Return the eigenfunction."""
        return axis.mode(self.k, y)

    def breaks(self, axis: Interval) -> np.ndarray:
        """Return four panels for each half wave."""
        if self.k != int(self.k) or self.k < axis.first_mode:
            raise ValueError(f"modes are whole numbers from {axis.first_mode} on, not {self.k}")
        return np.linspace(0, 1, 4 * int(self.k) + 1)

    def flow(self, axis: Interval, y: np.ndarray, t: np.ndarray) -> np.ndarray:
        """Return the eigenfunction times its exponential decay."""
        return np.outer(self.values(axis, y), np.exp(-(axis.frequency(self.k) ** 2) * t))
