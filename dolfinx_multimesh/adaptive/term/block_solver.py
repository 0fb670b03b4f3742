"""The PETSc KSP of a term of high degree, on a matrix in blocks."""

from contextlib import ExitStack
from typing import Any

from petsc4py import PETSc

from dolfinx_multimesh.adaptive.term import block_sweeps
from dolfinx_multimesh.adaptive.term.ksp import Solver
from dolfinx_multimesh.adaptive.term.preconditioner import System
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.petsc import KSPError, LinearSolver, own

_MAX_ITERATIONS = 400


class BlockSolver:
    """Conjugate gradients with block Gauss-Seidel sweeps around a correction by linear elements."""

    def __init__(self, system: System, space: Space, stack: ExitStack) -> None:
        """`stack` destroys the PETSc objects."""
        self._system, self._space, self._stack = system, space, stack
        cycle, comm = _Cycle(system, space, stack), PETSc.COMM_SELF
        matrix = own(PETSc.Mat().createPython((space.size,) * 2, cycle, comm=comm), stack)
        matrix.setUp()
        self._solver = LinearSolver(matrix, system.mesh.discretisation.model.petsc, stack)
        ksp = self._solver.ksp
        # The default norm counts each node alike, so the thinnest cells would decide.
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(cycle)
        self._solver.configure()

    def apply(self, x: Floats) -> Floats:
        """Return the matrix times x."""
        return self._solver.times(x) / self._system.scale

    def solve(self, rhs: Floats, rtol: float) -> Floats:
        """Return the solution, with an error of about `rtol` times its size."""
        self._solver.ksp.setTolerances(rtol=rtol, max_it=_MAX_ITERATIONS)
        try:
            return self._system.scale * self._solver.solve(rhs)
        except KSPError:  # That solver can turn to a factorisation.
            return Solver(self._system, self._space, self._stack).solve(rhs, rtol)


class _Cycle:
    """The matrix and the preconditioner, with the methods that PETSc calls."""

    def __init__(self, system: System, space: Space, stack: ExitStack) -> None:
        self._layout = space.blocks.layout
        self._entries = space.block_matrix(system.scale * system.b, system.scale * system.c)
        self._factors = block_sweeps.factorise(self._layout, self._entries)
        self._linear = system.linear_correction(space, stack)
        self._excess = own(PETSc.Vec().createSeq(space.size), stack)

    def mult(self, _: Any, x: Any, out: Any) -> None:
        block_sweeps.multiply(self._layout, self._entries, x.array_r, out.array_w)

    def apply(self, _: Any, rhs: Any, x: Any) -> None:
        given = self._layout, self._entries, self._factors, rhs.array_r
        block_sweeps.forward(*given, x.array_w, self._excess.array_w)
        if self._linear is not None:
            self._linear(self._excess, x)
        block_sweeps.backward(*given, x.array_w)
