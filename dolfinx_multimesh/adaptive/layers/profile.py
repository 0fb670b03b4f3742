"""The error across a boundary layer, from a model in one dimension.

At a distance d from the wall, f = 1 gives u = d^2s / (Γ(1 + 2s) cos πs) plus a smooth function. The
elements come close to the best approximation of that power, whose error scales with the cell.
Geometric layers and a high degree converge exponentially: see Banjai, Melenk and Schwab,
arXiv 2011.05701.
"""

from functools import lru_cache
from math import cos, gamma, pi

import numpy as np
from numpy.polynomial import legendre

from dolfinx_multimesh.common.arrays import Floats

# A layer's near side is between these fractions of its far side's distance from the wall. Below the
# first, a higher degree gains too little there to show the error. Above the second, the cells
# beyond the layers hold more error than the layers do.
RATIOS = np.geomspace(0.06, 0.7, 24)


class Profile:
    """The squared L2 errors of one degree, for a cell of height 1 at the wall.

    Attributes:
        uncut: The error of that cell.
        beyond: The error of the next cell of the same height.
    """

    def __init__(self, degree: int, s: float) -> None:
        # At s = 1/2 the factor has a pole, which the polynomial d cancels: u is like d log d.
        s = s if abs(s - 0.5) > 1e-3 else 0.501
        # At s = 1 there is no layer, but corners need the shares, which have a limit.
        smooth, s = s == 1 and degree > 1, min(s, 0.9999)
        power, factor = 2 * s, (gamma(1 + 2 * s) * cos(pi * s)) ** -2
        # Müntz's formula, for the polynomials that vanish at the wall.
        k = np.arange(1, degree + 1)
        self.uncut = float(factor / (2 * power + 1) * np.prod((power - k) / (power + k + 1)) ** 2)

        x, weights = legendre.leggauss(degree + 24)
        higher = legendre.legvander(x, degree + 12)[:, degree + 1 :]
        higher *= np.sqrt(np.arange(degree + 1, degree + 13) + 0.5)

        def between(near: Floats) -> Floats:
            half = (1 - near[:, None]) / 2
            return factor * (half * ((1 + half * (x - 1)) ** power * weights @ higher) ** 2).sum(
                axis=1
            )

        self._shares = np.minimum.accumulate(np.log(between(RATIOS) / self.uncut))
        self._known = np.log(np.r_[RATIOS[0] ** 3, RATIOS]), np.r_[0, self._shares]
        self.beyond = float(between(np.array([0.5]))[0] * 2 ** (2 * power + 1))
        if smooth:
            self.uncut = self.beyond = 0.0

    def share(self, ratios: Floats) -> Floats:
        """Return the error of a slab with these ratios, over that of the uncut cell."""
        return np.exp(np.interp(np.log(ratios), *self._known))

    def ratio(self, shares: Floats) -> Floats:
        """Return the smallest ratio that is allowed and keeps a slab's error to these shares."""
        return np.exp(np.interp(-np.log(shares), -self._shares, np.log(RATIOS)))


profile = lru_cache(maxsize=64)(Profile)
