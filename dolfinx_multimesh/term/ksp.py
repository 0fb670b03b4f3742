"""The PETSc solver of one term."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from types import TracebackType
from typing import Any, Self

import numpy as np
from petsc4py import PETSc

from dolfinx_multimesh.forest.reference import Floats, Ints
from dolfinx_multimesh.term.assembly import Matrices
from dolfinx_multimesh.term.hierarchy import Interpolation

# Up to so many unknowns, by dimension, a factorisation is faster than multigrid.
_DIRECT = {2: 600, 3: 300}
# Above so many, by dimension, algebraic multigrid takes over on a level that cannot be coarsened.
_COARSE_DIRECT = {2: 30_000, 3: 3_000}
# If the diagonal is within this factor of the mass term's, smoothing alone is enough.
_MASS_LIKE = 20
_MAX_ITERATIONS = 300


@dataclass(frozen=True)
class PetscOptions:
    """The user's options, which apply on top of the built-in choice of solver."""

    values: Mapping[str, Any] = field(default_factory=dict)
    prefix: str | None = None

    def __bool__(self) -> bool:
        return bool(self.values) or self.prefix is not None


class Solver:
    """A KSP for b L + c on this rank. Leaving the `with` block destroys its PETSc objects."""

    def __init__(
        self,
        matrices: Matrices,
        b: float,
        c: float,
        dim: int,
        levels: Callable[[], Iterable[Interpolation]],
        options: PetscOptions,
    ) -> None:
        values = b * matrices.operator
        values += c * matrices.mass
        diagonal = values.take(matrices.diagonal)
        self._mass_like = np.all(diagonal <= _MASS_LIKE * c * matrices.mass.take(matrices.diagonal))
        # PETSc's test for a zero pivot is absolute, so no entry of the diagonal may be tiny.
        self._scale = 1 / diagonal.min()
        values *= self._scale
        self._owned: list[Any] = []
        self._size, self._dim, self._levels, self._options = len(diagonal), dim, levels, options
        self._csr = matrices.starts, matrices.columns, values

    def __enter__(self) -> Self:
        try:
            self._matrix = self._wrap(self._size, *self._csr)
            self._x, self._y = self._matrix.createVecs()
            self._ksp = PETSc.KSP().create(PETSc.COMM_SELF)
            self._owned += [self._x, self._y, self._ksp]
            self._ksp.setOperators(self._matrix)
            self._choose()
        except BaseException:
            self.__exit__(None, None, None)
            raise
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        for owned in reversed(self._owned):
            owned.destroy()

    def apply(self, x: Floats) -> Floats:
        """Return the matrix times x."""
        self._x.array[:] = x
        self._matrix.mult(self._x, self._y)
        return self._y.array_r / self._scale

    def solve(self, rhs: Floats, rtol: float) -> Floats:
        """Return the solution, with an error of about `rtol` times its size."""
        size = np.abs(rhs).max()
        if size == 0:
            return np.zeros_like(rhs)
        self._y.array[:] = rhs / size
        if not self._options:
            self._ksp.setTolerances(rtol=rtol)
        self._ksp.solve(self._y, self._x)
        if self._ksp.getConvergedReason() < 0 and not self._options:
            # Point smoothers can stall on very stretched cells; a factorisation cannot.
            self._ksp.setType("preonly")
            self._factorise(self._ksp.getPC())
            self._ksp.solve(self._y, self._x)
        if (reason := self._ksp.getConvergedReason()) <= 0:
            names = {
                value: name
                for name, value in vars(PETSc.KSP.ConvergedReason).items()
                if name.startswith("DIVERGED")
            }
            raise RuntimeError(
                f"the KSP of a term with {self._size} unknowns failed: {names.get(reason, reason)}"
            )
        x = self._x.array_r * (size * self._scale)
        # Options such as preonly with Jacobi report success without solving anything.
        if self._options and not np.linalg.norm(rhs - self.apply(x)) <= 0.01 * np.linalg.norm(rhs):
            raise RuntimeError(
                "the KSP failed to reduce the residual of a term by 100; check petsc_options"
            )
        return x

    def _wrap(self, width: int, starts: Ints, columns: Ints, values: Floats) -> Any:
        csr = starts.astype(PETSc.IntType, copy=False), columns.astype(PETSc.IntType, copy=False)
        matrix = PETSc.Mat().createAIJWithArrays(
            (len(starts) - 1, width), (*csr, values), comm=PETSc.COMM_SELF
        )
        self._owned.append(matrix)
        return matrix

    def _choose(self) -> None:
        ksp, pc, values = self._ksp, self._ksp.getPC(), self._options.values
        ksp.setType("cg")
        ksp.setTolerances(rtol=1e-10, max_it=10_000 if self._options else _MAX_ITERATIONS)
        if "pc_type" in values:
            pass
        elif self._mass_like:
            pc.setType("sor")
        elif self._size <= _DIRECT[self._dim]:
            ksp.setType("cg" if self._options else "preonly")
            self._factorise(pc)
        else:
            self._multigrid(pc)
        if self._options:
            prefix = self._options.prefix or "dolfinx_multimesh_"
            ksp.setOptionsPrefix(prefix)
            database = PETSc.Options(prefix)
            try:
                for key, value in values.items():
                    database[key] = value
                ksp.setFromOptions()
                ksp.setUp()
            except PETSc.Error as error:
                raise RuntimeError(f"the KSP failed with these petsc_options: {error}") from error
            finally:
                for key in values:
                    del database[key]

    def _factorise(self, pc: Any) -> None:
        pc.setType("cholesky")
        pc.setFactorOrdering("nd")

    def _multigrid(self, pc: Any) -> None:
        levels, size = [], self._size
        for level in self._levels():
            levels.append(self._wrap(level.coarse, level.starts, level.columns, level.values))
            if (size := level.coarse) <= _DIRECT[self._dim] / 2:
                break
        if levels:
            pc.setType("mg")
            pc.setMGLevels(len(levels) + 1)
            matrix = self._matrix
            for depth, interpolation in zip(range(len(levels), 0, -1), levels, strict=True):
                pc.setMGInterpolation(depth, interpolation)
                smoother = pc.getMGSmoother(depth)
                smoother.setOperators(matrix)
                smoother.setType("richardson")
                smoother.setTolerances(max_it=1)
                smoother.getPC().setType("sor")
                matrix = matrix.ptap(interpolation)
                self._owned.append(matrix)
            coarse = pc.getMGCoarseSolve()
            coarse.setOperators(matrix)
            pc = coarse.getPC()
        if size <= _COARSE_DIRECT[self._dim]:
            self._factorise(pc)
        else:
            pc.setType("gamg")
