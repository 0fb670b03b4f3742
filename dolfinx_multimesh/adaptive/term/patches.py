"""The unknowns of badly shaped cells, on which smoothers stall, for a direct solve.

After Chen and Wells, arXiv 2402.12947. The patches of single cells are taken together, since those
that touch are coupled, and those that do not cost nothing more.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.term.front_tree import FrontTree, joins
from dolfinx_multimesh.adaptive.term.fronts import Fronts
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.arrays import Floats, Longs

# The distortion from which a cell is bad. Gmsh's optimiser leaves 3% above it. On the benchmark's
# solids, 2 and 3.5 changed the iterations by under a tenth.
_BAD = 2.5
# A patch holds at most this share of the cells. Its factorisation may take so many multiplications
# for each entry of the whole matrix, which is the time of three iterations.
_SHARE, _WORK = 0.1, 12


@dataclass(frozen=True)
class Patch:
    """Some unknowns of a space.

    Attributes:
        members: Their numbers.
        fronts: Their part of the matrix.
        distortion: The largest of the cells that are left out.
    """

    members: Longs
    fronts: Fronts
    distortion: float


def find_patch(forest: Forest, space: Space, distortions: Floats) -> Patch | None:
    """Return the unknowns of the most distorted cells, as many as are cheap, if there are any."""
    limit = max(_BAD, float(np.quantile(distortions, 1 - _SHARE)))
    while (bad := distortions > limit).any():
        chosen = np.zeros(space.size + 1, bool)
        chosen[space.dofs[bad]], chosen[-1] = True, False
        members, cells = np.flatnonzero(chosen), np.flatnonzero(chosen[space.dofs].any(axis=1))
        if not len(members):
            break
        dofs = np.where(chosen, np.cumsum(chosen) - 1, -1).astype(np.int32)[space.dofs[cells]]
        tree = FrontTree(joins(forest, space.cut[cells]), dofs, len(members))
        if tree.work <= _WORK * space.blocks.length:
            left = float(distortions[~bad].max(initial=1))
            return Patch(members, Fronts(tree, space.cell_matrices(cells)), left)
        limit *= 1.5
    return None
