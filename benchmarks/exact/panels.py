"""Piecewise polynomials in one variable, on panels graded towards singular points."""

import numba
import numpy as np


def graded(centre: float, smallest: float, largest: float, ratio: float) -> np.ndarray:
    """Return breakpoints at and around `centre`, whose distances from it grow by `ratio`."""
    count = max(int(np.ceil(np.log(largest / smallest) / np.log(ratio))), 0)
    distances = largest / ratio ** np.arange(count + 1)
    return centre + np.concatenate([-distances, [0.0], distances])


def merged(parts: list[np.ndarray], lower: float, upper: float) -> np.ndarray:
    """Return the sorted, distinct breakpoints of all `parts` in an interval, with its ends."""
    return np.unique(np.clip(np.concatenate([[lower, upper], *parts]), lower, upper))


def spread(breaks: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Map `nodes` from [-1, 1] to every panel; the result has shape (panels, nodes)."""
    return breaks[:-1, None] + np.diff(breaks)[:, None] * (nodes + 1) / 2


def to_monomials(nodes: np.ndarray) -> np.ndarray:
    """Return the matrix from values at `nodes` to coefficients of ascending powers."""
    return np.linalg.inv(np.vander(nodes, increasing=True))


@numba.njit(cache=True)
def locate(breaks: np.ndarray, x: float) -> tuple[int, float]:
    """Return the panel nearest to `x`, and the position of `x` in it, in [-1, 1]."""
    panel, end = 0, len(breaks) - 1
    while end - panel > 1:
        middle = (panel + end) // 2
        if x < breaks[middle]:
            end = middle
        else:
            panel = middle
    position = 2 * (x - breaks[panel]) / (breaks[end] - breaks[panel]) - 1
    return panel, min(max(position, -1.0), 1.0)
