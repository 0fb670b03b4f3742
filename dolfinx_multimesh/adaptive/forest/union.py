"""The union of cuts, the tree above a cut, and names for cuts that all ranks agree on."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Flags, Ints, Longs
from dolfinx_multimesh.common.jit import kernel

# Deeper than `Forest.divisible` lets any cell go.
MAX_DEPTH = 512


@dataclass(frozen=True, eq=False)
class Tree:
    """A cut with all its ancestors.

    Attributes:
        cells: The forest cells, each before its descendants, in depth-first order.
        split: Which of them are ancestors. This alone names the cut on any rank.
    """

    cells: Ints
    split: Flags

    @cached_property
    def cut(self) -> Ints:
        """The leaves."""
        return self.cells[~self.split]


def union(forest: Forest, cuts: Iterable[Ints]) -> Tree:
    """Return the coarsest common refinement of `cuts`: a cell is split if any of them splits it."""
    split = np.zeros(len(forest), bool)
    for cut in cuts:
        _flag_ancestors(forest.tables.cell_parent, cut, split)
    cells = np.empty(len(forest.roots) + 2 * np.count_nonzero(split), np.int32)
    _walk(forest.tables.cell_child, len(forest.roots), split, np.empty(MAX_DEPTH, np.int32), cells)
    return Tree(cells, split.take(cells))


def encode(forest: Forest, cut: Ints) -> Flags:
    """Return the name of a cut that all ranks understand."""
    return union(forest, [cut]).split


def decode(forest: Forest, split: Flags) -> Tree:
    """Return the tree whose `split` flags another rank has sent, and grow the forest to hold it."""
    if not split.any():  # Most first cuts are the roots, for which no kernel need be compiled.
        return Tree(forest.roots, split)
    cells = np.empty(len(split), np.int32)
    second, end = np.zeros((2, len(split)), np.int64)
    _second_halves(split, second, end)
    is_root = np.ones(len(split), bool)
    is_root[1:][split[:-1]] = is_root[second[split]] = False
    positions, level = np.flatnonzero(is_root), forest.roots
    while len(positions):
        cells[positions] = level
        inner = split.take(positions)
        positions, level = positions[inner], level[inner]
        forest.bisect(level)
        first = forest.tables.cell_child.take(level)
        positions = np.concatenate([positions + 1, second.take(positions)])
        level = np.concatenate([first, first + 1])
    return Tree(cells, split)


@kernel
def _flag_ancestors(parent: Ints, cut: Ints, split: Flags) -> None:
    for cell in cut:
        above = parent[cell]
        while above >= 0 and not split[above]:
            split[above] = True
            above = parent[above]


@kernel
def _walk(child: Ints, roots: int, split: Flags, stack: Ints, cells: Ints) -> None:
    n = 0
    for root in range(roots):
        stack[0], top = root, 1
        while top:
            top -= 1
            cell = cells[n] = stack[top]
            n += 1
            if split[cell]:
                stack[top], stack[top + 1] = child[cell] + 1, child[cell]
                top += 2


@kernel
def _second_halves(split: Flags, second: Longs, end: Longs) -> None:
    """Find where each cell's second half starts, and where it ends. The first follows the cell."""
    for k in range(len(split) - 1, -1, -1):
        if split[k]:
            second[k] = end[k + 1]
        end[k] = end[second[k]] if split[k] else k + 1
