"""Functions of the operator, applied to the part of some data that is not in the null space."""

import copy
import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.petsc import PetscOptions
from dolfinx_multimesh.rational import chain
from dolfinx_multimesh.rational.symbol import Factors, Symbol
from dolfinx_multimesh.spectral import fits
from dolfinx_multimesh.spectral.ksp import Goal
from dolfinx_multimesh.spectral.loads import Source
from dolfinx_multimesh.spectral.pencil import Pencil
from dolfinx_multimesh.spectral.resolvents import Multigrid
from dolfinx_multimesh.spectral.rounding import require_digits
from dolfinx_multimesh.spectral.spectrum import MARGIN, analyse

_KEPT_CHAINS = 64
# One step in time lets the slowest mode decay by at most this exponent.
_LONGEST_STEP = 6.0


@dataclass(frozen=True)
class Estimate:
    """The values of a result, and a bound of its L2 error."""

    values: Floats
    error: float


class Calculus:
    """Each method returns a result whose relative L2 error is at most `rtol`.

    That is relative to the result plus `offset`, which the caller will add.
    """

    def __init__(
        self, pencil: Pencil, options: PetscOptions, rtol: float, stack: ExitStack
    ) -> None:
        self._pencil, self._rtol = pencil, rtol
        self.spectrum, self._resolvents = analyse(pencil, options, rtol, stack)
        bounds = self.spectrum.lower, self.spectrum.upper
        self._count = self._resolvents.reserve(chain.poles_needed(*bounds, rtol / 2))
        self._fit = lru_cache(_KEPT_CHAINS)(partial(fits.of_formula, pencil.comm, *bounds))
        poles = chain.zolotarev_poles(*bounds, self._count)
        self._factorise = lru_cache(_KEPT_CHAINS)(partial(fits.of_symbol, pencil.comm, poles))

    def to(self, rtol: float) -> "Calculus":
        """Return a calculus with another tolerance, which shares the solvers and the chains."""
        other, count = copy.copy(self), self._count
        if isinstance(self._resolvents, Multigrid):  # New poles cost it nothing.
            count = chain.poles_needed(self.spectrum.lower, self.spectrum.upper, rtol / 2)
        vars(other).update(_rtol=rtol, _count=count)
        return other

    def values(self, source: Source, relative: float = 0.0) -> Floats:
        """Return the values of the data, null space included, by default to round-off."""
        if source.values is not None:
            return source.values
        return self._resolvents.solver(math.inf).solve(source.load, Goal(relative=relative))[0]

    def inverse(self, load: Floats, relative: float = 0.0) -> Floats:
        """Return the solution for L itself, by default to round-off."""
        return self._solve(0.0, self._pencil.balanced(load), Goal(relative=relative))[0]

    def power(self, source: Source, exponent: float, offset: Floats, unit: float = 1.0) -> Floats:
        """Apply (L / unit)^exponent: whole powers first, and then one in [-1, 0)."""
        pencil = self._pencil
        whole = math.floor(exponent) + 1 if exponent < 0 else math.ceil(exponent)
        rest, source = whole - exponent, self._whole(source, whole, abs(exponent), unit)
        if whole and pencil.largest(source.load) in (0, math.inf):
            return source.load
        if rest == 0:
            return pencil.centred(self.values(source))
        return self.resolvent(Source(source.load * unit**rest), rest, 0.0, offset)

    def resolvent(self, source: Source, s: float, shift: float, offset: Floats) -> Floats:
        """Apply 1 / (shift + L^s), for s in (0, 1]."""
        # A tiny shift would leave a singular K too nearly singular to solve with.
        nearly_singular = len(self._pencil.null) and 0 < shift < self.spectrum.lower / 100
        exact = s == 1 and not nearly_singular

        def attempt(tol: float, size: float | None) -> Estimate:
            if exact:
                links = chain.single(shift, self.spectrum.lower)
            else:
                links = self._fit(self._count, fits.resolvent, s, shift, tol / 2)
            result = self._follow(links, source.load, tol / 2, size)
            scheme = links.error * self._pencil.norm(result.values)
            return Estimate(result.values, result.error + scheme)

        return self._controlled(attempt, offset)

    def exponential(self, source: Source, s: float, t: float, offset: Floats) -> Floats:
        """Apply exp(-t L^s), for s in (0, 1].

        A chain's error is relative to the function's largest value, which is at the lower bound. So
        that it stays near the value for the slowest mode, a long time is taken in steps.
        """
        pencil = self._pencil
        start = pencil.centred(self.values(source))
        bound, slowest = self.spectrum.lower**s, (MARGIN * self.spectrum.lower) ** s
        left = math.exp(-t * bound) * pencil.norm(start)
        if left <= self._rtol / 2 * pencil.norm(offset):
            return 0 * start
        steps = max(math.ceil(t * slowest / _LONGEST_STEP), 1)
        step = t / steps
        decay, slack = math.exp(-step * bound), math.exp(-step * (slowest - bound))

        def attempt(tol: float, _: float | None) -> Estimate:
            tol *= slack / steps / 2
            links = self._fit(self._count, fits.decay, s, step, tol / 2)
            x, error = start, 0.0
            for _ in range(steps):
                size = pencil.norm(x)
                result = self._follow(links, pencil.times(pencil.M, x), tol, size)
                x = decay * result.values
                error = decay * (error + result.error + links.error * size)
            return Estimate(x, error)

        return self._controlled(attempt, offset)

    def factors(self, g: Symbol) -> Factors:
        """Return an approximation of g that meets `rtol`, or say where none does."""
        factors = self._factorise(g, self._rtol / 2)
        if not factors.error <= self._rtol / 2:
            raise ValueError(
                f"g cannot be fitted to rtol = {self._rtol:g}: an error of {factors.error:.0e} is "
                f"left near λ = {factors.worst:.4g}. It must be smooth, with few oscillations, "
                f"between the spectrum's bounds {g.lam[0]:.4g} and {g.lam[-1]:.4g}"
            )
        return factors

    def function(self, source: Source, g: Symbol, offset: Floats) -> Floats:
        """Apply g: a whole power first, and then a chain for the rest."""
        pencil, first = self._pencil, self.factors(g)
        span = math.log(self.spectrum.upper / self.spectrum.lower)

        def attempt(tol: float, size: float | None) -> Estimate:
            f = self._factorise(g, tol / 2)
            f = first if first.least and not f.least else f  # A relative error serves all data.
            reach = abs(f.whole) - (math.log(f.least) / span if f.least else -math.inf)
            raised = self._whole(source, f.whole, reach, f.unit)
            if f.links is None or not f.least:
                x = f.size * pencil.centred(self.values(raised))
            if f.links is None:
                return Estimate(x, f.error * pencil.norm(x))
            result = self._follow(f.links, f.size * raised.load, tol / 2, size)
            scheme = f.error * pencil.norm(result.values if f.least else x)
            return Estimate(result.values, result.error + scheme)

        values = self._controlled(
            attempt,
            offset,
            f"g(L) u cannot be found to rtol = {self._rtol:g}: it is too small beside u times the "
            f"largest value of g, which is at λ = {g.lam[np.abs(g.values).argmax()]:.4g}",
        )
        if first.whole > 1:  # Up to there, round-off is that of a product with K.
            gain: Any = partial(np.interp, xp=g.lam, fp=np.abs(g.values))
            require_digits(pencil, source.load, gain, values + offset, self._rtol)
        return values

    def _whole(self, source: Source, whole: int, reach: float, unit: float) -> Source:
        """Apply (L / unit)^whole, in a function that varies as much as the power `reach` does."""
        pencil, spectrum = self._pencil, self.spectrum
        for step in range(abs(whole)):
            # Later powers can favour an error over the solution, by a power of the condition.
            power = reach - step - (0.5 if whole < 0 else 0)
            relative = self._rtol / 10 / abs(whole) * (spectrum.lower / spectrum.upper) ** power
            if whole > 0:
                x = pencil.centred(self.values(source, relative))
                source = Source(pencil.times(pencil.K, x / unit))
            else:
                source = Source(pencil.times(pencil.M, unit * self.inverse(source.load, relative)))
            if pencil.largest(source.load) in (0, math.inf):
                return Source(source.load, source.load)
        return source

    def _controlled(
        self,
        attempt: Callable[[float, float | None], Estimate],
        offset: Floats,
        refusal: str | None = None,
    ) -> Floats:
        """Repeat with a smaller tolerance if the result turns out smaller than was expected.

        If round-off puts `rtol` out of reach, raise the `refusal`, or without one return the best.
        """
        tol, size = self._rtol, None
        while True:
            result = attempt(tol, size)
            allowed = self._rtol * self._pencil.norm(result.values + offset)
            if not result.error > allowed:
                return result.values
            if tol <= chain.SMALLEST_ERROR:
                if refusal:
                    raise RuntimeError(refusal)
                return result.values
            # Whole powers of ten, so that a loop finds its chains again.
            tol *= 10.0 ** math.floor(math.log10(max(allowed / result.error / 2, 1e-16)))
            tol, size = max(tol, chain.SMALLEST_ERROR), self._pencil.norm(result.values)

    def _follow(self, links: chain.Chain, load: Floats, tol: float, size: float | None) -> Estimate:
        """Apply a chain. Its solves share an error of `tol` times `size`, or the sum's own size."""
        pencil = self._pencil
        load, total, error = pencil.balanced(load), np.zeros_like(load), 0.0
        reached = size
        if reached is None:
            rough, _ = self._solve(links.poles[0], load, Goal(relative=0.03))
            reached = abs(links.weights[0]) * pencil.norm(rough)
        for k, pole in enumerate(links.poles):
            share = max(tol * reached - error, tol * reached / 4) / (len(links.poles) - k)
            x, left = self._solve(pole, load, Goal(share / links.gains[k]))
            total += links.weights[k] * x
            error += links.gains[k] * left
            load = load - (links.zeros[k] + pole) * pencil.times(pencil.M, x)
            load = pencil.balanced(links.growths[k] * load)
            if size is None and error:
                reached = pencil.norm(total)
        return Estimate(total, error)

    def _solve(self, pole: float, load: Floats, goal: Goal) -> tuple[Floats, float]:
        x, error = self._resolvents.solver(pole).solve(load, goal)
        return self._pencil.centred(x), error
