"""Indicators of cells that do not exist yet.

A bisection leaves a share of a cell's squared error, split between the halves as the estimated
error function is. Repeated, that grades a mesh towards a layer or a corner without a solve.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Bytes, Floats, Ints, Shorts, Singles
from dolfinx_multimesh.common.jit import kernel

# Cells are counted in bins by the logarithm of their gain, so that ranks agree on a threshold.
_BINS_PER_HALVING, _BINS = 16, 2048


@dataclass(frozen=True)
class Indicated:
    """A mesh, its squared indicators, and its error in the layout of `Error.shape`."""

    cut: Ints
    squares: Floats
    shape: Singles


class _Cells(NamedTuple):
    """For each of some cells: its mesh, forest cell, bisections so far, share and error."""

    meshes: Ints
    cells: Ints
    levels: Ints
    shares: Floats
    shapes: Singles


class Forecast:
    """The cells of this rank's meshes, as rounds of marking bisect them.

    Attributes:
        histogram: For each bin, from the best down, the share of the error that bisecting its cells
            would remove, and their number.
    """

    def __init__(
        self,
        forest: Forest,
        meshes: Mapping[int, Indicated],
        total: float,
        left: Floats,
        matrices: Floats,
        levels: int,
    ) -> None:
        """Start from `meshes`, whose squares add up to `total` over all ranks.

        A bisection leaves the share `left` of a mesh's error, and a cell gets at most `levels`.
        """
        self._forest, self._left, self._matrices, self._levels = forest, left, matrices, levels
        self.histogram, self._by_level = np.zeros((2, _BINS)), np.zeros(len(left) * (levels + 1))
        self._groups: list[tuple[Shorts, _Cells]] = []
        self._names, self._done = list(meshes), [(forest.roots[:0], forest.roots[:0])]
        for index, mesh in meshes.items():
            zeros = np.zeros_like(mesh.cut)
            self._add(_Cells(zeros + index, mesh.cut, zeros, mesh.squares / total, mesh.shape))

    def bisect(self, last: int) -> None:
        """Bisect the cells in the bins up to `last`."""
        parts = []
        for bins, group in self._groups:
            if len(rows := np.flatnonzero(bins <= last)):
                bins[rows] = _BINS
                parts.append([column.take(rows, axis=0) for column in group])
        self.histogram[:, : last + 1] = 0
        if not parts:
            return
        old = _Cells(*map(np.concatenate, zip(*parts, strict=True)))
        self._done.append((old.meshes, old.cells))
        self._by_level -= self._count_by_level(old)
        self._forest.bisect(old.cells)
        t = self._forest.tables
        halves = t.cell_child.take(old.cells).repeat(2)
        halves[1::2] += 1
        shapes = np.empty((len(halves), old.shapes.shape[1]), np.float32)
        longest, squares = t.cell_longest[old.cells], np.empty(len(halves))
        wholes = old.shapes.astype(float)
        wholes[old.levels == 0, 0] = 0  # The mean error on a solved cell is made elsewhere.
        _restrict(wholes, longest, self._matrices, shapes, squares)
        fractions = squares / (squares[::2] + squares[1::2]).repeat(2)
        shares = fractions * (self._left.take(old.meshes) * old.shares).repeat(2)
        self._add(_Cells(old.meshes.repeat(2), halves, old.levels.repeat(2) + 1, shares, shapes))

    def bisected(self) -> dict[int, Ints]:
        """Return for each mesh all the cells that were bisected."""
        meshes, cells = map(np.concatenate, zip(*self._done, strict=True))
        ends = np.cumsum(np.bincount(meshes, minlength=len(self._left)))
        parts = np.split(cells[np.argsort(meshes, kind="stable")], ends)
        return {index: parts[index] for index in self._names}

    def shares_by_level(self) -> Floats:
        """Return for each mesh the shares of the error, as it was, bisected 0, 1, ... times."""
        by_level = self._by_level.reshape(len(self._left), -1)
        return by_level / self._left[:, None] ** np.arange(self._levels + 1)

    def _add(self, new: _Cells) -> None:
        gains = (1 - self._left.take(new.meshes)) * new.shares
        # The offset keeps the shares of a uniform error, powers of two, away from a bin's edge.
        place = -_BINS_PER_HALVING * np.log2(gains + 1e-300) + 0.5**0.5
        bins = np.minimum(place, _BINS).astype(np.int16)
        bins[(new.levels >= self._levels) | ~self._forest.divisible(new.cells)] = _BINS
        self.histogram += [np.bincount(bins, weights, _BINS + 1)[:-1] for weights in (gains, None)]
        self._by_level += self._count_by_level(new)
        self._groups.append((bins, new))

    def _count_by_level(self, cells: _Cells) -> Floats:
        slots = cells.meshes * (self._levels + 1) + cells.levels
        return np.bincount(slots, cells.shares, len(self._by_level)).astype(float)


@kernel
def _restrict(
    wholes: Floats, longest: Bytes, matrices: Floats, out: Singles, squares: Floats
) -> None:
    """Write the error functions on both halves, and their squared norms."""
    size = matrices.shape[2]
    for half in range(len(out)):
        whole, matrix = wholes[half >> 1], matrices[longest[half >> 1], half & 1]
        out[half, size] = rest = whole[size]
        square = rest * rest + 1e-300
        for i in range(size):
            value = 0.0
            for j in range(size):
                value += matrix[i, j] * whole[j]
            out[half, i] = value
            square += value * value
        squares[half] = square
