"""The PETSc KSP of one term on one space."""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from dolfinx_multimesh.adaptive.term.preconditioner import System, factorise
from dolfinx_multimesh.adaptive.term.space import Unknowns
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.petsc import KSPError, LinearSolver

_MAX_ITERATIONS = 300
# The residual must fall by this with the user's KSP: preonly with Jacobi reports success at once.
_LEAST_REDUCTION = 1e-2


class Solver:
    """Conjugate gradients on this rank, unless the user's options say otherwise."""

    def __init__(
        self, system: System, space: Unknowns, stack: ExitStack, entries: Floats | None = None
    ) -> None:
        """See `System.matrix` for the `entries`. `stack` destroys the PETSc objects."""
        discretisation = system.mesh.discretisation
        matrix, options = system.matrix(space, entries, stack), discretisation.model.petsc
        self._scale, self._steering = system.scale, options.steering()
        self._solver = LinearSolver(matrix, options, stack)
        ksp = self._solver.ksp
        if "pc_type" not in self._steering:
            system.precondition(ksp, space, matrix, stack)
        if not self._steering and ksp.getPC().getType() == "cholesky":
            ksp.setType("preonly")
        elif not self._steering and discretisation.hp:
            # The default norm counts each node alike, so the thinnest cells would decide.
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        self._solver.configure()

    def apply(self, x: Floats) -> Floats:
        """Return the matrix times x."""
        return self._solver.times(x) / self._scale

    def solve(self, rhs: Floats, rtol: float) -> Floats:
        """Return the solution, with an error of about `rtol` times its size."""
        if self._steering:
            return self._checked(self._scale * self._solver.solve(rhs), rhs)
        ksp = self._solver.ksp
        ksp.setTolerances(rtol=rtol, max_it=_MAX_ITERATIONS)
        try:
            return self._scale * self._solver.solve(rhs)
        except KSPError:
            # Point smoothers can stall on very stretched cells; a factorisation cannot.
            ksp.setType("preonly")
            ksp.setNormType(PETSc.KSP.NormType.NONE)
            factorise(ksp.getPC(), len(rhs))
            return self._scale * self._solver.solve(rhs)

    def _checked(self, x: Floats, rhs: Floats) -> Floats:
        if size := np.abs(rhs).max(initial=0):
            left = np.linalg.norm((rhs - self.apply(x)) / size) / np.linalg.norm(rhs / size)
            if not left <= _LEAST_REDUCTION:
                raise KSPError(
                    f"the KSP failed: it left {left:.1e} of a term's residual. Check petsc_options."
                )
        return x
