"""The user's Dirichlet conditions: which unknowns they fix, and to what."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from dolfinx import cpp, fem, la

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import require_same, shared_errors
from dolfinx_multimesh.spectral.ghosts import fresh_ghosts, summed


class Conditions:
    """An unknown is fixed if any rank names it, as its owner or as a ghost, in any order.

    Where conditions overlap, the last one holds, as in DOLFINx. Creation is collective.

    Attributes:
        fixed: The owned unknowns that a condition sets, in rising order.
    """

    def __init__(self, bcs: Any, space: fem.FunctionSpace) -> None:
        self._work = la.vector(space.dofmap.index_map, space.dofmap.index_map_bs, np.float64)
        with shared_errors(space.mesh.comm):
            self._bcs = _checked(bcs, space, len(self._work.array))
        varying = [isinstance(bc.g, cpp.fem.Function_float64) for bc in self._bcs]
        require_same(space.mesh.comm, "the number or the kinds of bcs", varying)
        self._vectors = [bc.g.x for bc, field in zip(self._bcs, varying, strict=True) if field]
        # For each condition, its owned unknowns, and how many ranks name each.
        self._named = []
        for bc in self._bcs:
            self._work.array[:] = 0
            # DOLFINx's count of the owned ones is wrong unless the user has sorted them.
            self._work.array[bc.dof_indices()[0]] = 1
            ranks = summed(self._work)
            self._named.append((np.flatnonzero(ranks), ranks[ranks > 0]))
        self.fixed = np.unique(np.concatenate([np.empty(0, int), *(x for x, _ in self._named)]))

    def set(self, values: Floats) -> None:
        """Write today's boundary values into the owned `values`. Collective."""
        with fresh_ghosts(self._vectors):
            for bc, (dofs, ranks) in zip(self._bcs, self._named, strict=True):
                self._work.array[:] = 0
                bc.set(self._work.array)
                values[dofs] = summed(self._work)[dofs] / ranks


def _checked(bcs: Any, space: fem.FunctionSpace, size: int) -> tuple[Any, ...]:
    given = () if bcs is None else tuple(bcs) if isinstance(bcs, Iterable) else (bcs,)
    for bc in given:
        if not isinstance(bc, fem.DirichletBC):
            raise TypeError(f"bcs must be a list of DirichletBCs, but holds {type(bc).__name__}")
        # A condition knows only the C++ side of its space.
        if not space._cpp_object.contains(bc.function_space):  # noqa: SLF001
            raise ValueError("bcs holds a condition on another space than that of a")
        if not isinstance(bc.g, cpp.fem.Function_float64 | cpp.fem.Constant_float64):
            raise TypeError("bcs holds values that are not of float64")
        if not np.all(((dofs := bc.dof_indices()[0]) >= 0) & (dofs < size)):
            raise ValueError("bcs holds dofs that this rank does not have: give local indices")
    return given
