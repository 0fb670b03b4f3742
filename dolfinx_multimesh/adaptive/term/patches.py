"""The unknowns of badly shaped cells, on which smoothers stall, for a direct solve.

After Chen and Wells, arXiv 2402.12947. The patches of single cells are taken together, since those
that touch are coupled, and those that do not cost nothing more.
"""

import os
from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.term.front_tree import FrontTree, joins
from dolfinx_multimesh.adaptive.term.fronts import Fronts
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.arrays import Floats, Longs

_BAD = float(os.environ.get("BAD", 2.5))
_WORK = float(os.environ.get("WORK", 10))
_SHARE = float(os.environ.get("SHARE", .1))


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
            if os.environ.get("V"): print("patch",limit,bad.mean(),len(cells)/len(bad),len(members)/space.size,tree.work/space.blocks.length,tree.nodes[-1,5]/space.blocks.length)
            return Patch(members, Fronts(tree, space.cell_matrices(cells)), left)
        limit *= 1.5
    return None
