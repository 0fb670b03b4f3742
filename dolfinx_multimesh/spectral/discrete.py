"""The discrete operator on the whole space: Dirichlet values and constants join the rest here."""

import math
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np
import ufl

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import require_same
from dolfinx_multimesh.common.petsc import PetscOptions
from dolfinx_multimesh.spectral.calculus import Calculus
from dolfinx_multimesh.spectral.conditions import Conditions
from dolfinx_multimesh.spectral.forms import Assembler
from dolfinx_multimesh.spectral.loads import Source, as_source
from dolfinx_multimesh.spectral.pencil import Pencil
from dolfinx_multimesh.spectral.symbols import Sampled, sample

# However rough f is, its integral must stay below this share of the integral of |f|.
_MOST_MEAN = 0.1


class Discrete:
    """Every method is collective. Results are owned values, which `run` checks to be finite."""

    def __init__(
        self,
        assembler: Assembler,
        a: ufl.Form,
        bcs: Conditions,
        rtol: float,
        options: PetscOptions,
        stack: ExitStack,
    ) -> None:
        self._bcs, self._rtol, self._options = bcs, rtol, options
        # NumPy's warnings could stop one rank alone. Values are checked on all ranks instead.
        with np.errstate(all="ignore"):
            self.pencil = pencil = Pencil(assembler, a, bcs.fixed, stack)
            self.calculus = Calculus(pencil, options, rtol, stack) if pencil.dimension else None
            self._lifting = np.zeros(pencil.size)
            self._lift()

    def run(self, task: Callable[[], Floats]) -> Floats:
        """Call one of the methods below, with today's Dirichlet values."""
        require_same(self.pencil.comm, "the options for PETSc", self._options.current())
        with np.errstate(all="ignore"):
            self._lift()
            values = task()
        self._options.warn_unused(self.pencil.comm, stacklevel=4)
        if self.pencil.largest(values) == math.inf:
            raise OverflowError("the result is too large for double precision: choose other units")
        return values

    def solve(self, f: object, s: float, shift: float) -> Floats:
        """Return u, where (shift + L^s) u = f and the power acts on u less the lifting."""
        source = as_source(self.pencil, "f", f, shift * self._lifting)
        if not shift:
            return self.power("f", source, -s, offset=self._lifting)
        known = self._lifting + self.pencil.mean(source.load) / shift
        return known + self.calculus.resolvent(source, s, shift, known) if self.calculus else known

    def apply(self, u: object, s: float) -> Floats:
        """Return L^s of the `operand`."""
        return self.power("u", self.operand(u), s)

    def operand(self, u: object) -> Source:
        """Return u less the lifting of its own boundary values. A load has none.

        Where the Dirichlet values are all zero, nothing is lifted, so that u may be any source.
        """
        lifted = self.pencil.largest(self._lifting) and not isinstance(u, ufl.Form)
        return as_source(self.pencil, "u", u, self._lifted if lifted else None)

    def sampled(self, g: object, *, inverse: bool = False) -> Sampled:
        """Read g or its inverse, and refuse one that cannot be fitted."""
        with np.errstate(all="ignore"):
            spectrum = self.calculus.spectrum if self.calculus else None
            sampled = sample(self.pencil, spectrum, g, inverse=inverse)
            if self.calculus and sampled.positive:
                self.calculus.factors(sampled.positive)
        return sampled

    def function(self, source: Source, g: Sampled) -> Floats:
        """Return g(L) of the source."""
        known = g.at_zero * self.pencil.mean(source.load)
        if self.calculus and g.positive:
            return known + self.calculus.function(source, g.positive, known)
        return known

    def evolve(self, u: object, s: float, t: float) -> Floats:
        """Return the lifting, plus exp(-t L^s) of the rest of u."""
        source = as_source(self.pencil, "u", u, self._lifting)
        if t == 0:
            return self.power("u", source, 0, offset=self._lifting)
        known = self._lifting + self.pencil.mean(source.load)
        return known + self.calculus.exponential(source, s, t, known) if self.calculus else known

    def power(
        self,
        name: str,
        source: Source,
        exponent: float,
        *,
        offset: Floats | None = None,
        unit: float = 1.0,
        rtol: float | None = None,
    ) -> Floats:
        """Return `offset` plus (L / unit)^exponent of the source, by default to the usual rtol."""
        known = np.zeros(self.pencil.size) if offset is None else offset
        if exponent == 0:
            known = known + self.pencil.mean(source.load)
        elif exponent < 0:
            self._require_no_mean(name, source)
        if not self.calculus:
            return known
        return known + self.calculus.to(rtol or self._rtol).power(source, exponent, known, unit)

    def _lift(self) -> None:
        """Keep the lifting of the Dirichlet values up to date."""
        self._bcs.set(values := np.zeros(self.pencil.size))
        if self.pencil.largest(values[self.pencil.fixed]) == math.inf:
            raise ValueError("bcs has values that are not finite")
        self._lifting = self._lifted(values)

    def _lifted(self, values: Floats) -> Floats:
        """Return the v that has these values at the fixed unknowns, and L v = 0."""
        pencil = self.pencil
        if not pencil.largest(values[pencil.fixed] - self._lifting[pencil.fixed]):
            return self._lifting
        v = values - pencil.free(values)
        return (
            v - self.calculus.inverse(pencil.from_fixed(v, stiffness=True)) if self.calculus else v
        )

    def _require_no_mean(self, name: str, source: Source) -> None:
        """Refuse a mean that is more than the error of interpolating a function with none.

        Second differences measure that error, for smooth functions and for jumps alike.
        """
        pencil = self.pencil
        if not len(pencil.null):
            return
        integrals = pencil.total(pencil.null @ source.load)
        sizes = pencil.total(np.abs(pencil.null) @ np.abs(source.load))
        excess = np.abs(integrals) - self._rtol * sizes.sum()
        if self.calculus and excess.max() > 0:
            differences = pencil.times(pencil.K, self.calculus.values(source, self._rtol))
            cells = 2 * pencil.M_diagonal * np.abs(differences) / pencil.K_diagonal
            excess -= np.minimum(pencil.total(np.abs(pencil.null) @ cells), _MOST_MEAN * sizes)
        if excess.max() > 0:
            worst = excess.argmax()
            mean = integrals[worst] * pencil.largest(pencil.null[worst])
            raise ValueError(
                f"{name} must have mean zero, since constants are the null space of a, but its "
                f"mean is {mean:.3g}. Subtract it, or add a shift, a reaction or a Dirichlet "
                "condition."
            )
