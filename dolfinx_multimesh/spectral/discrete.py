"""The discrete operator on the whole space: Dirichlet values and constants join the rest here."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.petsc import PetscOptions
from dolfinx_multimesh.spectral.calculus import Calculus
from dolfinx_multimesh.spectral.forms import Assembler
from dolfinx_multimesh.spectral.loads import Source, as_source
from dolfinx_multimesh.spectral.pencil import Pencil

# However rough f is, its integral must stay below this share of the integral of |f|.
_MOST_MEAN = 0.1


class Discrete:
    """Every method is collective. Results are owned values, which `run` checks to be finite."""

    def __init__(
        self,
        assembler: Assembler,
        a: ufl.Form,
        bcs: Sequence[fem.DirichletBC],
        rtol: float,
        options: PetscOptions,
        stack: ExitStack,
    ) -> None:
        self.pencil = pencil = Pencil(assembler, a, bcs, stack)
        self._bcs, self._rtol, self._options = bcs, rtol, options
        self._lifting = np.zeros(pencil.size)
        self.calculus = Calculus(pencil, options, rtol, stack) if pencil.dimension else None
        self._lift()

    def run(self, task: Callable[[], Floats]) -> Floats:
        """Call one of the methods below, with today's Dirichlet values."""
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            self._lift()
            values = task()
        self._options.warn_unused(self.pencil.comm, stacklevel=3)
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
        """Return L^s of u less the lifting."""
        return self.power("u", as_source(self.pencil, "u", u, self._lifting), s)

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
    ) -> Floats:
        """Return `offset` plus (L / unit)^exponent of the source."""
        known = np.zeros(self.pencil.size) if offset is None else offset
        if exponent == 0:
            known = known + self.pencil.mean(source.load)
        elif exponent < 0:
            self._require_no_mean(name, source)
        return (
            known + self.calculus.power(source, exponent, known, unit) if self.calculus else known
        )

    def _lift(self) -> None:
        """Keep the lifting v, which has the Dirichlet values and L v = 0, up to date."""
        if not self._bcs:
            return
        pencil, values = self.pencil, np.zeros(self.pencil.size)
        for bc in self._bcs:
            bc.set(values)
        if pencil.largest(values) == math.inf:
            raise ValueError("bcs has values that are not finite")
        if pencil.largest(values[pencil.fixed] - self._lifting[pencil.fixed]):
            if self.calculus:
                values -= self.calculus.inverse(pencil.from_fixed(values, stiffness=True))
            self._lifting = values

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
