"""Exact transfer of piecewise polynomials down the forest.

Values are (cells, n) arrays of coefficients, and `matrices` come from `reference.restrictions`.
"""

from collections.abc import Iterable

import numpy as np

from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.forest.union import MAX_DEPTH, Tree
from dolfinx_multimesh.common.arrays import Array, Bytes, Flags, Floats, Ints
from dolfinx_multimesh.common.jit import kernel

Parts = Iterable[tuple[float, Ints, Array]]


def prolong(forest: Forest, cut: Ints, values: Floats, finer: Ints, matrices: Floats) -> Floats:
    """Return the function with `values` on `cut`, written on the cut `finer`, which refines it."""
    t, out = forest.tables, np.empty((len(finer), values.shape[1]))
    room = np.empty(MAX_DEPTH, np.int32), np.empty((MAX_DEPTH, values.shape[1]))
    if not _prolong(t.cell_child, t.cell_longest, cut, values, finer, matrices, *room, out):
        raise ValueError("the target mesh does not refine the source mesh")
    return out


def deposit(forest: Forest, tree: Tree, parts: Parts, width: int) -> Floats:
    """Add up (weight, cut, values) parts, each at its own cells of `tree`, ready for `sweep`."""
    totals = np.zeros((len(tree.cells), width))
    position = np.empty(len(forest), np.int32)
    position[tree.cells] = np.arange(len(tree.cells), dtype=np.int32)
    for weight, cut, values in parts:
        _deposit(totals, position, weight, cut, values)
    return totals


def sweep(forest: Forest, tree: Tree, totals: Floats, matrices: Floats) -> Floats:
    """Return on the leaves the sum of all that was deposited on and above them."""
    out = np.empty((len(tree.cells) - np.count_nonzero(tree.split), totals.shape[1]))
    stack = np.empty((MAX_DEPTH, totals.shape[1]))
    _sweep(forest.tables.cell_longest, tree.cells, tree.split, totals, matrices, stack, out)
    return out


@kernel
def _prolong(
    child: Ints,
    longest: Bytes,
    cut: Ints,
    values: Floats,
    finer: Ints,
    matrices: Floats,
    cells: Ints,
    stack: Floats,
    out: Floats,
) -> bool:
    width, above, n = values.shape[1], stack[-1], 0
    for k in range(len(cut)):
        cells[0], top = cut[k], 0
        for i in range(width):
            stack[0, i] = values[k, i]
        while top >= 0:
            cell = cells[top]
            if cell == finer[n]:
                for i in range(width):
                    out[n, i] = stack[top, i]
                n, top = n + 1, top - 1
                continue
            if child[cell] < 0:
                return False
            for i in range(width):
                above[i] = stack[top, i]
            for half in range(2):
                cells[top + 1 - half] = child[cell] + half
                for i in range(width):
                    total = 0.0
                    for j in range(width):
                        total += matrices[longest[cell], half, i, j] * above[j]
                    stack[top + 1 - half, i] = total
            top += 1
    return True


@kernel
def _deposit(totals: Floats, position: Ints, weight: float, cut: Ints, values: Floats) -> None:
    for k in range(len(cut)):
        row = position[cut[k]]
        for i in range(values.shape[1]):
            totals[row, i] += weight * values[k, i]


@kernel
def _sweep(
    longest: Bytes,
    cells: Ints,
    split: Flags,
    totals: Floats,
    matrices: Floats,
    stack: Floats,
    out: Floats,
) -> None:
    width, here = totals.shape[1], stack[-1]
    n = top = 0
    for k in range(len(cells)):
        inherits = top > 0
        top -= inherits
        for i in range(width):
            here[i] = totals[k, i] + stack[top, i] if inherits else totals[k, i]
        if not split[k]:
            for i in range(width):
                out[n, i] = here[i]
            n += 1
            continue
        edge = longest[cells[k]]
        for half in range(2):
            for i in range(width):
                total = 0.0
                for j in range(width):
                    total += matrices[edge, half, i, j] * here[j]
                stack[top + 1 - half, i] = total
        top += 2
