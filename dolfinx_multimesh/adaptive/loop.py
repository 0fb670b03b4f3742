"""The adaptive loop."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from dolfinx_multimesh.adaptive import estimates, limits
from dolfinx_multimesh.adaptive.budget import Budget, Estimate
from dolfinx_multimesh.adaptive.family import Family, Refine
from dolfinx_multimesh.adaptive.strategies import Marker
from dolfinx_multimesh.data.model import Model
from dolfinx_multimesh.estimate.estimator import Estimator
from dolfinx_multimesh.forest import closure, plaza
from dolfinx_multimesh.records.options import Options
from dolfinx_multimesh.records.outcome import Record
from dolfinx_multimesh.term.discretisation import Discretisation

REFINEMENTS: dict[str, Refine] = {"forest": closure.refine, "plaza": plaza.refine}


@dataclass(frozen=True)
class Step:
    """The state after an iteration. `obstacle` says why the loop ends short of the tolerance."""

    family: Family
    estimate: Estimate
    record: Record
    converged: bool
    obstacle: str | None


def start(model: Model, options: Options) -> tuple[Family, Budget]:
    """Return the terms on their first mesh, and what shares out their tolerance. Collective."""
    discretisation = Discretisation(model, corrected=options.estimator == "summed")
    budget = Budget(model, discretisation.source, options)
    estimator = Estimator(discretisation, options.enrichment)
    return Family.start(estimator, budget.first_scheme()), budget


def adapt(model: Model, options: Options, started: float) -> Iterator[Step]:
    """Solve, estimate, mark and refine until the tolerance or a limit is reached. Collective."""
    family, budget = start(model, options)
    mark, method = Marker(family, options), REFINEMENTS[options.refinement]
    for iteration in count():
        family = family.solve()
        last = iteration + 1 == options.max_iterations
        checked = last or iteration % options.check_every == 0
        estimate = budget.estimate(family, cheap=not checked)

        following = budget.tighten(family, estimate) if checked and not last else None
        converged = checked and following is None and estimate.total <= estimate.target
        obstacle = f"max_iterations={options.max_iterations} was reached" if last else None
        if not (converged or last or following):
            limit = limits.max_dofs(family, options)
            following = family.refine(mark(family, estimate, limit), method)
            obstacle = estimate.obstacle or limits.obstacle_to(following, family, limit)
        if obstacle and not checked:
            checked, estimate = True, budget.estimate(family)
            converged = estimate.total <= estimate.target

        record = _record(iteration, family, estimate if checked else None, started)
        yield Step(family, estimate, record, converged, None if converged else obstacle)
        if converged or obstacle or following is None:
            return
        family, following = following, None  # Lets go of the old meshes' solutions.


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
