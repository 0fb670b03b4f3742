"""The PETSc KSP of one term on one space."""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.term.preconditioner import System, factorise, own
from dolfinx_multimesh.term.space import Space

_MAX_ITERATIONS = 300
# With the user's options the tolerance is this unless they set it, and the residual must fall ...
_USER_RTOL = 1e-10
# ... by at least this, since options such as preonly with Jacobi report success without solving.
_LEAST_REDUCTION = 1e-2


class Solver:
    """Conjugate gradients on this rank, unless the user's options say otherwise."""

    def __init__(self, system: System, space: Space, stack: ExitStack) -> None:
        """`stack` destroys the PETSc objects."""
        self._scale, self._options = system.scale, system.mesh.discretisation.model.petsc
        self._matrix = system.matrix(space, stack)
        self._x, self._y = (own(vector, stack) for vector in self._matrix.createVecs())
        self._ksp = ksp = own(PETSc.KSP().create(PETSc.COMM_SELF), stack)
        ksp.setOperators(self._matrix)
        ksp.setType("cg")
        if "pc_type" not in self._options.values:
            system.precondition(ksp.getPC(), space, self._matrix, stack)
        if self._options:
            self._apply_options()
        elif ksp.getPC().getType() == "cholesky":
            ksp.setType("preonly")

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
        if not self._options:
            ksp.setTolerances(rtol=rtol, atol=0, max_it=_MAX_ITERATIONS)
        ksp.solve(self._y, self._x)
        if ksp.getConvergedReason() < 0 and not self._options:
            # Point smoothers can stall on very stretched cells; a factorisation cannot.
            ksp.setType("preonly")
            factorise(ksp.getPC())
            ksp.solve(self._y, self._x)
        if (reason := ksp.getConvergedReason()) <= 0:
            names = vars(PETSc.KSP.ConvergedReason).items()
            name = next((name for name, value in names if value == reason), reason)
            raise RuntimeError(f"the KSP of a term with {len(rhs)} unknowns failed: {name}")
        x = self._x.array_r * (size * self._scale)
        if self._options:
            left = np.linalg.norm((rhs - self.apply(x)) / size) / np.linalg.norm(rhs / size)
            if not left <= _LEAST_REDUCTION:
                raise RuntimeError(
                    f"the KSP failed: it left {left:.1e} of a term's residual. Check petsc_options."
                )
        return x

    def _apply_options(self) -> None:
        """Put the options into PETSc's database just for as long as the KSP reads them."""
        ksp, prefix = self._ksp, self._options.prefix or "dolfinx_multimesh_"
        ksp.setTolerances(rtol=_USER_RTOL)
        ksp.setOptionsPrefix(prefix)
        database = PETSc.Options(prefix)
        try:
            for key, value in self._options.values.items():
                database.setValue(key, value)
            ksp.setFromOptions()
            if self._matrix.size[0]:
                ksp.setUp()
        except PETSc.Error as error:
            raise RuntimeError(f"the KSP failed with these petsc_options: {error}") from error
        finally:
            for key in self._options.values:
                database.delValue(key)
