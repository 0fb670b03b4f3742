"""The degree and the layers for a tolerance, and their correction by what a solve has seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import factorial

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.data.model import HIGHEST_DEGREE, Model
from dolfinx_multimesh.data.source import Source
from dolfinx_multimesh.estimate.corners import Corners
from dolfinx_multimesh.planning.choice import choose
from dolfinx_multimesh.planning.layers import LayerPlanner, Layers
from dolfinx_multimesh.planning.wall import Aim, Wall
from dolfinx_multimesh.records.options import Options
from dolfinx_multimesh.term.coefficients import cell_coefficients

# The true error that a plan aims at, as a share of the tolerance. The estimate is about a third
# more, the scheme adds its own, and a near miss would cost an iteration.
_AIM = {2: 0.57, 3: 0.7}
# f is surveyed with the polynomials that a solve of degree 3 needs, so that it can use them again.
_SURVEY_DEGREE = 5


@dataclass(frozen=True)
class Plan:
    """A degree and layers, with the aim that they were sized for and the tolerance behind it."""

    degree: int
    layers: Layers
    aim: Aim
    target: float

    @property
    def expected(self) -> float:
        """The tolerance that the mesh is good for, if the wall decides; else infinity."""
        return (
            self.layers.error / max(_AIM.values())
            if self.layers.mesh and self.layers.error
            else np.inf
        )


@dataclass(frozen=True)
class WallErrors:
    """Squared errors of a solve.

    Attributes:
        total: That of all cells.
        seen: That of the thin cells on the wall.
        even: What they would have if the error were spread evenly.
        planted: For each of the user's cells, what they had before bisection.
    """

    total: float
    seen: float
    even: float
    planted: Floats


class Planner:
    """What all plans for one model share. It needs no communication.

    Attributes:
        survey: f on the user's mesh.
    """

    def __init__(self, model: Model, options: Options) -> None:
        self._model, self._options, forest = model, options, model.coarse.forest
        cells = cell_coefficients(model.operator, forest, forest.roots, 2)
        self.corners = Corners(forest, cells.means, model.operator.dirichlet)
        self.wall = Wall(model, cells, self.corners)
        self.survey = Source(model.f, model.coarse.plant(), model.operator, model.s, _SURVEY_DEGREE)
        self._layers = LayerPlanner(model, self.wall)

    def plan(
        self,
        target: float,
        norm: float,
        source: Floats,
        terms: int,
        most_dofs: Callable[[int], int],
    ) -> Plan:
        """Return the plan for a tolerance, or for the best that a limit allows.

        Args:
            target: The tolerance.
            norm: The norm of u.
            source: The size of f on each facet of the wall.
            terms: About how many the scheme has.
            most_dofs: Gives the limit of unknowns for a degree.
        """
        model, dim = self._model, self._model.coarse.dim
        # Below this, round-off decides the error.
        aim = Aim(max(_AIM[dim] * target, 1e-15 * norm), norm, source)
        if aim.error == 0:
            return Plan(model.degree or 1, self._layers.none(1, aim), aim, target)
        while True:
            degree, layered = self._choose(aim, terms)
            cells = len(model.coarse.cells) + (added := layered and self._layers.count(degree, aim))
            per_cell = degree**dim / factorial(dim)
            if not added or cells * per_cell <= most_dofs(degree):
                layers = (
                    self._layers.build(degree, aim) if layered else self._layers.none(degree, aim)
                )
                if layers.mesh is None or len(layers.mesh.cells) * per_cell <= most_dofs(degree):
                    return Plan(degree, layers, aim, target)
            aim = replace(aim, error=1.5 * aim.error)

    def corrected_source(self, plan: Plan, errors: WallErrors, target: float) -> Floats | None:
        """Return the sizes of f to plan anew with, if the plan's layers have proved too coarse.

        `target` is the tolerance, as it is known now.
        """
        cells, unit, old = self.wall.cells, plan.layers.innermost, plan.aim.source
        # The innermost layer is to have about the error of each other one.
        share = errors.total / (plan.layers.count + 1) / 3
        matters = errors.seen > max(share, 3 * errors.even, (_AIM[2] * target) ** 2)
        foreseen = errors.planted.sum() < 4 * (unit @ old**2) and target > plan.target / 2
        if foreseen or not matters:
            return None
        explained = errors.planted[cells] / (np.bincount(cells, unit)[cells] + np.finfo(float).tiny)
        return np.maximum(old, np.sqrt(explained) * (unit > 0))

    def _choose(self, aim: Aim, terms: int) -> tuple[int, bool]:
        model, options = self._model, self._options
        if model.degree is not None:
            return model.degree, True
        paper = options.estimator != "summed"  # Its local problems are for low degrees.
        degrees = range(1, (3 if paper else HIGHEST_DEGREE[model.coarse.dim]) + 1)
        layers = [False] if paper else [False, True] if options.layers is None else [options.layers]
        return choose(model, self.survey, self._layers, aim, degrees, layers, terms)[1:]
