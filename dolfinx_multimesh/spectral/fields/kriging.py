"""Solves with the covariance of the observations, S = H C Hᵀ + diag(noise²).

H takes the field's coefficients to its values at the points, and C is their covariance. S is known
only by its products, and each costs one with C. Dense matrices of its size live on rank 0 alone.
"""

import math
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg import solve_triangular

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.display import Bar, fraction
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.common.petsc import BUILT_IN, KSPError, LinearSolver, own
from dolfinx_multimesh.spectral.fields.law import FINEST, Law
from dolfinx_multimesh.spectral.fields.observations import Stencils, cholesky
from dolfinx_multimesh.spectral.fields.points import Points
from dolfinx_multimesh.spectral.shell import shell

# The guess of S gains this share of its diagonal, which covers the error of its table.
_JITTER = 1e-10
# A correction is itself found to this share, so that its size measures the error before it.
_CORRECTION = 1e-2
_ROUNDS = 8
# In exact arithmetic CG needs at most an iteration for each observation. Round-off may add so many.
_SPARE_ITERATIONS = 20
# Where the observations leave less than this share of a function, its error is relative to that.
_CANCELLED = 1e-6
_ADVICE = (
    "The observations are too close together, or too exact, for a field this smooth. Give them "
    "more noise, or ask for a larger rtol"
)


class Kriging:
    """Every method is collective. Arrays with an entry for each point are the same on all ranks."""

    def __init__(self, law: Law, points: Points, noise: Floats) -> None:
        """Check the exact observations, and factorise a guess of S as the preconditioner."""
        self._law, self._points, self._variances = law, points, noise**2
        self._comm, self._root = law.pencil.comm, law.pencil.comm.rank == 0
        self._factor, self._measured, share = np.empty((0, 0)), False, 1.0
        stencils = Stencils.gathered(law, points)
        with shared_errors(self._comm):
            if stencils:
                stencils.require_independent(noise)
                nodal = law.pencil.assembler.space.element.interpolation_ident
                guess = stencils.guess(law.parameters.nu, points.x, nodal=nodal)
                sizes, jitter = guess.diagonal() + self._variances, _JITTER
                row: int | None = 0
                while row is not None:
                    if not jitter < 1:
                        raise ValueError("sigma or noise is out of double precision's range")
                    np.fill_diagonal(guess, sizes * (1 + jitter))
                    (self._factor, row), jitter = cholesky(guess), 100 * jitter
                share = np.min(self._factor.diagonal() / np.sqrt(sizes))
        # An error in a product counts against the part of a value that the others leave open.
        self._tol = max(10.0 ** math.floor(math.log10(law.rtol * self._comm.bcast(share))), FINEST)

    def conditioned(
        self, values: Floats, field: Callable[[Floats, float], Floats], bar: Bar
    ) -> Floats:
        """Return u = field(Hᵀ α), for the α with which H u + noise² α = values.

        This is iterative refinement. Each residual is that of the u at hand, so the next
        correction measures the error, whatever the products within CG have lost.

        Args:
            values: What is observed.
            field: For a load and a tolerance, returns C load plus a fixed function.
            bar: It shows the progress.
        """
        pencil, rtol, tol = self._law.pencil, self._law.rtol, self._tol
        alpha, u = np.zeros(len(values)), field(np.zeros(pencil.size), tol)
        least, reduction = _CANCELLED * pencil.norm(u), rtol / 10
        for turn in range(_ROUNDS):
            residual = values - self._points.values(u) - self._variances * alpha
            alpha = alpha + self._solve(residual, reduction, tol, bar, turn)
            u, previous = field(self._points.load(alpha), tol), u
            if (error := pencil.norm(u - previous)) <= rtol / 2 * max(pencil.norm(u), least):
                bar.show(1.0, f"conditioned on {len(values):,} observations")
                return u
            reduction, tol = _CORRECTION, max(tol / 100, FINEST) if turn else tol
        raise RuntimeError(
            f"conditioning leaves a relative error of {error / max(pencil.norm(u), least):.0e}, "
            f"which is above rtol = {rtol:g}. {_ADVICE}."
        )

    def log_density(self, values: Floats, bar: Bar) -> float:
        """Return the logarithm of the normal density with the covariance S."""
        factor = self._measure(self._law.rtol, values, bar)
        z, logarithms = self._whitened(factor, values), np.log(factor.diagonal())
        return self._comm.bcast(
            float(-(z @ z + len(z) * math.log(2 * math.pi)) / 2 - logarithms.sum())
        )

    def _solve(self, b: Floats, reduction: float, tol: float, bar: Bar, turn: int) -> Floats:
        """Return S⁻¹ b by CG. If the guess of S does not help, S itself replaces it."""

        def watch(_: Any, iteration: int, residual: float) -> None:
            norms.append(residual)
            done = fraction(norms[0], residual, reduction * norms[0])
            if not turn:
                bar.show(done, f"iteration {iteration}: residual {residual / norms[0]:.1e}")
            elif not iteration:
                bar.show(1.0, f"correction {turn}")

        norms: list[float] = []
        try:
            with ExitStack() as stack:
                matrix = shell(
                    self._comm, len(self._factor), lambda z: self._white(self._factor, z, tol)
                )
                solver = LinearSolver(own(matrix, stack), BUILT_IN, stack)
                most = len(b) + _SPARE_ITERATIONS
                solver.configure(pc_type="none", ksp_rtol=reduction, ksp_max_it=most)
                solver.ksp.setMonitor(watch)
                return self._weights(self._factor, solver.solve(self._whitened(self._factor, b)))
        except PETSc.Error as error:  # petsc4py wraps what a product raises, an interrupt too.
            raise error.__cause__ or error from None
        except KSPError as error:
            if self._measured:
                raise RuntimeError(f"conditioning failed. {_ADVICE}.") from error
        self._factor, self._measured = self._measure(_CORRECTION, b, bar), True
        return self._solve(b, reduction, tol, bar, turn)

    def _measure(self, rtol: float, values: Floats, bar: Bar) -> Floats:
        """Return the Cholesky factor F of S, from a product for each column.

        F⁻¹ S F⁻ᵀ is within `rtol` of the identity, on a random vector and along the values.
        """
        count, tol = len(values), self._tol
        while True:
            S = np.empty((count, count) if self._root else (0, 0))
            for k in range(count):
                S[k : k + 1] = self._times(np.eye(1, count, k)[0], tol)[: len(S)]
                if (k + 1) * 100 // count > k * 100 // count:
                    bar.show((k + 1) / count, f"covariance of observation {k + 1:,} of {count:,}")
            with shared_errors(self._comm):
                factor, row = cholesky((S + S.T) / 2) if self._root else (S, None)
            if (row := self._comm.bcast(row)) is None:
                probes = (
                    np.random.default_rng(0).standard_normal(len(S)),
                    self._whitened(factor, values),
                )
                gaps = [(self._white(factor, z, max(tol / 10, FINEST)) - z, z) for z in probes]
                if self._comm.bcast(all(gap @ gap <= rtol**2 * (z @ z) for gap, z in gaps)):
                    return factor
                row = self._comm.bcast(
                    self._root and np.argmin(factor.diagonal() ** 2 / S.diagonal())
                )
            if tol == FINEST:
                raise RuntimeError(
                    f"the covariance of the observations is too nearly singular, most of all at "
                    f"row {row}. {_ADVICE}."
                )
            tol = max(tol / 1000, FINEST)

    def _times(self, weights: Floats, tol: float) -> Floats:
        field = self._law.covariance(self._points.load(weights), tol)
        return self._points.values(field) + self._variances * weights

    def _white(self, factor: Floats, z: Floats, tol: float) -> Floats:
        """Return F⁻¹ S F⁻ᵀ z. It has entries on rank 0 alone, as z has."""
        return self._whitened(factor, self._times(self._weights(factor, z), tol))

    def _whitened(self, factor: Floats, b: Floats) -> Floats:
        return solve_triangular(factor, b[: len(factor)], lower=True, check_finite=False)

    def _weights(self, factor: Floats, z: Floats) -> Floats:
        return self._comm.bcast(solve_triangular(factor, z, "T", lower=True, check_finite=False))
