"""A term's response to the detail of f that even the degree q cannot follow.

On a cell, let f_k be the part of f of degree k, for k = q - 1 and q, and f_∞ what lies beyond. Let
ω_k be A times its squared wave number, and γ = b r + c. The term damps f_k by γ + b ω_k. Degree q
holds that response only as far as γ makes it, since under diffusion it has two degrees more. So

    detail² = κ ‖f_∞‖² / (γ + b ω_∞ / μ)² + Σ_k ‖f_k‖² (b ω_k / μ)² / (γ + b ω_k / μ)⁴.

Continuous elements have fewer unknowns than the polynomials that f is projected on. κ is that ratio
along one axis, and at a jump the squared error grows in proportion to it.

The wave numbers are rough. A jump is damped far more if it runs close to a facet, where elements
can bend, and less if it lies across the weak axis of A. So μ is the ratio by which they miss the
response that has been computed. For a jump in mid-cell, the gain holds half the squared response:

    μ² = 2 ‖gain - its mean‖² / Σ_k ‖f_k‖² / (γ + b ω_k)²,

kept between `_LEAST` and the ratio of A's mean eigenvalue to its least.
"""

from math import comb, factorial

import numpy as np

from dolfinx_multimesh.adaptive.forest.reference import mean_squares
from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.common.arrays import Floats

_TINY = np.finfo(float).tiny
# By q - p. A narrow source can hide from one degree more easily than from two.
# benchmarks/constants.py shows the estimate too low with no floor, and far too high with 1.
_LEAST = {1: 0.45, 2: 0.1}


class Detail:
    """The cells of one mesh on which f is no polynomial of degree q."""

    def __init__(self, mesh: TermMesh) -> None:
        it, load = mesh.discretisation, mesh.load
        dim, p, q = it.forest.dim, it.degree, it.top
        self._cells = cells = np.flatnonzero(load.remainder)
        cut, strength = mesh.cut[cells], mesh.cells.strength[cells]
        kappa = (comb(q + dim, dim) * factorial(dim) / q**dim) ** (1 / dim)
        parts = [
            load.moments[cells, comb(k + dim - 1, dim) : comb(k + dim, dim)] for k in (q - 1, q)
        ]
        # A row for each k, and the last one for ∞. No detail is smoother than the term's error.
        self._squares = np.array([*map(mean_squares, parts), kappa * load.remainder[cells] ** 2])
        waves = [it.source.frequency(cut, below) for below in (p, q - 1)]
        self._omega = strength * np.array([*waves, load.frequency[cells]])
        self._reaction = mesh.cells.means[cells, -1] / mesh.cells.volumes[cells]
        self._range = _LEAST[q - p], strength / it.operator.least_diffusion[it.forest.origins(cut)]

    def __call__(self, b: float, c: float, gain: Floats) -> Floats:
        """Return each cell's detail as a root mean square, given the gain's coefficients."""
        detail = np.zeros(len(gain))
        if not len(self._cells):
            return detail
        gamma, diffusion = b * self._reaction + c + _TINY, b * self._omega
        foretold = ((np.sqrt(self._squares) / (gamma + diffusion))[:-1] ** 2).sum(axis=0)
        mu = np.sqrt(2 * mean_squares(gain[self._cells, 1:])) / np.sqrt(foretold + _TINY)
        diffusion = diffusion / np.clip(mu, *self._range)
        unheld = np.vstack([(diffusion / (gamma + diffusion))[:-1], np.ones_like(gamma)])
        detail[self._cells] = np.sqrt((self._squares * (unheld / (gamma + diffusion)) ** 2).sum(0))
        return detail
