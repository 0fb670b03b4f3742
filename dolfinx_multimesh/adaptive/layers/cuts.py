"""Where to cut cells so that all slabs have about the same error, from the outside in."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.layers.profile import RATIOS, Profile
from dolfinx_multimesh.common.arrays import Floats

_MOST_CUTS = 60
# A cut is tried at these shares of the tallest cell.
_TRIALS = np.r_[RATIOS[::-1], RATIOS[0] * RATIOS[::-1]]


class Cuts(NamedTuple):
    """Places of cuts, their squared error, and how many slabs had a full share of it."""

    places: Floats
    error: float
    slabs: float


def share_out(cut: Callable[[float], Cuts], total: float, slabs: float) -> Cuts:
    """Return the cuts whose slabs have the squared error `total`, given a guess at their number."""
    for _ in range(4):
        found = cut(total / slabs)
        if found.slabs <= 1.05 * slabs and (found.slabs >= 0.8 * slabs or found.error > total / 2):
            break
        slabs = max(found.slabs, 1)
    return found


def fewest(cut: Callable[[float], Cuts], total: float, found: Cuts) -> Cuts:
    """Return the fewest cuts within the squared error `total`, from some that were `found`."""
    allowed = max(found.error, total / 100) / max(found.slabs, 1)
    while allowed < total and (fewer := cut(allowed := 1.4 * allowed)).error <= total:
        found = min(found, fewer, key=lambda x: np.count_nonzero(x.places))
    return found


def towards_wall(
    shape: Profile, exponent: float, heights: Floats, weights: Floats, allowed: float
) -> Cuts:
    """Return falling distances from the wall, which all its cells share.

    Args:
        shape: The profile.
        exponent: An uncut cell's squared error is its weight times this power of its height.
        heights: Of the cells.
        weights: Of the cells.
        allowed: The squared error of each layer, around the whole wall.
    """
    levels, total, done = list[float](), 0.0, False
    while (inner := weights * heights**exponent).sum() > allowed and not done:
        # Cells with next to no error leave the choice to the others.
        trials = heights[inner > allowed / len(inner) / 100].max() * _TRIALS
        ratios = trials[:, None] / heights
        slab = (inner * shape.share(ratios) * (ratios <= 1.01 * RATIOS[-1])).sum(axis=1)
        left = np.minimum(heights, trials[:, None]) ** exponent @ weights
        too_thick = ((inner > allowed / 10) & (ratios < 0.99 * RATIOS[0])).any(axis=1)
        slab[too_thick] = np.inf
        # A last cut may share out the error between its two sides as it likes.
        done = (slab + left).min() <= 2 * allowed or len(levels) == _MOST_CUTS
        fits = np.count_nonzero(np.maximum.accumulate(slab) <= allowed)
        deepest = int((slab + left).argmin()) if done else max(int(fits) - 1, 0)
        # What the largest ratio leaves in excess is for bisection to remove.
        total += slab[deepest] if done else min(slab[deepest], allowed)
        levels.append(trials[deepest])
        heights = np.where(ratios[deepest] <= 1.01 * RATIOS[-1], trials[deepest], heights)
    return Cuts(np.array(levels), total + inner.sum(), len(levels) + 1)


def towards_tips(
    shape: Profile, exponents: Floats, errors: Floats, rings: Floats, least: Floats, allowed: float
) -> Cuts:
    """Return for each corner falling fractions of its cells, padded with zeros.

    Args:
        shape: The profile.
        exponents: The squared errors fall like these powers of the innermost cell's size.
        errors: The squared errors of the uncut cells.
        rings: What the share of the outermost slab is a share of.
        least: The smallest fractions that digits allow.
        allowed: The squared error of each slab at each corner.
    """
    t, columns, total = np.ones(len(errors)), [np.zeros((len(errors), 0))], 0.0
    for _ in range(_MOST_CUTS):
        inner, ring = errors * t**exponents, rings * t**exponents + np.finfo(float).tiny
        going = (inner > allowed) & (t * RATIOS[-1] > least)
        if not going.any():
            break
        ratio = shape.ratio(allowed / ring)
        enough = (allowed / np.maximum(inner, allowed)) ** (1 / exponents)
        # The last cut leaves the same slack on both of its sides.
        ratio = np.maximum(np.clip(np.sqrt(ratio * enough), ratio, RATIOS[-1]), least / t)
        total += np.minimum(ring * shape.share(ratio), allowed)[going].sum()
        t = np.where(going, t * ratio, t)
        columns.append((going * t)[:, None])
    steps, inner = np.hstack(columns), errors * t**exponents
    slabs = np.count_nonzero(steps) + np.where(t < 1, 1, np.minimum(inner / allowed, 1)).sum()
    return Cuts(steps, total + inner.sum(), slabs)
