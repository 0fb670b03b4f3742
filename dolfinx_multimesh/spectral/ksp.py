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
# With any other key for the KSP itself, it may stop by the user's rule and not by ours.
_HARMLESS = "ksp_type", "ksp_max_it"
# If a solve leaves at most this share of any error, a correction is larger than the error after it.
_CONTRACTION = 0.5
# Random noise has about sqrt(λ / n) of its energy norm in a mode, where λ >= 1e-13 is relative to
# the diagonal. So for n up to 1e9 unknowns, a mode that the KSP misses stays well above this.
_UNSEEN = 1e-14
# The reduction for which a trial of conjugate gradients asks.
_TRIAL = 1e-8


@dataclass(frozen=True)
class Goal:
    """The wanted error in the energy norm: `absolute`, or `relative` to the solution if larger."""

    absolute: float = 0.0
    relative: float = SMALLEST_RTOL


class Solver:
    """A KSP for a matrix (K + pole M) / scale. Call `calibrate` before the first solve.

    Attributes:
        pole: The pole that the matrix has now.
        softest: For conjugate gradients, the least eigenvalue of the preconditioned matrix. The
            squared error is at most the squared natural norm of the residual over this.
    """

    def __init__(
        self,
        pencil: Pencil,
        matrix: Any,
        pole: float,
        defaults: Mapping[str, Any],
        options: PetscOptions,
        stack: ExitStack,
    ) -> None:
        """Set up the KSP with `defaults`, where the user's options say nothing."""
        self._pencil, self.pole, self.scale, self.softest = pencil, pole, pencil.scale(pole), 1.0
        self.linear, steering = LinearSolver(matrix, options, stack), options.steering()
        self.ksp, kind = self.linear.ksp, {**defaults, **steering}.get("ksp_type", "cg")
        own_rule = any(key.startswith("ksp_") and key not in _HARMLESS for key in steering)
        self._trusted, self._bounded = not steering, kind == "cg" and not own_rule
        # The share of its solution's size, or of a correction's, that may be left as error.
        self._leak = 0.0
        if self._bounded:
            defaults = {**defaults, "ksp_norm_type": "natural"}
            self.ksp.setComputeSingularValues(True)
        self.linear.configure(**{"ksp_max_it": 2000, **defaults})

    def calibrate(self) -> None:
        """Find `softest` from a random load, and measure what the user's KSP leaves of an error."""
        if self._bounded:
            self.solve(self._pencil.random_load(), Goal(relative=_TRIAL))
            if self.ksp.getIterationNumber():
                stiffest, self.softest = self.ksp.computeExtremeSingularValues()
                if not self.softest > SMALLEST_RTOL * stiffest:
                    raise KSPError("the KSP failed: its matrix is singular to round-off")
        if not self._trusted:
            # The worst share seen is that of a few errors only, hence the factor ten.
            share = self._worst_share()
            self._bounded &= share < 10 * _TRIAL
            kind, pc = self.ksp.getType(), self.ksp.getPC().getType()
            self._leak = min(10 * share, 1) if kind == "preonly" and pc in FACTORISATIONS else 1

    def solve(self, load: Floats, goal: Goal) -> tuple[Floats, float]:
        """Return the solution, and a bound of its error in the energy norm."""
        size = self._pencil.largest(load)
        if size in (0, math.inf):
            return load.copy(), 0.0
        unit = size / math.sqrt(self.scale)
        b, absolute, relative = load / size, goal.absolute / unit, max(goal.relative, SMALLEST_RTOL)
        if self._bounded:
            root = math.sqrt(min(self.softest, 1))
            self.ksp.setTolerances(rtol=relative * root, atol=absolute * root)
            x, error = self._run(b), self.ksp.getResidualNorm() / root
        else:
            x, error = self._corrected(b, absolute, relative)
        return x * (size / self.scale), error * unit

    def _worst_share(self) -> float:
        """Return the largest share of an error that a solve leaves, in the energy norm.

        The solution for the load zero is known, so these errors are exact. From random noise, each
        solve leaves what the KSP is worst at, as in the power method.
        """
        pencil, worst, left = self._pencil, 0.0, 1.0
        error = pencil.noise(pencil.diagonal(self.pole))
        size = self._root(error, load := self._times(error))
        while left > _UNSEEN and size:
            error = (error - self._run(load)) / size
            error = error if self.pole else pencil.centred(error)
            size = self._root(error, load := self._times(error))
            if not size < _CONTRACTION:
                raise _too_weak(size)
            worst, left = max(worst, size), left * size
        return worst

    def _corrected(self, b: Floats, absolute: float, relative: float) -> tuple[Floats, float]:
        """Solve for the residual again and again, until the corrections are small enough."""
        x = self._run(b)
        last = size = self._root(x, b) if self._leak else 0.0
        while self._leak * last > max(absolute, relative * size):
            residual = b - self._times(x)
            correction = self._run(residual if self.pole else self._pencil.balanced(residual))
            step = self._root(correction, residual)
            if not step < _CONTRACTION * last:
                # No solver gets below the round-off in the residual.
                diagonal = self._pencil.diagonal(self.pole) / self.scale
                floor = SMALLEST_RTOL * self._root(x, x * diagonal)
                if not self._root(residual, residual / diagonal) <= floor:
                    raise _too_weak(step / last)
                return x, step
            x, last = x + correction, step
        return x, self._leak * last

    def _times(self, x: Floats) -> Floats:
        """Multiply by K and M themselves, since some options change the KSP's matrix."""
        pencil = self._pencil
        if self.pole == math.inf:
            return pencil.times(pencil.M, x) / self.scale
        load = pencil.balanced(pencil.times(pencil.K, x))
        return (load + self.pole * pencil.times(pencil.M, x)) / self.scale

    def _root(self, x: Floats, load: Floats) -> float:
        return math.sqrt(abs(self._pencil.total(x @ load)))

    def _run(self, b: Floats) -> Floats:
        return self._pencil.free(self.linear.solve(b))


def _too_weak(share: float) -> KSPError:
    return KSPError(
        f"the KSP failed: a solve leaves {share:.2g} of some error, and more than {_CONTRACTION} "
        "puts rtol out of reach. Check petsc_options: it needs a stronger preconditioner, more "
        "iterations or a smaller tolerance."
    )
