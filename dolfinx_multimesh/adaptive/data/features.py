"""A first mesh on which no narrow feature of a coefficient falls between the sampling points.

Only the guard points count as having seen a feature. They are vertices and edge midpoints, which
every finer mesh samples again, so what they have seen is not lost.
"""

import numpy as np

from dolfinx_multimesh.adaptive.data.field import Field
from dolfinx_multimesh.adaptive.data.probe import Probe
from dolfinx_multimesh.adaptive.forest import closure, points, reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Flags, Floats, Ints

# Bisections for each dimension. Cells this small are finer than the probe.
_DEEPEST = 7


def reveal(field: Field, forest: Forest, cut: Ints) -> Ints:
    """Refine `cut` until the guard points of its cells bracket all that the probe finds."""
    probe, (low, high) = Probe(field, forest), _brackets(field, forest, forest.roots)
    suspects = probe.select(lambda cells, values: _beyond(values, low[cells], high[cells]).any(1))
    found = list(probe.witnesses(suspects))
    while found:
        (low, high), marked = _brackets(field, forest, cut), np.zeros(len(cut), bool)
        for batch in found:
            place, _ = points.descend(forest, cut, batch.roots, batch.points)
            marked[place[_beyond(batch.values[:, None], low[place], high[place])[:, 0]]] = True
        marked &= forest.tables.cell_level[cut] < _DEEPEST * forest.dim
        if not marked.any():
            break
        cut = closure.refine(forest, cut, cut[marked])
    return cut


def _brackets(field: Field, forest: Forest, cells: Ints) -> tuple[Floats, Floats]:
    """Return each cell's range at its guard points, widened to hold a smooth function."""
    values = field.sample(forest, cells, reference.guard_points(forest.dim))
    low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
    margin = high - low + 1e-6 * np.abs(values).max()
    return low - margin, high + margin


def _beyond(values: Floats, low: Floats, high: Floats) -> Flags:
    """Return at which of (cells, m) points some entry of the value lies outside the brackets."""
    return np.atleast_3d((values < low) | (values > high)).any(axis=2)
