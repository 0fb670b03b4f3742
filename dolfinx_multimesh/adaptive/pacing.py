"""Steps of refinement that are sized by their distance to the tolerance.

A fixed θ takes many small steps, each a solve, and the last one overshoots. Here cells above a
threshold are bisected as often as it takes to bring them below it, and the threshold is set so that
a few equal steps end just inside the tolerance.
"""

import os

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from scipy.optimize import brentq

from dolfinx_multimesh.forest.reference import Floats

# Indicators are counted in bins by the logarithm of their share, so ranks agree on the threshold.
_BINS_PER_HALVING, _BINS = 16, 1024
# The last step aims this far inside the tolerance, since a near miss costs a whole iteration.
_AIM = float(os.environ.get("AIM", 0.9))
# Larger steps trust indicators from too coarse a mesh, and waste cells.
_LARGEST_GROWTH = float(os.environ.get("LG", 3.0))
_ML = float(os.environ.get("ML", 2))


class Pacer:
    """Plans each step, and learns from the last how much a bisection achieves."""

    def __init__(self, comm: MPI.Comm, dim: int, degree: int) -> None:
        self._comm, self._most = comm, int(_ML * dim)
        # The share of a cell's squared error that one bisection leaves: at first, as if u is smooth.
        self._left = self._best = 2 ** (-2 * (degree + 1) / dim)
        self._worst = 2 ** (-1 / dim)
        self._last: tuple[float, Floats] | None = None

    def plan(
        self, squares: list[Floats], error: float, target: float, room: float
    ) -> list[NDArray[np.int8]]:
        """Return how often to bisect each cell. Collective.

        Args:
            squares: The squared indicators of this rank's meshes.
            error: The estimate that they belong to.
            target: What it must fall to.
            room: By what factor the meshes may still grow.
        """
        self._learn(error)
        total = self._comm.allreduce(sum(values.sum() for values in squares)) or 1.0
        bins = [_bins(values, total) for values in squares]
        histogram = np.zeros((2, _BINS))
        for values, where in zip(squares, bins, strict=True):
            histogram += (
                np.bincount(where, values / total, _BINS),
                np.bincount(where, minlength=_BINS),
            )
        shares, cells = self._comm.allreduce(histogram)

        # Row t holds the bisections of each bin when bin t is the last to be marked.
        used = np.flatnonzero(shares)
        if len(used) == 0:
            return [np.zeros(len(values), np.int8) for values in squares]
        per_bisection = _BINS_PER_HALVING * np.log2(2 / self._left)
        by_lead = np.minimum(np.arange(_BINS) // per_bisection + 1, self._most)
        remaining = shares.sum() - np.convolve(shares, 1 - self._left**by_lead)[used]
        growth = 1 + np.convolve(cells, 2**by_lead - 1)[used] / cells.sum()

        # Where more cells buy almost nothing, the step is long enough.
        limit = np.clip(room, 1, _LARGEST_GROWTH)
        floor = self._left**self._most
        longest = (
            max(
                min(
                    np.count_nonzero(growth <= limit),
                    np.count_nonzero(remaining > float(os.environ.get("FL", 1.3)) * floor),
                ),
                1,
            )
            - 1
        )
        needed = 2 * np.log(min(_AIM * target / error, _AIM)) if target > 0 else -1e3
        steps = np.ceil(needed / np.log(min(remaining[longest], 0.99)))
        last = used[min(np.count_nonzero(remaining > np.exp(needed / steps)), longest)]

        levels = np.zeros(_BINS, np.int8)
        levels[: last + 1] = by_lead[: last + 1][::-1]
        self._last = error, np.bincount(levels, shares)
        return [levels.take(where) for where in bins]

    def _learn(self, error: float) -> None:
        """Fit the share that a bisection leaves to what the last step achieved."""
        if self._last is None:
            return
        before, shares = self._last

        def excess(left: float) -> float:
            return np.polynomial.polynomial.polyval(left, shares) - (error / before) ** 2

        worst = self._worst  # That of a layer which no cell resolves.
        if excess(self._best) >= 0 or excess(worst) <= 0:
            self._left = self._best if excess(self._best) >= 0 else worst
        else:
            self._left = brentq(excess, self._best, worst)


def _bins(squares: Floats, total: float) -> NDArray[np.intp]:
    # The offset keeps the shares of a uniform error, powers of two, away from a bin's edge.
    place = -_BINS_PER_HALVING * np.log2(squares / total + 1e-300) + 0.5**0.5
    return np.minimum(place, _BINS - 1).astype(np.intp)
