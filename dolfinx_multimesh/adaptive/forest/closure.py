"""Conforming refinement, computed on the forest."""

import numpy as np

from dolfinx_multimesh.adaptive.forest.bisection import EDGES
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Bytes, Flags, Ints
from dolfinx_multimesh.common.jit import kernel


def refine(forest: Forest, cut: Ints, marked: Ints) -> Ints:
    """Return the coarsest conforming refinement of `cut` in which the `marked` cells are bisected.

    They are forest cells on or below the cut.
    """
    t = forest.tables
    doomed = np.zeros(len(t.edge_child), bool)
    doomed[t.cell_edges[marked, t.cell_longest.take(marked)]] = True
    while True:
        chosen = np.zeros(len(cut), bool)
        t = forest.tables
        if len(doomed) < t.sizes[EDGES]:
            doomed, known = np.zeros(len(t.edge_child), bool), doomed
            doomed[: len(known)] = known
        if not spread(t.cell_edges, t.cell_longest, cut, chosen, doomed):
            return cut
        cut = forest.halve(cut, chosen)


@kernel
def spread(edges: Ints, longest: Bytes, cut: Ints, chosen: Flags, doomed: Flags) -> bool:
    """Choose each cell that has a doomed edge, and doom the longest edge of each chosen cell.

    Returns whether any cell is chosen.
    """
    waiting = np.empty(len(cut), np.int32)
    count = 0
    for k in range(len(cut)):
        if chosen[k]:
            doomed[edges[cut[k], longest[cut[k]]]] = True
        else:
            waiting[count] = k
            count += 1
    left = np.empty_like(waiting)
    changed = True
    while changed:
        changed, kept = False, 0
        for position in range(count - 1, -1, -1):  # Each sweep reverses the one before.
            k = waiting[position]
            cell, hit = cut[k], False
            for e in range(edges.shape[1]):
                hit |= doomed[edges[cell, e]]
            if hit:
                chosen[k] = True
                changed |= not doomed[edges[cell, longest[cell]]]
                doomed[edges[cell, longest[cell]]] = True
            else:
                left[kept] = k
                kept += 1
        waiting, left, count = left, waiting, kept
    return count < len(cut)
