"""Steps of refinement that are sized by their distance to the tolerance.

A fixed θ takes many small steps, each a solve, and the last one overshoots. Here one step holds
several rounds of Dörfler marking on a `Forecast`, which stop so that a few equal steps end just
inside the tolerance.
"""

from collections.abc import Mapping

import numpy as np
from mpi4py import MPI
from numpy.polynomial.polynomial import polyval

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.loop.forecast import Forecast, Indicated
from dolfinx_multimesh.adaptive.term.discretisation import Discretisation
from dolfinx_multimesh.common.arrays import Floats, Ints

# The last step aims this far inside the tolerance, since a near miss costs a whole iteration.
_AIM = 0.9
# A step is planned to multiply the cells by at most this, and to halve a cell's size so often.
# Larger ones trust a forecast from too coarse a mesh.
_GROWTH, _HALVINGS = 3.0, 2
_THETA = 0.5


class Pacer:
    """Plans each step, and learns from the last one what refinement achieves."""

    def __init__(self, comm: MPI.Comm, discretisation: Discretisation) -> None:
        forest, degree, top = discretisation.forest, discretisation.degree, discretisation.top
        self._comm, self._forest, dim = comm, forest, forest.dim
        self._top = top
        # What a bisection leaves lies between that of a smooth u and that of an unresolved layer.
        self._candidates = np.geomspace(2 ** (-2 * (degree + 1) / dim), 2 ** (-1 / dim), 48)
        self._rate = self._best_rate = (degree + 1) / dim
        self._left, self._by_level = np.empty(0), np.empty((0, 0))
        self._last = 0.0, 0.0

    def plan(
        self, meshes: Mapping[int, Indicated], count: int, error: float, target: float, room: float
    ) -> dict[int, Ints]:
        """Return for each of this rank's meshes the forest cells to bisect. Collective.

        Args:
            meshes: This rank's meshes, by their numbers.
            count: The number of all ranks' meshes.
            error: The estimate that their indicators belong to.
            target: What it must fall to.
            room: By what factor the meshes may still grow.
        """
        sums = np.zeros((2, count))
        for index, mesh in meshes.items():
            sums[:, index] = mesh.squares.sum(), len(mesh.cut)
        squares, sizes = self._comm.allreduce(sums)
        total, cells = squares.sum() or 1.0, sizes.sum()
        if (error, cells) != self._last:  # Else the last plan was too large, and was dropped.
            self._learn(squares, error, cells)

        growth = float(np.clip(room, 1.1, _GROWTH))
        needed = -np.log(min(_AIM * target / error, _AIM)) if target > 0 < error else 1e3
        goal = np.exp(-2 * needed / np.ceil(needed / (self._rate * np.log(growth))))
        levels = _HALVINGS * self._forest.dim
        matrices = reference.restrictions(self._forest.dim, self._top, modal=True)
        forecast = Forecast(self._forest, meshes, total, self._left, matrices, levels)
        remaining, added = 1.0, 0.0
        most = (min(1.5 * growth, room) - 1) * cells
        while not added or (remaining > goal and added <= most):
            gains, counts = np.cumsum(self._comm.allreduce(forecast.histogram), axis=1)
            # Once the error sits in cells that cannot be bisected, more rounds only waste cells.
            if gains[-1] <= (remaining / 8 if added else 0):
                break
            last = int(np.searchsorted(gains, min(_THETA * gains[-1], remaining - goal)))
            forecast.bisect(last)
            remaining, added = remaining - gains[last], added + counts[last]
        self._by_level = total * self._comm.allreduce(forecast.shares_by_level())
        return forecast.bisected()

    def _learn(self, squares: Floats, error: float, cells: float) -> None:
        """Fit the rate of convergence, and what a bisection leaves, to the last step."""
        (old_error, old_cells), self._last = self._last, (error, cells)
        if len(squares) != len(self._left):
            self._left = np.full(len(squares), self._candidates[0])
            return
        if cells > 1.2 * old_cells and error > 0:
            rate = np.log(old_error / error) / np.log(cells / old_cells)
            self._rate = float(np.clip(rate, self._best_rate / 8, self._best_rate))
        expected = polyval(self._candidates, self._by_level.T)
        fitted = self._candidates[np.abs(expected - squares[:, None]).argmin(axis=1)]
        common = self._candidates[np.abs(expected.sum(axis=0) - squares.sum()).argmin()]
        # One mesh's fit swings as its layer gets resolved, so it counts half, and only if most of
        # the mesh's error was marked.
        telling = self._by_level[:, 0] < self._by_level.sum(axis=1) / 2
        self._left = np.where(telling, np.sqrt(fitted * common), common)
