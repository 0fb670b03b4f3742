"""The degree and the first mesh of a solve, and a new start if its layers prove too coarse."""

from dolfinx_multimesh.adaptive import limits
from dolfinx_multimesh.adaptive.budget import Budget, Estimate
from dolfinx_multimesh.adaptive.family import Family
from dolfinx_multimesh.adaptive.wall_errors import wall_errors
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.data.model import Model
from dolfinx_multimesh.estimate.corners import Corners
from dolfinx_multimesh.estimate.estimator import Estimator
from dolfinx_multimesh.planning.pilot import pilot_norm
from dolfinx_multimesh.planning.plan import Plan, Planner
from dolfinx_multimesh.records.options import Options
from dolfinx_multimesh.term.discretisation import Discretisation

_MOST_RESTARTS = 4


class Starter:
    """Starts the terms, and keeps the `budget` that goes with their forest. All is collective."""

    budget: Budget

    def __init__(self, model: Model, options: Options) -> None:
        self._model, self._options, self._comm = model, options, model.coarse.comm
        self._corrected = options.estimator == "summed"
        self._plan: Plan | None = None
        self._restarts = 0

    def start(self) -> Family:
        """Return all terms on their first mesh."""
        model, options = self._model, self._options
        if model.degree is not None and not options.wants_layers(model.degree):
            discretisation = Discretisation(model, model.degree, corrected=self._corrected)
            self.budget = Budget(model, discretisation.source, options)
            with shared_errors(self._comm):
                given = model.coarse.forest, discretisation.coarse.means, model.operator.dirichlet
                corners = Corners(*given) if self._corrected else None
            return self.budget.start(Estimator(discretisation, options.enrichment, corners))

        with shared_errors(self._comm):
            self._planner = planner = Planner(model, options)
        self.budget = Budget(model, planner.survey, options, survey=True)
        norm = self.budget.largest_norm
        if options.rtol is not None:
            norm = pilot_norm(model, planner.survey) or norm
        target = min(options.tol, norm) if options.tol else (options.rtol or 0) * norm
        return self._follow(target, norm, planner.wall.source_for(target))

    def improve(self, family: Family, estimate: Estimate) -> Family | None:
        """Return a family to solve anew, if the layers, the scheme or the quadrature fell short."""
        plan = self._plan
        if plan and estimate.total > estimate.target > 0 and self._restarts < _MOST_RESTARTS:
            source = self._planner.corrected_source(
                plan, wall_errors(family, estimate), estimate.target
            )
            if source is not None:
                self._restarts += 1
                return self._follow(estimate.target, estimate.norm or plan.aim.norm, source)
        return self.budget.tighten(family, estimate)

    def obstacle(self, family: Family, estimate: Estimate) -> str | None:
        """Return why the layers cannot reach the tolerance, if they cannot."""
        if self._plan is None or not self._plan.layers.exhausted:
            return None
        if wall_errors(family, estimate).seen <= estimate.target**2:
            return None
        return (
            "the layers would have to be thinner than double precision allows at these "
            "coordinates. If the domain is far from the origin, move it there"
        )

    def _follow(self, target: float, norm: float, source: Floats) -> Family:
        """Plan for a tolerance, given the norm of u and the size of f on the wall."""
        model, options, planner = self._model, self._options, self._planner
        terms = len(self.budget.first_scheme())

        def most_dofs(degree: int) -> int:
            return options.max_dofs or limits.default_dofs(model, degree, terms)

        with shared_errors(self._comm):
            # Ranks must agree on the mesh to the last bit.
            plan = (
                planner.plan(target, norm, source, terms, most_dofs)
                if self._comm.rank == 0
                else None
            )
        self._plan = plan = self._comm.bcast(plan)
        discretisation = Discretisation(
            model,
            plan.degree,
            corrected=self._corrected,
            layers=plan.layers.mesh,
            lender=planner.survey,
        )
        self.budget = Budget(model, discretisation.source, options, min(target, plan.expected))
        corners = planner.corners if self._corrected else None
        return self.budget.start(Estimator(discretisation, options.enrichment, corners))
