"""The unknowns of badly shaped cells, on which smoothers stall, for a direct solve.

After Chen and Wells, arXiv 2402.12947. The patches of single cells are taken together, since those
that touch are coupled, and those that do not cost nothing more.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.term.front_tree import FrontTree, joins
from dolfinx_multimesh.adaptive.term.fronts import Fronts
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.arrays import Array, Floats, Longs

# The distortion from which a cell is bad. Gmsh's optimiser leaves 1% above it. On the benchmark's
# solids, 2 and 3.5 changed the iterations by at most a tenth.
_BAD = 2.5
# A patch holds at most this share of the cells. Its factorisation may take so many multiplications
# for each entry of the whole matrix, which is the time of three iterations.
_SHARE, _WORK = 0.1, 12


@dataclass(frozen=True)
class Subspace:
    """Some functions of a space, on which an iteration solves exactly.

    Attributes:
        members: The unknowns at which they are not zero.
        fronts: Their matrices.
        basis: Their (members, functions) values, unless they are the members' own functions.
    """

    members: Longs
    fronts: Fronts
    basis: csr_array | None = None

    def correct(self, load: Array, factor: float, x: Array) -> None:
        """Add to x a multiple of their answer to a load."""
        load, basis = load[self.members], self.basis
        answer = factor * self.fronts.solve(load if basis is None else load @ basis)
        x[self.members] += answer if basis is None else basis @ answer


def find_patch(
    forest: Forest, space: Space, distortions: Floats, entries: int
) -> tuple[Subspace | None, float]:
    """Return the unknowns of as many of the worst cells as are cheap, and the distortion left.

    The whole matrix has so many `entries`.
    """
    limit = max(_BAD, float(np.quantile(distortions, 1 - _SHARE)))
    while (bad := distortions > limit).any():
        chosen = np.zeros(space.size + 1, bool)
        chosen[space.dofs[bad]], chosen[-1] = True, False
        members, cells = np.flatnonzero(chosen), np.flatnonzero(chosen[space.dofs].any(axis=1))
        if not len(members):
            break
        dofs = np.where(chosen, np.cumsum(chosen) - 1, -1).astype(np.int32)[space.dofs[cells]]
        tree = FrontTree(joins(forest, space.cut[cells]), dofs, len(members))
        if tree.work <= _WORK * entries:
            left = float(distortions[~bad].max(initial=1))
            return Subspace(members, Fronts(tree, space.cell_matrices(cells))), left
        limit *= 1.5
    return None, float(distortions.max())
