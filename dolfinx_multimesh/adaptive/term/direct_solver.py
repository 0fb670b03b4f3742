"""A term's solve by a multifrontal factorisation."""

import numpy as np

from dolfinx_multimesh.adaptive.term.ksp import watched
from dolfinx_multimesh.adaptive.term.preconditioner import System
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.petsc import KSPError

# The error of a solve, over the ratio of the sides of those cells.
_ROUND_OFF = 1e3 * np.finfo(float).eps


class DirectSolver:
    """It holds until the next one is made on the same space."""

    def __init__(self, system: System, space: Space) -> None:
        self._system, self._space, it = system, space, system.mesh.discretisation
        # The gain needs few digits. Without a plan, compiling for that would take more than it
        # saves.
        rough = it.hp and space.degree > it.degree
        self._fronts = space.fronts(system.mesh.precision if rough else np.float64)
        self._fronts.factorise(system.b, system.c)

    def solve(self, rhs: Floats, rtol: float) -> Floats:
        """Return the solution, with an error of at most about `rtol` times its size."""
        space, system = self._space, self._system
        x = watched(system.mesh, rhs, lambda b, _: self._fronts.solve(b))
        # The residual loses no digits in the thin cells at an interface, but the factors do.
        if system.mesh.interfaces.aspect > max(rtol / _ROUND_OFF, 1):
            x += self._fronts.solve(
                rhs - space.times(system.b, system.c, space.function(x).on_cells())
            )
        if not np.isfinite(x).all():
            raise KSPError(
                f"a term's matrix with {len(x)} unknowns is singular in double precision. "
                "Some cells are far too flat, or the diffusion varies too much."
            )
        return x
