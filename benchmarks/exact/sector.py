"""Manufactured solutions of the Poisson equation with a corner singularity."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import beta

_POWER = 6


@dataclass(frozen=True)
class SectorSolution:
    """``u = (1 - r²/radius²)^6 r^α sin(αθ)`` near a corner of a polygon, and 0 further away.

    It solves ``-Δu = f`` (s = 1) on any polygon that is a sector within `radius` of the corner.
    r is in units of `radius`. The defaults suit (-1, 1)² without the quadrant x > 0, y < 0, where
    α = 2/3. ``SectorSolution(np.pi, zero_flux=True)`` has α = 1/2, and suits (-1, 1) × (0, 1)
    with zero flux on y = 0, x < 0.

    Attributes:
        opening: The interior angle at the corner.
        zero_flux: Whether the side at θ = `opening` has zero flux. u is zero on the side at θ = 0.
        corner: The position of the corner.
        direction: The angle from the x-axis to the side at θ = 0. θ grows anticlockwise.
        radius: The radius of the support of u.
    """

    s: ClassVar[float] = 1.0
    opening: float = 1.5 * np.pi
    zero_flux: bool = False
    corner: tuple[float, float] = (0.0, 0.0)
    direction: float = 0.0
    radius: float = 1.0

    @property
    def alpha(self) -> float:
        """The exponent of the singularity."""
        return np.pi / self.opening / (2 if self.zero_flux else 1)

    @property
    def norm(self) -> float:
        """The L2 norm of u."""
        return self.radius * float(np.sqrt(self.opening / 4 * beta(self.alpha + 1, 2 * _POWER + 1)))

    def f(self, x: np.ndarray) -> np.ndarray:
        """Return the source at points of shape (3, n)."""
        rest, harmonic = self._parts(x)
        bracket = (self.alpha + 1) * rest - (_POWER - 1) * (1 - rest)
        return 4 * _POWER / self.radius**2 * rest ** (_POWER - 2) * bracket * harmonic

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return u at points of shape (3, n)."""
        rest, harmonic = self._parts(x)
        return rest**_POWER * harmonic

    def _parts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``max(1 - r², 0)`` and ``r^α sin(αθ)``."""
        z = (x[0] - self.corner[0] + 1j * (x[1] - self.corner[1])) / self.radius
        # Measuring from the bisector puts the branch cut outside the domain.
        theta = np.angle(z * np.exp(-1j * (self.direction + self.opening / 2))) + self.opening / 2
        r = np.abs(z)
        return np.maximum(1 - r**2, 0), r**self.alpha * np.sin(self.alpha * theta)
