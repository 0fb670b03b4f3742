"""The PETSc KSP of one term on one space."""

from collections.abc import Callable
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any

import numpy as np
from petsc4py import PETSc

from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.adaptive.term.preconditioner import System, factorise
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.petsc import KSPError, LinearSolver, own

_MAX_ITERATIONS = 300
# The residual must fall by this with the user's KSP: preonly with Jacobi reports success at once.
_LEAST_REDUCTION = 1e-2


class Solver:
    """Conjugate gradients on this rank, unless the user's options say otherwise."""

    def __init__(self, system: System, space: Space, stack: ExitStack) -> None:
        """`stack` destroys the PETSc objects."""
        self._mesh, discretisation = system.mesh, system.mesh.discretisation
        matrix, options = system.matrix(space, stack), discretisation.model.petsc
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

    def solve(self, rhs: Floats, rtol: float) -> Floats:
        """Return the solution, with an error of about `rtol` times its size."""
        if self._steering:
            return self._checked(self._scale * self._solver.solve(rhs), rhs)
        ksp = self._solver.ksp
        rtol = tighten(self._mesh, rtol, self._mesh.distortion**2)
        ksp.setTolerances(rtol=rtol, max_it=_MAX_ITERATIONS)
        try:
            return self._scale * self._solver.solve(rhs)
        except KSPError:
            # Point smoothers can stall on very stretched cells; a factorisation cannot.
            ksp.setType("preonly")
            ksp.setNormType(PETSc.KSP.NormType.NONE)
            factorise(ksp.getPC(), self._mesh.discretisation.forest.dim, len(rhs))
            return self._scale * self._solver.solve(rhs)

    def _checked(self, x: Floats, rhs: Floats) -> Floats:
        if size := np.abs(rhs).max(initial=0):
            residual = rhs - self._solver.times(x) / self._scale
            left = np.linalg.norm(residual / size) / np.linalg.norm(rhs / size)
            if not left <= _LEAST_REDUCTION:
                raise KSPError(
                    f"the KSP failed: it left {left:.1e} of a term's residual. Check petsc_options."
                )
        return x


def tighten(mesh: TermMesh, rtol: float, understated: float) -> float:
    """Return the tolerance at which an iteration really leaves the share `rtol` of the error.

    Its norm has the error `understated` through the cells' shapes, and also by the contrast of an A
    that its coarse levels do not follow.
    """
    strength = mesh.cells.strength
    contrast = 1 if mesh.discretisation.operator.materials else strength.max() / strength.min()
    return max(rtol / (understated * contrast), min(rtol, 1e-8))


def watched(
    mesh: TermMesh, rhs: Floats, solve: Callable[[Floats, Callable[[float], None]], Floats]
) -> Floats:
    """Return `solve(rhs, report)`. If the user's options watch, it runs as a KSP that they see."""
    options, found = mesh.discretisation.model.petsc, list[Floats]()
    if not options.current():
        return solve(rhs, lambda _: None)

    def run(ksp: Any, *_: Any) -> None:
        def report(norm: float) -> None:
            ksp.monitor(ksp.its, norm)
            ksp.its += 1

        ksp.its = 0
        found.append(solve(rhs, report))
        if ksp.its == 0:
            report(float(np.linalg.norm(rhs)))
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_RTOL)

    with ExitStack() as stack:
        matrix = own(PETSc.Mat().createConstantDiagonal(len(rhs), 1.0, PETSc.COMM_SELF), stack)
        solver = LinearSolver(matrix, options, stack)
        solver.ksp.setType("python")
        solver.ksp.setPythonContext(SimpleNamespace(solve=run))
        solver.ksp.getPC().setType("none")
        solver.configure()
        solver.solve(rhs)
    return found[0] if found else 0 * rhs
