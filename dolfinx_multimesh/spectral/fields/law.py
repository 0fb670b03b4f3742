"""The law of a field's coefficients: u = T S b, for a load b of white noise.

T is the diagonal matrix of τ, and S = (L / unit)^-power M⁻¹. The load has the covariance N, which
is the mass matrix weighted by the noise's density. So u has the covariance T S N S T.
"""

import math
import weakref
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.petsc import own
from dolfinx_multimesh.spectral.fields.cells import Cells
from dolfinx_multimesh.spectral.fields.locate import Locator
from dolfinx_multimesh.spectral.fields.noise import WhiteNoise
from dolfinx_multimesh.spectral.fields.parameters import Parameters
from dolfinx_multimesh.spectral.loads import Source
from dolfinx_multimesh.spectral.operator import SpectralOperator
from dolfinx_multimesh.spectral.pencil import solve_mass
from dolfinx_multimesh.spectral.rounding import require_digits

# No power of the operator is asked for a smaller error.
FINEST = 1e-12
# Where τ varies by more than this factor, the worst case is assumed only once it has occurred.
_CONTRAST = 100


class Law:
    """Each method is collective, works on owned entries, and meets `rtol` or its own argument.

    Attributes:
        noise: What makes the load.
        locator: What finds points in the mesh.
    """

    def __init__(
        self, operator: SpectralOperator, parameters: Parameters, cells: Cells, rtol: float
    ) -> None:
        self._operator, self.parameters, self.rtol = operator, parameters, rtol
        self.pencil = pencil = operator.internals.pencil
        space, tau = pencil.assembler.space, parameters.tau
        self.noise = WhiteNoise(space, cells, parameters.noise_anisotropy)
        self.locator = Locator(cells)
        self._power = parameters.nu / 2 + space.mesh.topology.dim / 4
        self._tau = tau[: pencil.size] if np.ndim(tau) else tau
        with np.errstate(all="ignore"):
            self._contrast = pencil.largest(self._tau) * pencil.largest(np.reciprocal(self._tau))
        if not self._contrast < math.inf:
            raise ValueError("sigma and length_scale vary too much for double precision at this nu")
        self._share = 1.0
        if np.ndim(tau):
            # A sample has about the size σ.
            sigma = np.broadcast_to(parameters.sigma, tau.shape)[: pencil.size]
            sigma = sigma * np.sqrt(pencil.M_diagonal)
            z = sigma / self._tau * pencil.largest(self._tau)
            self._share = math.sqrt(pencil.total(sigma @ sigma) / pencil.total(z @ z))
        self._weighted: Any = None
        if not isinstance(parameters.density, float):
            form = parameters.density * ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
            with ExitStack() as stack:
                self._weighted = replace(pencil.assembler, inner=form).mass_matrix(pencil.K, stack)
                fixed = pencil.fixed.astype(PETSc.IntType) + pencil.K.getOwnershipRange()[0]
                self._weighted.zeroRowsColumns(
                    own(PETSc.IS().createGeneral(fixed, pencil.comm), stack)
                )
                weakref.finalize(self, stack.pop_all().close)

    def noise_covariance(self, x: Floats) -> Floats:
        """Return N x."""
        if self._weighted is None:
            return self.parameters.density * self.pencil.times(self.pencil.M, x)
        return self.pencil.times(self._weighted, x)

    def sample(self, load: Floats, rtol: float | None = None) -> Floats:
        """Return T S load."""
        return self._scaled(self._tau, lambda tol: self._raised(load, -1, tol), rtol, self._share)

    def covariance(self, load: Floats, rtol: float | None = None) -> Floats:
        """Return T S N S T load."""

        def inner(tol: float) -> Floats:
            if self._weighted is None:
                return self._raised(self.parameters.density * self._tau * load, -2, tol)
            half = self._raised(self._tau * load, -1, self._before_another(tol))
            return self._raised(self.noise_covariance(half), -1, tol)

        return self._scaled(self._tau, inner, rtol)

    def precision(self, x: Floats) -> Floats:
        """Return the load whose `covariance` is x."""
        pencil, x = self.pencil, x / self._tau
        load = pencil.times(pencil.M, x)

        def inner(tol: float) -> Floats:
            if self._weighted is None:
                return self._raised(load, 2, tol, x) / self.parameters.density
            half = pencil.times(pencil.M, self._raised(load, 1, self._before_another(tol), x))
            return self._raised(pencil.times(pencil.M, solve_mass(self._weighted, half)), 1, tol)

        # The last factor 1 / τ belongs to the load, but tells as well how the error is weighted.
        z = self._scaled(1 / self._tau, inner) * self._tau
        if self._power > 0.5:
            unit, power = self.parameters.unit, 2 * self._power
            density = pencil.largest(self.noise_covariance(x)) / (pencil.largest(load) or 1)
            require_digits(pencil, load, lambda lam: (lam / unit) ** power, density * z, self.rtol)
        return pencil.times(pencil.M, z) / self._tau

    def _scaled(
        self,
        factors: Any,
        inner: Callable[[float], Floats],
        rtol: float | None = None,
        share: float | None = None,
    ) -> Floats:
        """Return x = factors z, where `inner` finds z to a relative tolerance.

        The error of z may lie where the factors are largest. So its tolerance is `rtol` times the
        share ‖x‖ / (‖z‖ max factors), which is first guessed and then measured.
        """
        pencil, rtol = self.pencil, rtol or self.rtol
        # Half of it, so that two partitions agree.
        tol = max(rtol / 2 * (share or 1 / min(self._contrast, _CONTRAST)), FINEST)
        while True:
            z = inner(tol)
            with np.errstate(all="ignore"):
                if pencil.largest(x := factors * z) == math.inf:
                    raise OverflowError("the result is too large for double precision")
            if self._contrast < 2 or not pencil.largest(z):
                return x
            allowed = rtol * pencil.norm(x) / pencil.norm(z) / pencil.largest(factors)
            if tol <= allowed:
                return x
            if tol == FINEST:
                if rtol < self.rtol:  # The caller has asked for more, and checks the outcome.
                    return x
                raise RuntimeError(
                    f"rtol is out of reach, since sigma and length_scale make τ vary by a factor "
                    f"of {self._contrast:.0e}"
                )
            # Whole powers of ten, so that a loop finds its chains again.
            tol = max(10.0 ** math.floor(math.log10(max(allowed / 2, FINEST))), FINEST)

    def _before_another(self, tol: float) -> float:
        """Return the tolerance for a power whose error the next one may favour."""
        calculus = self._operator.internals.calculus
        ratio = calculus.spectrum.lower / calculus.spectrum.upper if calculus else 1
        return max(tol * ratio**self._power, FINEST)

    def _raised(self, load: Floats, times: int, tol: float, values: Floats | None = None) -> Floats:
        """Return (L / unit)^(times power) of the function with this load, and these values."""
        discrete, source = self._operator.internals, Source(self.pencil.free(load), values)
        exponent, unit = times * self._power, self.parameters.unit
        return discrete.run(lambda: discrete.power("u", source, exponent, unit=unit, rtol=tol))
