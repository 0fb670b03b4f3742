"""A first mesh on which no narrow feature of a coefficient falls between the sampling points.

Only the guard points count as having seen a feature. They are vertices and edge midpoints, which
every finer mesh samples again, so what they have seen is not lost.
"""

from functools import partial

import numpy as np

from dolfinx_multimesh.adaptive.data.field import Field
from dolfinx_multimesh.adaptive.data.probe import Probe, worth_probing
from dolfinx_multimesh.adaptive.forest import closure, points, reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Flags, Floats, Ints

# Bisections for each dimension. Cells this small are finer than the probe.
_DEEPEST = 7


def reveal(field: Field, forest: Forest, cut: Ints, earlier: Ints | None) -> tuple[Ints, Ints]:
    """Refine `cut` until the guard points of its cells bracket all that the probe finds.

    Also return the coarse cells whose vertices alone do not. Layers keep only those points, so
    their search needs these cells as its `earlier` ones.
    """
    probe, guards = Probe(field, forest), reference.guard_points(forest.dim)
    flagged = [forest.roots[worth_probing(forest, earlier)]]
    for seeing in guards[: forest.dim + 1], guards:
        brackets = _brackets(field, forest, forest.roots, seeing)
        flagged.append(probe.select(flagged[-1], partial(_exceeds, *brackets)))
    found = list(probe.witnesses(flagged[2]))
    while found:
        (low, high), marked = _brackets(field, forest, cut, guards), np.zeros(len(cut), bool)
        for batch in found:
            place, _ = points.descend(forest, cut, batch.roots, batch.points)
            marked[place[_beyond(batch.values[:, None], low[place], high[place])[:, 0]]] = True
        marked &= forest.tables.cell_level[cut] < _DEEPEST * forest.dim
        if not marked.any():
            break
        cut = closure.refine(forest, cut, cut[marked])
    return cut, flagged[1]


def _brackets(field: Field, forest: Forest, cells: Ints, local: Floats) -> tuple[Floats, Floats]:
    """Return each cell's range at some reference points, widened to hold a smooth function."""
    values = field.sample(forest, cells, local)
    low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    margin = high - low + 1e-6 * np.abs(values).max()
    return low - margin, high + margin


def _exceeds(low: Floats, high: Floats, cells: Ints, values: Floats) -> Flags:
    return _beyond(values, low[cells], high[cells]).any(axis=1)


def _beyond(values: Floats, low: Floats, high: Floats) -> Flags:
    """Return at which of (cells, m) points some entry of the value lies outside the brackets."""
    return np.atleast_3d((values < low) | (values > high)).any(axis=2)
