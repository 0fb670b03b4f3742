"""Any smooth function on a bounded spectrum, from one fixed set of poles.

A chain is a rational function in Newton's form,

    r(λ) = Σ_k weight_k B_k(λ) / (λ + pole_k),
    B_0 = 1,    B_(k+1) = growth_k B_k (λ - zero_k) / (λ + pole_k).

Each link costs one solve. Poles may repeat, so the same few factorisations serve every function.
Each zero lies where B_k is largest near its pole, much as Leja's points do. That keeps the links
far from dependent, where partial fractions with the same poles would cancel.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ellipj, ellipkm1

from dolfinx_multimesh.common.arrays import Floats

SMALLEST_ERROR = 1e-13
MOST_LINKS = 600
# The error is measured on a grid with at least so many points for each link ...
POINTS_PER_LINK = 8
# ... and between them it can be this much larger.
_BETWEEN_POINTS = 1.1


@dataclass(frozen=True, eq=False)
class Chain:
    """The coefficients of r, each of shape (links,).

    Attributes:
        gains: An error in a link's solve, in the energy norm of λ + pole, changes the result by at
            most this times as much.
        error: The largest error on the interval, in the sense in which the chain was fitted.
    """

    poles: Floats
    zeros: Floats
    growths: Floats
    weights: Floats
    gains: Floats
    error: float

    def __call__(self, lam: Floats) -> Floats:
        """Return r(λ)."""
        tail = np.zeros_like(lam)
        for k in reversed(range(len(self.poles))):
            tail = self.weights[k] + self.growths[k] * (lam - self.zeros[k]) * tail
            tail /= lam + self.poles[k]
        return tail


def single(pole: float, lower: float) -> Chain:
    """Return the exact chain of 1 / (λ + pole), for λ >= lower."""
    one = np.ones(1)
    return Chain(pole * one, lower * one, 0 * one, one, one / math.sqrt(lower + pole), 0.0)


def poles_needed(lower: float, upper: float, tol: float) -> int:
    """Return the number of poles with which λ^-1/2 meets the relative error `tol`."""
    return math.ceil(math.log(16 * upper / lower) * math.log(8 / tol) / (2 * math.pi**2))


def zolotarev_poles(lower: float, upper: float, count: int) -> Floats:
    """Return the poles of the best relative approximation of λ^-1/2, negated and rising.

    They are evenly spaced in log λ inside the interval, where they suit every power.
    """
    ratio = lower / upper
    sn, cn, *_ = ellipj((np.arange(count // 2) + 0.5) / count * ellipkm1(ratio), 1 - ratio)
    low = (sn / cn) ** 2  # The others mirror these, and the elliptic functions lose digits there.
    middle = [math.sqrt(lower) * math.sqrt(upper)] * (count % 2)
    return np.concatenate([lower * low, middle, upper / low[::-1]])


def nodes(lower: float, upper: float, count: int) -> Floats:
    """Return Chebyshev's points in log λ, rising."""
    return lower * (upper / lower) ** ((1 + np.cos(np.linspace(np.pi, 0, count))) / 2)


def fit(
    function: Callable[[Floats], Floats],
    lower: float,
    upper: float,
    poles: Floats,
    tol: float,
    *,
    relative: bool,
) -> Chain:
    """Return a short chain that meets `tol` on [lower, upper], or else the most accurate one.

    Args:
        function: Positive, and analytic off the negative axis.
        lower: The interval's start, above zero.
        upper: Its end.
        poles: Those that the chain may use, negated.
        tol: The wanted error.
        relative: Whether the error is relative to the function at each λ, or absolute.
    """
    span, tol = math.log(16 * upper / lower), max(tol, SMALLEST_ERROR)
    # Evenly spread poles need span / π² links for a factor e. Wide gaps in log λ need more.
    links = math.log(1 / tol) * max(
        span / np.pi**2, len(poles) * math.exp(span / len(poles) / 2) / 8
    )
    most = min(math.ceil(40 + 1.5 * links), MOST_LINKS)
    lam = nodes(lower, upper, POINTS_PER_LINK * most)
    values = function(lam)
    scale = 1 / values if relative else np.ones_like(lam)
    # A relative error needs all poles, and using each once doubles the rate for powers.
    return grow(lam, values, scale, poles, tol, most, sweep=relative)


def grow(
    lam: Floats, values: Floats, scale: Floats, poles: Floats, tol: float, most: int, *, sweep: bool
) -> Chain:
    """Add the link that lowers the least-squares error most, until the largest error meets `tol`.

    With `sweep`, no pole is used twice before all have been used.
    """
    resolvents = 1 / (lam + poles[:, None])
    basis, triangle = np.empty((most, len(lam))), np.zeros((most, most))
    product, residual, unused = scale, scale * values, np.ones(len(poles), bool)
    links, projections, errors = [], [], []
    for k in range(most):
        allowed = np.flatnonzero(unused | (not sweep or not unused.any()))
        trials = product * resolvents[allowed]
        trials /= np.abs(trials).max(axis=1, keepdims=True)
        trials -= trials @ basis[:k].T @ basis[:k]
        best = allowed[
            np.argmax(np.abs(trials @ residual) / (np.linalg.norm(trials, axis=1) + 1e-8))
        ]
        unused[best] = False

        link = column = product * resolvents[best]
        for _ in range(2):  # Gram and Schmidt's method needs a second pass.
            overlap = basis[:k] @ column
            column = column - overlap @ basis[:k]
            triangle[:k, k] += overlap
        triangle[k, k] = np.linalg.norm(column)
        basis[k] = column / triangle[k, k]
        projections.append(basis[k] @ residual)
        residual = residual - projections[-1] * basis[k]
        errors.append(_BETWEEN_POINTS * np.abs(residual).max())

        zero = lam[np.argmax(np.abs(link / scale) * np.sqrt(lam))]
        growth = 1 / np.abs((lam - zero) * link / scale).max()
        product = growth * (lam - zero) * link
        links.append((poles[best], zero, growth))
        if errors[-1] <= tol:
            break
    size = int(np.argmin(errors)) + 1
    weights = solve_triangular(triangle[:size, :size], projections[:size])
    used, zeros, growths = np.array(links[:size]).T
    gains, tail = np.empty(size), np.zeros_like(lam)
    for k in reversed(range(size)):
        # The error also enters the next right-hand side, with the factor -(zero + pole).
        effect = weights[k] - growths[k] * (zeros[k] + used[k]) * tail
        gains[k] = (np.abs(effect) / np.sqrt(lam + used[k])).max()
        tail = (weights[k] + growths[k] * (lam - zeros[k]) * tail) / (lam + used[k])
    error = _BETWEEN_POINTS * np.abs(scale * (tail - values)).max()
    return Chain(used, zeros, growths, weights, gains, float(error))
