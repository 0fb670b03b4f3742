"""The decision to stop: at the tolerance, at a limit, or at an obstacle."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.adaptive.loop import hidden_jumps, limits
from dolfinx_multimesh.adaptive.loop.estimates import Estimate, estimate_error, in_layers, triangle
from dolfinx_multimesh.adaptive.loop.family import Family
from dolfinx_multimesh.adaptive.planning.plan import Plan
from dolfinx_multimesh.adaptive.records.observer import Observer
from dolfinx_multimesh.adaptive.records.options import Options
from dolfinx_multimesh.adaptive.records.outcome import Record

# So many unknowns of all terms and iterations take several seconds.
_SLOW = 2_000_000


@dataclass(frozen=True)
class Stop:
    """A reason to end the solve."""

    reason: str


@dataclass(frozen=True)
class Step:
    """The state after an iteration.

    Attributes:
        obstacle: Why the loop ends short of the tolerance.
        outlook: Why it is expected to.
    """

    family: Family
    estimate: Estimate
    record: Record
    converged: bool
    obstacle: str | None
    outlook: str | None


class Referee:
    """Counts the iterations of one solve, through all its plans. All is collective."""

    def __init__(self, options: Options, started: float, observer: Observer) -> None:
        self._options, self._started, self._iteration = options, started, 0
        self._outlook, self._filled = limits.Outlook(), False
        self._observer, self._work, self._patience = observer, 0, float(_SLOW)

    def begin(self, family: Family) -> Callable[[float], None]:
        """Announce an iteration, and return what hears of its progress."""
        degree, dofs = family.discretisation.degree, family.union.dofs
        self._observer.begin(self._iteration, degree, dofs, len(family.scheme))
        return self._observer.advance

    @property
    def checks(self) -> bool:
        """Whether this iteration computes the estimate that can stop the loop."""
        return self._iteration % self._options.check_every == 0 or bool(self.out_of_iterations())

    def out_of_iterations(self) -> Stop | None:
        """Stop if this is the last iteration that is allowed."""
        most = self._options.max_iterations
        return Stop(f"max_iterations={most} was reached") if self._iteration + 1 == most else None

    def verdict(self, plan: Plan, family: Family, estimate: Estimate) -> Stop | None:
        """Stop if the tolerance is met, or if finer meshes would not meet it."""
        if estimate.checked and estimate.total <= estimate.target:
            return Stop("the tolerance is met")
        fixed = estimate.rational + estimate.quadrature
        if fixed > max(estimate.target, 10 * estimate.meshes):
            cause = "rational scheme" if 2 * estimate.rational > fixed else "quadrature of f"
            return Stop(f"the error of the {cause} alone exceeds the tolerance")
        layers = plan.layers
        if (
            layers
            and layers.exhausted
            and in_layers(layers, family, estimate).seen > estimate.target**2
        ):
            return Stop(
                "the layers would have to be thinner than double precision allows at these "
                "coordinates. If the domain is far from the origin, move it there"
            )
        return None

    def rooms(self, family: Family, estimate: Estimate, *, paced: bool) -> Iterator[float]:
        """Yield factors by which the next meshes may grow, to be tried in turn.

        Conformity adds cells to those that are marked, many in layers, so each is a part of the
        room. If the tolerance is out of reach, one last step fills it, and then there is none.
        """
        limit, dofs = limits.max_dofs(family, self._options), max(family.union.dofs, 1)
        if estimate.checked:
            self._outlook.watch(dofs, estimate.total, estimate.target, limit)
        filled, self._filled = self._filled, paced and self._outlook.is_last(dofs, limit)
        usual = (0.5, 0.1) if paced and family.discretisation.hp else (0.5,)
        for part in usual if not self._filled else () if filled else (0.75, 0.5, 0.25):
            yield (limit / dofs) ** part

    def admit(self, family: Family, refinements: Iterable[Family]) -> Family | Stop:
        """Return the first of the `refinements` of a family that the limits allow."""
        limit = limits.max_dofs(family, self._options)
        reason = f"the tolerance lies beyond max_dofs={limit}"
        for finer in refinements:
            moved = finer.refinements.sum() > family.refinements.sum()
            if not (moved and finer.discretisation.forest.sound(finer.union.tree.cut)):
                reason = "the cells that hold the error are too small to bisect in double precision"
            elif finer.union.dofs > limit:
                reason = f"the next iteration would exceed max_dofs={limit}"
            else:
                return finer
        return Stop(reason)

    def step(self, family: Family, estimate: Estimate, following: object) -> Step:
        """Close the iteration. A solve has converged if it stops within the tolerance."""
        reason = following.reason if isinstance(following, Stop) else None
        if reason and not estimate.checked:
            estimate = estimate_error(family, self._options)
        converged = reason is not None and estimate.total <= estimate.target
        record = Record(
            iteration=self._iteration,
            dofs=family.union.dofs,
            solved_dofs=family.solved_dofs,
            seconds=family.comm.bcast(time.perf_counter() - self._started),
            error_estimate=estimate.total if estimate.checked else None,
            triangle_estimate=triangle(family),
            union_estimate=estimate.union,
            term_estimates=np.abs(family.coefficients[0]) * family.estimates,
        )
        self._iteration += 1
        trouble: tuple[str | None, ...] = (
            (None, None) if converged else (reason, self._outlook.warning)
        )
        self._work += family.solved_dofs
        if slow := self._work > self._patience and not converged:
            self._patience = 2 * self._work  # Looking for a jump takes time too.
        if (slow or any(trouble)) and hidden_jumps.hinders(family, estimate):
            if slow:
                self._patience = np.inf
                self._observer.say(f"{hidden_jumps.ADVICE}.")
            trouble = tuple(x and f"{x}. {hidden_jumps.ADVICE}" for x in trouble)
        return Step(family, estimate, record, converged, *trouble)
