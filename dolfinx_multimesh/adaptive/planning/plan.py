"""The degree and the layers for a tolerance, and their correction by what a solve has seen."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import factorial

import numpy as np

from dolfinx_multimesh.adaptive.data.model import HIGHEST_DEGREE, Model
from dolfinx_multimesh.adaptive.data.source import Source
from dolfinx_multimesh.adaptive.geometry.corners import Corners
from dolfinx_multimesh.adaptive.layers.sizing import LayerPlanner, Layers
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


@dataclass(frozen=True)
class Plan:
    """A degree and layers.

    Attributes:
        degree: The degree.
        layers: The layers, if any were considered.
        target: The tolerance that they were wanted for.
        revisions: How many plans came before it.
    """

    degree: int
    layers: Layers | None = None
    target: float = 0.0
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
        self._model, self._options, self.wall = model, options, Wall(model, cells, corners)
        self._layers = LayerPlanner(model, self.wall)

    def plan(
        self, wanted: Aim, survey: Source, terms: int, most_dofs: Callable[[int], int]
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
            return Plan(model.degree or 1, self._layers.none(1, aim))
        while True:
            degree, layered = self._choose(aim, survey, terms)
            cells = len(model.coarse.cells) + (added := layered and self._layers.count(degree, aim))
            most_cells = most_dofs(degree) * factorial(dim) / degree**dim
            if not added or cells <= most_cells:
                layers = (self._layers.build if layered else self._layers.none)(degree, aim)
                if layers.mesh is None or len(layers.mesh.cells) <= most_cells:
                    return Plan(degree, layers, wanted.error)
            aim = replace(aim, error=1.5 * aim.error)

    def revise(self, plan: Plan, errors: WallErrors, target: float, norm: float) -> Aim | None:
        """Return what to plan for anew, if the plan's layers have proved too coarse.

        `target` is the tolerance and `norm` that of u, as they are known now, or else zero.
        """
        assert plan.layers is not None
        cells, unit, old = self.wall.cells, plan.layers.innermost, plan.layers.aim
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

    def _choose(self, aim: Aim, survey: Source, terms: int) -> tuple[int, bool]:
        model, options = self._model, self._options
        if model.degree is not None:
            return model.degree, True
        paper = options.estimator != "summed"  # Its local problems are for low degrees.
        degrees = range(1, (3 if paper else HIGHEST_DEGREE[model.coarse.dim]) + 1)
        layers = [False] if paper else [False, True] if options.layers is None else [options.layers]
        return choose(model, survey, self._layers, aim, degrees, layers, terms)[1:]
