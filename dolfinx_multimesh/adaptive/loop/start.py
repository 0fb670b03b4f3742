"""From a plan to the terms on their first mesh, and from what those show to a better plan."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

from dolfinx_multimesh.adaptive.data.model import Model
from dolfinx_multimesh.adaptive.data.source import Source
from dolfinx_multimesh.adaptive.estimate.bank_weiser import LocalProblems
from dolfinx_multimesh.adaptive.estimate.error import Estimator
from dolfinx_multimesh.adaptive.estimate.hierarchical import HierarchicalEstimate, freed
from dolfinx_multimesh.adaptive.estimate.singular import graded
from dolfinx_multimesh.adaptive.forest import closure, plaza
from dolfinx_multimesh.adaptive.geometry.corners import Corners
from dolfinx_multimesh.adaptive.layers.wall import Aim
from dolfinx_multimesh.adaptive.loop import budget, limits
from dolfinx_multimesh.adaptive.loop.estimates import Estimate, in_layers
from dolfinx_multimesh.adaptive.loop.family import Family
from dolfinx_multimesh.adaptive.planning.pilot import pilot_norm
from dolfinx_multimesh.adaptive.planning.plan import SURVEY_DEGREE, Plan, Planner
from dolfinx_multimesh.adaptive.records.options import Options
from dolfinx_multimesh.adaptive.term.coefficients import cell_coefficients
from dolfinx_multimesh.adaptive.term.discretisation import Discretisation, richer_degree
from dolfinx_multimesh.common.mpi import shared_errors

_MOST_REVISIONS = 4


class Starter:
    """What all plans of one solve share, which none of them changes. All is collective."""

    def __init__(self, model: Model, options: Options, warn: Callable[[str], None]) -> None:
        """`warn` hears at most once, and before any term is solved, that a limit is in the way."""
        self._model, self._options, self._comm = model, options, model.coarse.comm
        self._warn, self._warned = warn, False
        forest = model.coarse.forest
        with shared_errors(self._comm):
            self._cells = cell_coefficients(model.operator, forest, forest.roots, 4)

    def first_plan(self) -> Plan:
        """Return the plan for the tolerance. A low degree that the user gave needs none."""
        model, options = self._model, self._options
        if model.degree is not None and not options.wants_layers(model.degree):
            return Plan(model.degree)
        norm = budget.largest_norm(model, self._survey)
        if options.rtol is not None:
            norm = pilot_norm(model, self._cells, self._survey) or norm
        target = min(options.tol, norm) if options.tol else (options.rtol or 0) * norm
        return self._plan(Aim(target, norm, self._planner.sides.source_for(target)))

    def revise(self, plan: Plan, family: Family, estimate: Estimate) -> Plan | None:
        """Return a new plan, if the estimate shows that the layers of this one are too coarse."""
        missed = estimate.checked and estimate.total > estimate.target > 0
        if plan.layers is None or plan.revisions == _MOST_REVISIONS or not missed:
            return None
        aim = self._planner.revise(
            plan, in_layers(plan.layers, family, estimate), estimate.target, estimate.norm
        )
        return replace(self._plan(aim), revisions=plan.revisions + 1) if aim else None

    def start(self, plan: Plan) -> Family:
        """Return all terms on the first mesh of a plan."""
        model, options, summed = self._model, self._options, self._options.estimator == "summed"
        layers, survey, forest = plan.layers, self._survey if plan.layers else None, None
        if layers and layers.mesh:
            forest = layers.mesh.plant(model.coarse.forest, layers.wall & ~model.operator.dirichlet)
        it = Discretisation.of(model, self._cells, plan.degree, summed, forest, survey)
        if it.source.norm == 0 and model.f.degree is None and not model.f.is_solution:
            message = "f is zero at all the points that were tried, so u is taken to be zero"
            warnings.warn(f"{message}. A very narrow source needs a finer mesh.", RuntimeWarning, 2)
        target = plan.expected or budget.guessed_target(model, it.source, options)
        it = replace(it, source=budget.source_for(model, it.source, target))
        estimator: Estimator = partial(LocalProblems, options.enrichment)
        with shared_errors(self._comm):
            cut = model.operator.first_cut(it.forest)
            if summed:
                estimator = partial(HierarchicalEstimate, self._corners)
                cut = graded(self._corners, it.source, freed(it, cut))
        scheme = budget.scheme_for(model, it.source, target, options)
        bisect = plaza.refine if options.refinement == "plaza" else closure.refine
        accuracy = budget.accuracy_for(it.source, target)
        family = Family.start(it, estimator, bisect, cut, scheme, accuracy)
        each = limits.bytes_per_dof(model, it.degree, it.top, len(family.local), summed=summed)
        if (size := self._comm.bcast(each * family.union.dofs)) > model.memory:
            self._foresee(
                f"the first mesh takes about {size / 1e9:.1f} GB of memory at degree {it.degree}, "
                f"but a rank has {model.memory / 1e9:.1f} GB. Use a coarser mesh or a lower degree"
            )
        return family

    def _plan(self, wanted: Aim) -> Plan:
        model, options, survey, planner = self._model, self._options, self._survey, self._planner
        guess = budget.guessed_target(model, survey, options)
        terms = budget.terms_for(model, survey, guess, options)

        def each(degree: int) -> float:
            return limits.bytes_per_dof(
                model, degree, richer_degree(model.coarse.dim, degree), terms
            )

        def most_dofs(degree: int) -> int:
            allowed = options.max_dofs or limits.default_memory(model) / each(degree)
            return int(min(allowed, model.memory / each(degree)))

        with shared_errors(self._comm):  # Ranks must agree on the mesh to the last bit.
            found = planner.plan(wanted, survey, terms, most_dofs) if self._comm.rank == 0 else None
        plan: Plan = self._comm.bcast(found)
        if plan.needed > (most := most_dofs(plan.degree)) and plan.reach > plan.target:
            limit = f"max_dofs={most}"
            if most == int(model.memory / each(plan.degree)):
                limit = f"the {most:,} that a rank's {model.memory / 1e9:.1f} GB of memory hold"
            scale, name = (options.rtol / plan.target, "rtol") if options.rtol else (1, "tol")
            self._foresee(
                f"the tolerance would take about {plan.needed:,.0f} unknowns, beyond {limit}. "
                f"About {name}={scale * plan.reach:.2g} would fit, so the solve aims at that"
            )
        return plan

    def _foresee(self, message: str) -> None:
        if not self._warned:
            self._warned = True
            with shared_errors(self._comm):
                self._warn(message)

    @cached_property
    def _corners(self) -> Corners:
        forest = self._model.coarse.forest
        return Corners(forest, self._cells.at_guards(forest.dim), self._model.operator.dirichlet)

    @cached_property
    def _planner(self) -> Planner:
        with shared_errors(self._comm):
            return Planner(self._model, self._options, self._cells, self._corners)

    @cached_property
    def _survey(self) -> Source:
        """The source on the user's mesh."""
        model = self._model
        with shared_errors(self._comm):
            source = Source(model.f, model.coarse.plant(), model.operator, model.s, SURVEY_DEGREE)
        if (
            model.f.is_solution
        ):  # Without the layers that are to come, it would take countless cells.
            return source
        return budget.source_for(model, source, budget.guessed_target(model, source, self._options))
