"""The estimated error in the thin cells on the wall, which tests the layers."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.adaptive.data.model import Model
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Flags, Floats, Ints

# A cell in no layer counts as thin once its size has been halved so often.
_THIN = 2


@dataclass(frozen=True)
class WallErrors:
    """Squared errors of a solve.

    Attributes:
        total: That of all cells.
        seen: That of the thin cells on the wall.
        even: What they would have if the error were spread evenly.
        planted: For each of the user's cells, what they had before bisection.
    """

    total: float
    seen: float
    even: float
    planted: Floats


def wall_errors(
    model: Model, forest: Forest, wall: Flags, terms: Iterable[tuple[Ints, Floats]], total: float
) -> WallErrors:
    """Share out a `total` by the cuts and squared indicators of all ranks' terms. Collective.

    `wall` has the user's facets in it. Larger cells are left out: their error may well come from f,
    which layers would not help.
    """
    t, comm = forest.tables, model.coarse.comm
    in_layer = np.zeros(len(forest.roots), bool)
    if forest.layers is not None:
        raised = forest.layers.feet != np.arange(len(forest.layers.feet))
        in_layer = raised[t.cell_vertices[forest.roots]].any(axis=1)
    on_wall = np.append(wall, False)
    planted, sums = np.zeros(len(model.coarse.cells)), np.zeros(3)
    for cut, squares in terms:
        whole = squares.sum()
        thin = on_wall[forest.facet_origin[forest.cell_facets[cut]]].any(axis=1)
        halvings = np.where(in_layer[t.cell_root[cut]], np.inf, t.cell_level[cut] / forest.dim)
        thin &= halvings >= _THIN
        cut, squares, halvings = cut[thin], squares[thin], np.nan_to_num(halvings[thin], posinf=0)
        before = squares * 2 ** ((4 * model.s + 1) * halvings)
        planted += np.bincount(forest.origins(cut), before, len(planted))
        sums += whole, squares.sum(), whole * forest.volumes(cut).sum() / forest.root_volumes.sum()
    whole, seen, even = comm.allreduce(sums)
    # The terms' errors overlap, so their squares only tell how the total is shared.
    scale = total / (whole or 1)
    return comm.bcast(
        WallErrors(total, seen * scale, even * scale, comm.allreduce(planted) * scale)
    )
