"""Joint Dörfler marking over the cells of all terms."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats, Longs

# Squared indicators this close count as equal: round-off must not decide between them.
_TIE = 1e-8


def mark(indicators: Sequence[ArrayLike], theta: float = 0.5) -> list[Longs]:
    """Mark the fewest cells whose squared indicators hold the fraction `theta` of the total.

    Args:
        indicators: For each term, the weighted indicator `a_l η_{l,K}` of each of its cells.
        theta: Dörfler's parameter, in (0, 1].

    Returns:
        For each term, the indices of its marked cells, in increasing order.
    """
    theta = checks.positive("theta", theta, at_most=1)
    arrays = [np.asarray(values, dtype=float) for values in indicators]
    if any(values.ndim != 1 for values in arrays):
        raise ValueError("indicators must hold one one-dimensional array for each term")
    joined = np.concatenate([np.empty(0), *arrays])
    if not np.all(np.isfinite(joined) & (joined >= 0)):
        raise ValueError("indicators must be finite and not negative")
    squares = (joined / (joined.max(initial=0) or 1)) ** 2
    smallest, number = threshold(squares, theta)
    marked = squares > smallest
    marked[np.flatnonzero(squares == smallest)[: number - marked.sum()]] = True
    ends = np.cumsum([len(values) for values in arrays], dtype=int)
    return [np.flatnonzero(part) for part in np.split(marked, ends)[:-1]]


def least_marked(squares: Floats, theta: float) -> float:
    """Return the value from which on to mark, so that cells that tie are marked together."""
    return threshold(squares, theta)[0] * (1 - _TIE)


def threshold(squares: Floats, theta: float) -> tuple[float, int]:
    """Return the smallest value in a minimal Dörfler set, and the size of the set.

    Each round splits the undecided values at their median and drops one half, so the time is
    linear (Pfeiler and Praetorius, Math. Comp. 89, 2020).
    """
    rest = squares[squares > 0]
    if len(rest) == 0:
        return np.inf, 0
    if theta == 1:
        return float(rest.min()), len(rest)
    missing, number = theta * rest.sum(), 1
    while len(rest) > 1:
        half = len(rest) // 2
        rest.partition(half)
        upper = rest[half:].sum()
        if upper >= missing:
            rest = rest[half:]
        else:
            missing, number, rest = missing - upper, number + len(rest) - half, rest[:half]
    return float(rest[0]), number
