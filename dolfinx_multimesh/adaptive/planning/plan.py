"""The degree and the layers for a tolerance, and their correction by what a solve has seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from math import factorial

import numpy as np

from dolfinx_multimesh.adaptive.data.model import HIGHEST_DEGREE, Model
from dolfinx_multimesh.adaptive.data.source import Source
from dolfinx_multimesh.adaptive.geometry.corners import Corners
from dolfinx_multimesh.adaptive.layers.sides import Sides
from dolfinx_multimesh.adaptive.layers.sizing import LayerPlanner, Layers, uncut_errors
from dolfinx_multimesh.adaptive.layers.wall import Aim, Wall
from dolfinx_multimesh.adaptive.layers.wall_errors import WallErrors
from dolfinx_multimesh.adaptive.planning.choice import choose
from dolfinx_multimesh.adaptive.records.options import Options
from dolfinx_multimesh.adaptive.term.coefficients import CellCoefficients

# The true error that a plan aims at, as a share of the tolerance. The estimate is about a third
# more, the scheme adds its own, and a near miss would cost an iteration.
_AIM = {2: 0.57, 3: 0.7}
# f is surveyed with the polynomials that a solve of degree 3 needs, so that it can use them again.
SURVEY_DEGREE = 5
# The weakest jumps of f, up to this share of the squared aim, get no layers.
_LEFT_OUT = 0.05
# Where layers at all the others are too dear, as for noise, those above this share of the largest
# jump may still pay.
_STRONG = 0.2


@dataclass(frozen=True)
class Plan:
    """A degree and layers.

    Attributes:
        degree: The degree.
        layers: The layers, if any were considered.
        target: The tolerance that they were wanted for.
        reach: The tolerance that the limit of unknowns let them have.
        needed: About how many unknowns the first would take.
        revisions: How many plans came before it.
    """

    degree: int
    layers: Layers | None = None
    target: float = 0.0
    reach: float = 0.0
    needed: float = 0.0
    revisions: int = 0

    @property
    def expected(self) -> float:
        """The tolerance that the mesh is good for, or zero if that is not known."""
        if self.layers and self.layers.mesh and self.layers.error:
            return min(self.target, self.layers.error / max(_AIM.values()))
        return self.target


class Planner:
    """What all plans for one model share. It needs no communication."""

    def __init__(
        self, model: Model, options: Options, cells: CellCoefficients, corners: Corners
    ) -> None:
        """`cells` are the coefficients on the user's cells."""
        self._model, self._options, self.sides = model, options, Sides(model, cells)

        @cache
        def layers(least_jump: float) -> LayerPlanner:
            return LayerPlanner(model, Wall(model, self.sides, least_jump, cells.strength, corners))

        self._layers = layers

    def plan(
        self, wanted: Aim, survey: Source, terms: float, most_dofs: Callable[[int], int]
    ) -> Plan:
        """Return the plan for a tolerance, or for the best that a limit allows.

        Args:
            wanted: The aim whose error is the tolerance.
            survey: f on the user's mesh.
            terms: About how many the scheme has.
            most_dofs: Gives the limit of unknowns for a degree.
        """
        model, dim = self._model, self._model.coarse.dim
        # Below this, round-off decides the error.
        aim = replace(wanted, error=max(_AIM[dim] * wanted.error, 1e-15 * wanted.norm))
        if aim.error == 0:
            return Plan(model.degree or 1, self._layers(np.inf).none(1, aim))
        first, needed = aim.error, 0
        while True:
            planners = self._planners(aim)
            degree, planner = self._choose(aim, planners, survey, terms)
            cells = len(model.coarse.cells) + (
                added := planner.count(degree, aim) if planner else 0
            )
            per_cell = degree**dim / factorial(dim)
            if not added or cells * per_cell <= most_dofs(degree):
                layers = planner.build(degree, aim) if planner else planners[-1].none(degree, aim)
                cells = len(layers.mesh.cells if layers.mesh else model.coarse.cells)
                if layers.mesh is None or cells * per_cell <= most_dofs(degree):
                    reach = wanted.error * aim.error / first
                    return Plan(degree, layers, wanted.error, reach, needed or cells * per_cell)
            aim, needed = replace(aim, error=1.5 * aim.error), needed or cells * per_cell

    def revise(self, plan: Plan, errors: WallErrors, target: float, norm: float) -> Aim | None:
        """Return what to plan for anew, if the plan's layers have proved too coarse.

        `target` is the tolerance and `norm` that of u, as they are known now, or else zero.
        """
        assert plan.layers is not None
        cells, unit, old = self.sides.cells, plan.layers.innermost, plan.layers.aim
        # The innermost layer is to have about the error of each other one.
        share = errors.total / (plan.layers.count + 1) / 3
        matters = errors.seen > max(share, 3 * errors.even, (_AIM[2] * target) ** 2)
        foreseen = errors.planted.sum() < 4 * (unit @ old.source**2) and target > plan.target / 2
        if foreseen or not matters:
            return None
        explained = errors.planted[cells] / (np.bincount(cells, unit)[cells] + np.finfo(float).tiny)
        return Aim(
            target, norm or old.norm, np.maximum(old.source, np.sqrt(explained) * (unit > 0))
        )

    def _planners(self, aim: Aim) -> list[LayerPlanner]:
        """Return those for all jumps that matter, for the strong ones, and for none."""
        jumps = self.sides.jumps
        inner = np.argsort(jumps)[: np.count_nonzero(np.isfinite(jumps))]
        errors = uncut_errors(self._model, self.sides, self._model.degree or 3) * aim.source**2
        # Nearly equal jumps go together, so that an interface gets no holes.
        matter = jumps[inner[np.cumsum(errors[inner]) > _LEFT_OUT * aim.error**2]]
        least = [*matter[:1] / 2, *np.maximum(matter[:1] / 2, _STRONG * matter[-1:]), np.inf]
        walls = {np.count_nonzero(jumps >= x): float(x) for x in least}
        return [self._layers(x) for x in walls.values()]

    def _choose(
        self, aim: Aim, planners: list[LayerPlanner], survey: Source, terms: float
    ) -> tuple[int, LayerPlanner | None]:
        model, options = self._model, self._options
        if model.degree is not None:
            if len(planners) == 1:
                return model.degree, planners[0]
            return choose(model, survey, planners, aim, [model.degree], [True], terms)[1:]
        paper = options.estimator != "summed"  # Its local problems are for low degrees.
        degrees = range(1, (3 if paper else HIGHEST_DEGREE[model.coarse.dim]) + 1)
        layers = [False] if paper else [False, True] if options.layers is None else [options.layers]
        return choose(model, survey, planners, aim, degrees, layers, terms)[1:]
