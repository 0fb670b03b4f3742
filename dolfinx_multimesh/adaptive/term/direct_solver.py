"""A term's solve by a multifrontal factorisation."""

from typing import Any

import numpy as np

from dolfinx_multimesh.adaptive.term.ksp import watched
from dolfinx_multimesh.adaptive.term.preconditioner import System
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.petsc import KSPError

# The error of a solve, over the ratio of the sides of the thin cells at an interface.
_ROUND_OFF = 1e3 * np.finfo(float).eps


class DirectSolver:
    """It holds until the next one is made on the same space."""

    def __init__(self, system: System, space: Space) -> None:
        self._system, self._space, it = system, space, system.mesh.discretisation
        if (size := 8 * space.tree.storage) > it.model.memory:
            raise MemoryError(
                f"a term with {space.size:,} unknowns needs {size / 1e9:.1f} GB to be factorised, "
                "more than a rank has. Use better shaped cells, or a looser tolerance."
            )
        # The gain needs few digits. Without a plan, compiling for that takes more than it saves.
        self._factorise(system.mesh.precision if it.hp and space.degree > it.degree else np.float64)

    def solve(self, rhs: Floats, rtol: float) -> Floats:
        """Return the solution, with an error of at most about `rtol` times its size."""
        space, system = self._space, self._system
        x = watched(system.mesh, rhs, lambda b, _: self._fronts.solve(b))
        if not np.isfinite(x).all():
            if self._precision == np.float64:
                raise KSPError(
                    f"a term's matrix with {len(x)} unknowns is singular in double precision. "
                    "Some cells are far too flat, or the diffusion varies too much."
                )
            self._factorise(np.float64)
            return self.solve(rhs, rtol)
        # The residual loses no digits in the thin cells at an interface, but the factors do.
        if system.mesh.interfaces.aspect > max(rtol / _ROUND_OFF, 1):
            product = space.times(system.b, system.c, space.function(x).on_cells())
            x += self._fronts.solve(rhs - product)
        return x

    def _factorise(self, precision: Any) -> None:
        self._precision, self._fronts = precision, self._space.fronts(precision)
        self._fronts.factorise(self._system.b, self._system.c)
