"""The adaptive loop."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from dolfinx_multimesh.adaptive import estimates, limits
from dolfinx_multimesh.adaptive.budget import Estimate
from dolfinx_multimesh.adaptive.family import Family, Refine
from dolfinx_multimesh.adaptive.start import Starter
from dolfinx_multimesh.adaptive.strategies import Marker
from dolfinx_multimesh.data.model import Model
from dolfinx_multimesh.forest import closure, plaza
from dolfinx_multimesh.records.options import Options
from dolfinx_multimesh.records.outcome import Record

REFINEMENTS: dict[str, Refine] = {"forest": closure.refine, "plaza": plaza.refine}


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


def adapt(model: Model, options: Options, started: float) -> Iterator[Step]:
    """Solve, estimate, mark and refine until the tolerance or a limit is reached. Collective."""
    starter, refiner = Starter(model, options), _Refiner(options)
    family = starter.start()
    for iteration in count():
        family = family.solve()
        last = iteration + 1 == options.max_iterations
        checked = last or iteration % options.check_every == 0
        estimate = starter.budget.estimate(family, cheap=not checked)

        following = starter.improve(family, estimate) if checked and not last else None
        converged = checked and following is None and estimate.total <= estimate.target
        obstacle = f"max_iterations={options.max_iterations} was reached" if last else None
        if not (converged or last or following):
            obstacle = estimate.obstacle or starter.obstacle(family, estimate)
            if not obstacle:
                following, obstacle = refiner.step(family, estimate, checked=checked)
        if obstacle and not checked:
            checked, estimate = True, starter.budget.estimate(family)
            converged = estimate.total <= estimate.target

        record = _record(iteration, family, estimate if checked else None, started)
        trouble = (None, None) if converged else (obstacle, refiner.outlook.warning)
        yield Step(family, estimate, record, converged, *trouble)
        if converged or obstacle or following is None:
            return
        family, following = following, None  # Lets go of the old meshes' solutions.


class _Refiner:
    """Marks and refines, within the limit of unknowns."""

    def __init__(self, options: Options) -> None:
        self._options, self._mark, self.outlook = options, Marker(options), limits.Outlook()
        self._filled = False

    def step(
        self, family: Family, estimate: Estimate, *, checked: bool
    ) -> tuple[Family | None, str | None]:
        """Return the refined family, and why the loop cannot go on to it."""
        limit, dofs = limits.max_dofs(family, self._options), max(family.union.dofs, 1)
        if checked:
            self.outlook.watch(dofs, estimate.total, estimate.target, limit)
        last = self._mark.paced and self.outlook.is_last(dofs, limit)
        if last and self._filled:
            return None, f"the tolerance lies beyond max_dofs={limit}"
        self._filled = last
        # Conformity adds cells to those that are planned, so a step plans for part of the room.
        # In layers it can add many.
        usual = (0.5, 0.1) if family.discretisation.hp else (0.5,)
        for part in (0.75, 0.5, 0.25) if last else usual:
            marks = self._mark(family, estimate, (limit / dofs) ** part)
            following = family.refine(marks, REFINEMENTS[self._options.refinement])
            if following.union.dofs <= limit:
                break
        return following, limits.obstacle_to(following, family, limit)


def _record(iteration: int, family: Family, estimate: Estimate | None, started: float) -> Record:
    return Record(
        iteration=iteration,
        dofs=family.union.dofs,
        solved_dofs=family.solved_dofs,
        seconds=family.comm.bcast(time.perf_counter() - started),
        error_estimate=estimate.total if estimate else None,
        triangle_estimate=estimates.triangle(family),
        union_estimate=estimate.union if estimate else None,
        term_estimates=np.abs(family.coefficients[0]) * family.estimates,
    )
