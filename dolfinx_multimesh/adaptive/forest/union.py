"""The union of cuts, the tree above a cut, and names for cuts that all ranks agree on."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Flags, Ints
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
    cells, whole = np.empty(len(split), np.int32), np.empty(np.count_nonzero(split), np.int32)
    stack = np.empty(MAX_DEPTH, np.int32)
    # A pass adds one level. A forest that holds the last union lacks only the few of one step.
    while count := _follow(forest.tables.cell_child, split, stack, cells, whole):
        forest.bisect(whole[:count])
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
def _follow(child: Ints, split: Flags, stack: Ints, cells: Ints, whole: Ints) -> int:
    """Fill in a tree's `cells`, with -1 for those that the forest lacks.

    Those that the tree splits and the forest does not go into `whole`. Return how many they are.
    """
    root = top = count = 0
    for k in range(len(split)):
        if top == 0:
            stack[0], root, top = root, root + 1, 1
        top -= 1
        cell = cells[k] = stack[top]
        if not split[k]:
            continue
        if cell >= 0 and child[cell] >= 0:
            stack[top], stack[top + 1] = child[cell] + 1, child[cell]
        else:
            stack[top] = stack[top + 1] = -1
            if cell >= 0:
                whole[count] = cell
                count += 1
        top += 2
    return count
