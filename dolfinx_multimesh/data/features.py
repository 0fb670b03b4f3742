"""A first mesh on which no narrow feature of a coefficient falls between the sampling points.

Only the guard points count as having seen a feature. They are vertices and edge midpoints, which
every finer mesh samples again, so what they have seen is not lost.
"""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.data.field import Field
from dolfinx_multimesh.data.probe import Probe
from dolfinx_multimesh.forest import closure, points, reference
from dolfinx_multimesh.forest.forest import Forest

# Bisections for each dimension. Cells this small are finer than the probe.
_DEEPEST = 7


def reveal(field: Field, forest: Forest, cut: Ints) -> Ints:
    """Refine `cut` until the guard points of its cells bracket all that the probe finds."""
    probe = Probe(field, forest)
    low, high = _brackets(field, forest, forest.roots)
    least, most = probe.ranges()
    found = list(probe.witnesses(forest.roots[(least < low) | (most > high)]))
    while found:
        (low, high), marked = _brackets(field, forest, cut), np.zeros(len(cut), bool)
        for batch in found:
            place, _ = points.descend(forest, cut, batch.roots, batch.points)
            marked[place[(batch.values < low[place]) | (batch.values > high[place])]] = True
        marked &= forest.tables.cell_level[cut] < _DEEPEST * forest.dim
        if not marked.any():
            break
        cut = closure.refine(forest, cut, cut[marked])
    return cut


def _brackets(field: Field, forest: Forest, cells: Ints) -> tuple[Floats, Floats]:
    """Return each cell's range at its guard points, widened to hold a smooth function."""
    values = field.sample(forest, cells, reference.guard_points(forest.dim))
    low, high = values.min(axis=1), values.max(axis=1)
    margin = high - low + 1e-6 * np.abs(values).max()
    return low - margin, high + margin
