"""The PETSc KSP of one term on one space."""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.petsc import own, reason_name
from dolfinx_multimesh.term.preconditioner import System, factorise
from dolfinx_multimesh.term.space import Unknowns

_MAX_ITERATIONS = 300
# With the user's options the tolerance is this unless they set it, and the residual must fall ...
_USER_RTOL = 1e-10
# ... by at least this, since options such as preonly with Jacobi report success without solving.
_LEAST_REDUCTION = 1e-2


class Solver:
    """Conjugate gradients on this rank, unless the user's options say otherwise."""

    def __init__(
        self, system: System, space: Unknowns, stack: ExitStack, entries: Floats | None = None
    ) -> None:
        """See `System.matrix` for the `entries`. `stack` destroys the PETSc objects."""
        discretisation = system.mesh.discretisation
        self._scale, self._options = system.scale, discretisation.model.petsc
        self._matrix = system.matrix(space, entries, stack)
        self._x, self._y = (own(vector, stack) for vector in self._matrix.createVecs())
        self._ksp = ksp = self._options.create_ksp(PETSc.COMM_SELF, stack)
        ksp.setOperators(self._matrix)
        ksp.setType("cg")
        if "pc_type" not in self._options.values:
            system.precondition(ksp, space, self._matrix, stack)
        if self._options:
            ksp.setTolerances(rtol=_USER_RTOL)
            with self._options.applied():
                ksp.setFromOptions()
        elif ksp.getPC().getType() == "cholesky":
            ksp.setType("preonly")
        elif discretisation.hp:
            # The default norm counts each node alike, so the thinnest cells would decide.
            ksp.setNormType(PETSc.KSP.NormType.NATURAL)

    def apply(self, x: Floats) -> Floats:
        """Return the matrix times x."""
        self._x.array[:] = x
        self._matrix.mult(self._x, self._y)
        return self._y.array_r / self._scale

    def solve(self, rhs: Floats, rtol: float) -> Floats:
        """Return the solution, with an error of about `rtol` times its size."""
        ksp, size = self._ksp, np.abs(rhs).max(initial=0)
        if size == 0:
            return np.zeros_like(rhs)
        np.divide(rhs, size, out=self._y.array)
        if self._options:
            with self._options.applied():
                ksp.solve(self._y, self._x)
        else:
            ksp.setTolerances(rtol=rtol, atol=0, max_it=_MAX_ITERATIONS)
            ksp.solve(self._y, self._x)
            if ksp.getConvergedReason() < 0:
                # Point smoothers can stall on very stretched cells; a factorisation cannot.
                ksp.setType("preonly")
                ksp.setNormType(PETSc.KSP.NormType.NONE)
                factorise(ksp.getPC(), len(rhs))
                ksp.solve(self._y, self._x)
        if ksp.getConvergedReason() <= 0:
            reason = reason_name(ksp)
            raise RuntimeError(f"the KSP of a term with {len(rhs)} unknowns failed: {reason}")
        x = self._x.array_r * (size * self._scale)
        if self._options:
            left = np.linalg.norm((rhs - self.apply(x)) / size) / np.linalg.norm(rhs / size)
            if not left <= _LEAST_REDUCTION:
                raise RuntimeError(
                    f"the KSP failed: it left {left:.1e} of a term's residual. Check petsc_options."
                )
        return x
