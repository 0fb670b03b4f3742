"""One KSP, which also bounds the error that it leaves."""

import math
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.petsc import KSPError, LinearSolver, PetscOptions
from dolfinx_multimesh.spectral.pencil import Pencil

SMALLEST_RTOL = 1e-13
FACTORISATIONS = ("cholesky", "lu")
_MAX_ITERATIONS = 2000
# With one of these, the KSP stops by the user's rule and not by ours.
_STOPPING = ("ksp_rtol", "ksp_atol", "ksp_norm_type", "ksp_convergence_test")
# Corrections must shrink by this factor, unless they are down to this share of the solution.
_CONTRACTION, _ROUND_OFF = 0.2, 1e-9


@dataclass(frozen=True)
class Goal:
    """The wanted error in the energy norm: `absolute`, or `relative` to the solution if larger."""

    absolute: float = 0.0
    relative: float = SMALLEST_RTOL


class Solver:
    """A KSP for a matrix that is a combination of K and M, divided by `scale`.

    Attributes:
        softest: For conjugate gradients, the least eigenvalue of the preconditioned matrix. The
            squared error is at most the squared natural norm of the residual over this.
    """

    def __init__(
        self,
        pencil: Pencil,
        matrix: Any,
        scale: float,
        defaults: Mapping[str, Any],
        options: PetscOptions,
        stack: ExitStack,
    ) -> None:
        """Set up the KSP with `defaults`, where the user's options say nothing."""
        self._pencil, self.scale, self.softest = pencil, scale, 1.0
        self.linear, steering = LinearSolver(matrix, options, stack), options.steering()
        self.ksp, kind = self.linear.ksp, {**defaults, **steering}.get("ksp_type", "cg")
        self._bounded = kind == "cg" and not steering.keys() & _STOPPING
        if self._bounded:
            defaults = {**defaults, "ksp_norm_type": "natural"}
            self.ksp.setComputeSingularValues(True)
        self.linear.configure(**{"ksp_max_it": _MAX_ITERATIONS, **defaults})
        self._exact = kind == "preonly" and self.ksp.getPC().getType() in FACTORISATIONS

    def calibrate(self) -> None:
        """Find `softest` by a solve for a random load, which has a part in every eigenvector."""
        if self._bounded:
            self.solve(self._pencil.random_load(), Goal(relative=1e-8))
            if self.ksp.getIterationNumber():
                stiffest, self.softest = self.ksp.computeExtremeSingularValues()
                if not self.softest > SMALLEST_RTOL * stiffest:
                    raise KSPError("the KSP failed: its matrix is singular to round-off")

    def solve(self, load: Floats, goal: Goal) -> tuple[Floats, float]:
        """Return the solution, and a bound of its error in the energy norm."""
        size = self._pencil.largest(load)
        if size in (0, math.inf):
            return load.copy(), 0.0
        unit = size / math.sqrt(self.scale)
        b, absolute, relative = load / size, goal.absolute / unit, max(goal.relative, SMALLEST_RTOL)
        if self._exact:
            x, error = self._run(b), 0.0
        elif self._bounded:
            x, error = self._conjugate_gradients(b, absolute, relative)
        else:
            x, error = self._corrected(b, absolute, relative)
        x *= size / self.scale
        return x, error * unit

    def _conjugate_gradients(
        self, b: Floats, absolute: float, relative: float
    ) -> tuple[Floats, float]:
        root = math.sqrt(min(self.softest, 1))
        self.ksp.setTolerances(rtol=relative * root, atol=absolute * root)
        return self._run(b), self.ksp.getResidualNorm() / root

    def _corrected(self, b: Floats, absolute: float, relative: float) -> tuple[Floats, float]:
        """Solve for the residual again and again, which measures the error of any KSP."""
        pencil = self._pencil
        x = self._run(b)
        last = size = math.sqrt(abs(pencil.total(x @ b)))
        while True:
            residual = b - self.linear.times(x)
            correction = self._run(residual)
            x += correction
            error = math.sqrt(abs(pencil.total(correction @ residual)))
            stalled = not error < _CONTRACTION * last
            if stalled and not error < _ROUND_OFF * size:
                raise KSPError(
                    f"the KSP failed: a solve leaves more than {_CONTRACTION:g} of the error. "
                    "Check petsc_options."
                )
            if stalled or error <= max(absolute, relative * size):
                return x, error
            last = error

    def _run(self, b: Floats) -> Floats:
        return self._pencil.free(self.linear.solve(b))
