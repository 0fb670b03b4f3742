"""The estimated error in the thin cells on the Dirichlet boundary, which tests the layers."""

import numpy as np

from dolfinx_multimesh.adaptive.budget import SATURATION, Estimate
from dolfinx_multimesh.adaptive.family import Family
from dolfinx_multimesh.planning.plan import WallErrors

# A cell in no layer counts as thin once its size has been halved so often.
_THIN = 2


def wall_errors(family: Family, estimate: Estimate) -> WallErrors:
    """Collect the errors of all terms. Collective.

    Larger cells are left out: their error may well come from f, which layers would not help.
    """
    forest, model = family.discretisation.forest, family.discretisation.model
    t, a = forest.tables, family.coefficients[0]
    in_layer = np.zeros(len(forest.roots), bool)
    if forest.layers is not None:
        raised = forest.layers.feet != np.arange(len(forest.layers.feet))
        in_layer = raised[t.cell_vertices[forest.roots]].any(axis=1)
    on_wall = np.append(model.operator.dirichlet, False)
    planted, sums = np.zeros(len(model.coarse.cells)), np.zeros(3)
    for term, solution in family.solutions.items():
        cut, squares = solution.w.cut, a[term] ** 2 * solution.error.squares
        whole = squares.sum()
        thin = on_wall[forest.facet_origin[forest.cell_facets[cut]]].any(axis=1)
        halvings = np.where(in_layer[t.cell_root[cut]], np.inf, t.cell_level[cut] / forest.dim)
        thin &= halvings >= _THIN
        cut, squares, halvings = cut[thin], squares[thin], np.nan_to_num(halvings[thin], posinf=0)
        before = squares * 2 ** ((4 * model.s + 1) * halvings)
        planted += np.bincount(forest.origins(cut), before, len(planted))
        sums += whole, squares.sum(), whole * forest.volumes(cut).sum() / forest.root_volumes.sum()
    whole, seen, even = family.comm.allreduce(sums)
    # The terms' errors overlap, so their squares only tell how the total is shared.
    total = (estimate.meshes / SATURATION) ** 2
    scale = total / (whole or 1)
    found = WallErrors(total, seen * scale, even * scale, family.comm.allreduce(planted) * scale)
    return family.comm.bcast(found)
