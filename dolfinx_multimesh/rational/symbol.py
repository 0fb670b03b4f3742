"""A chain for a function g of which only values are known: of any sign, rising or falling."""

import math
from dataclasses import dataclass, field

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, digest
from dolfinx_multimesh.rational import chain

# The fit sees one value in so many. The others show what it has missed between them.
_STRIDE = 8


def grid(lower: float, upper: float) -> Floats:
    """Return the rising points at which g must be known."""
    return chain.nodes(lower, upper, _STRIDE * chain.POINTS_PER_LINK * chain.MOST_LINKS + 1)


@dataclass(frozen=True)
class Symbol:
    """The finite values of g on a `grid`. Symbols with the same values are equal."""

    lam: Floats = field(compare=False)
    values: Floats = field(compare=False)
    key: bytes

    @classmethod
    def of(cls, lam: Floats, values: Floats) -> "Symbol":
        """Return the symbol with these values."""
        return cls(lam, values, digest(lam[[0, -1]], values))


@dataclass(frozen=True)
class Factors:
    """The approximation g(λ) ≈ size (λ / unit)^whole r(λ), where |r| reaches about one.

    Attributes:
        links: The chain of r, or None for r = 1.
        least: The least |r| if `error` is relative to r at each λ. It is zero if that is absolute.
        error: The largest error of r.
        worst: The λ at which it lies.
    """

    size: float
    unit: float
    whole: int
    links: chain.Chain | None
    least: float
    error: float
    worst: float


def factorise(g: Symbol, poles: Floats, tol: float) -> Factors:
    """Return factors that meet `tol`, or else the best. A relative error is tried first."""
    size, span = np.abs(g.values), math.log(g.lam[-1] / g.lam[0])
    tried = []
    if g.values.min() > 0 or g.values.max() < 0:
        # What is left falls on average like λ^-s with s in [0, 1), which suits a chain.
        slope = (math.log(size[-1]) - math.log(size[0])) / span
        tried.append(_fit(g, math.ceil(round(slope, 6)), poles, tol, relative=True))
    if not tried or tried[0].error > tol:
        # An absolute error would swamp the low modes if g grew, so its growth is divided out.
        low, high = (max(half.max(), np.finfo(float).tiny) for half in np.array_split(size, 2))
        slope = (math.log(high) - math.log(low)) / (span / 2)
        whole = min(max(round(slope), 0), _most_whole(span))
        tried.append(_fit(g, whole, poles, tol, relative=False))
    return min(tried, key=lambda factors: factors.error)


def _most_whole(span: float) -> int:
    """Return the largest power under which the lowest mode is not lost in round-off."""
    return math.ceil(-math.log(np.finfo(float).eps) / span)


def _fit(g: Symbol, whole: int, poles: Floats, tol: float, *, relative: bool) -> Factors:
    lam, unit = g.lam, math.sqrt(g.lam[0]) * math.sqrt(g.lam[-1])
    rest = g.values / (lam / unit) ** whole
    size = float(rest[np.abs(rest).argmax()])
    rest = rest / size if size else np.ones_like(lam)
    least = float(np.abs(rest).min()) if relative else 0.0
    # Round-off in the load is relative to the largest value. A fall like 1 / λ is harmless.
    if relative and not least >= min(chain.SMALLEST_ERROR / 100 / tol, lam[0] / lam[-1] / 2):
        return Factors(size, unit, whole, None, least, math.inf, lam[np.abs(rest).argmin()])
    scale = 1 / rest if relative else np.ones_like(lam)
    links, errors = None, scale * np.abs(1 - rest)
    if errors.max() > tol:
        seen = lam[::_STRIDE], rest[::_STRIDE], scale[::_STRIDE]
        links = chain.grow(*seen, poles, tol, chain.MOST_LINKS, sweep=relative)
        errors = np.nan_to_num(scale * np.abs(links(lam) - rest), nan=math.inf)
    return Factors(size, unit, whole, links, least, errors.max(), lam[errors.argmax()])
