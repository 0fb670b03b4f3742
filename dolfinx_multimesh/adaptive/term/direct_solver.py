"""A term's solve by a multifrontal factorisation."""

import numpy as np

from dolfinx_multimesh.adaptive.term.ksp import watched
from dolfinx_multimesh.adaptive.term.preconditioner import System
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.petsc import KSPError


class DirectSolver:
    """It holds until the next one is made on the same space."""

    def __init__(self, system: System, space: Space) -> None:
        self._system, self._space = system, space
        space.fronts.factorise(system.b, system.c)

    def solve(self, rhs: Floats, rtol: float) -> Floats:
        """Return the solution, whatever `rtol` is."""
        x = watched(self._system.mesh, rhs, lambda b, _: self._space.fronts.solve(b))
        if not np.isfinite(x).all():
            raise KSPError(
                f"a term's matrix with {len(x)} unknowns is singular in double precision. "
                "Some cells are far too flat, or the diffusion varies too much."
            )
        return x
