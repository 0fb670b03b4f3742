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
        if not spread(forest, cut, chosen, doomed):
            return cut
        cut = forest.halve(cut, chosen)


def spread(forest: Forest, cut: Ints, chosen: Flags, doomed: Flags) -> bool:
    """Choose each cell that has a doomed edge, and doom the longest edge of each chosen cell.

    Returns whether any cell is chosen.
    """
    t, waiting = forest.tables, np.arange(len(cut), dtype=np.int32)
    _spread(t.cell_edges, t.cell_longest, cut, chosen, doomed, waiting)
    return bool(chosen.any())


@kernel
def _spread(
    edges: Ints, longest: Bytes, cut: Ints, chosen: Flags, doomed: Flags, waiting: Ints
) -> None:
    """Sweep the `waiting` positions to and fro, and drop those that are chosen."""
    first, end, step, changed = 0, len(cut), 1, True
    while changed:
        changed, kept = False, first
        for position in range(first, end, step):
            k = waiting[position]
            cell, hit = cut[k], chosen[k]
            for e in range(edges.shape[1]):
                hit |= doomed[edges[cell, e]]
            if hit:
                edge = edges[cell, longest[cell]]
                changed |= not doomed[edge]
                chosen[k] = doomed[edge] = True
            else:
                waiting[kept] = k
                kept += step
        first, end, step = kept - step, first - step, -step
