"""The degree at which a solve is expected to cost least, with layers or without.

For each degree, the error of the user's mesh is put together from its causes. Each falls at a known
rate under bisection, which gives the cells that the loop will end with.
"""

from collections.abc import Sequence
from functools import cache
from math import comb, factorial
from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.data.model import Model
from dolfinx_multimesh.adaptive.data.source import Source
from dolfinx_multimesh.adaptive.forest.reference import mean_squares
from dolfinx_multimesh.adaptive.geometry.depths import depths
from dolfinx_multimesh.adaptive.layers.sizing import LayerPlanner
from dolfinx_multimesh.adaptive.layers.wall import Aim
from dolfinx_multimesh.adaptive.term.discretisation import richer_degree
from dolfinx_multimesh.common.arrays import Floats

# Where the coefficients of f fall by less than this from degree to degree, it is not smooth.
_ROUGH = 0.5
# Bisection towards a jump or the wall makes so many cells for each one that lies on it.
_CLOSURE = 3
# By what factor a step lowers the error, and the share of the terms that it solves again.
_STEP, _AGAIN = 3.5, 0.7
# The cells that a term solves in all iterations for each one that the union mesh gains. With layers
# it is more, since bisection near the wall runs through all of them.
_SOLVED = {False: 0.6, True: 1.6}
# The same on solids of a high degree without layers, where most terms take the whole union mesh. It
# was counted on the benchmark's comb and plate.
_SOLVED_ON_SOLIDS = 1.1
# The error for a sine, over Taylor's remainder along a diameter, falls by this at each degree.
_SIMPLEX = {2: 0.8, 3: 0.5}
# Layers and high degrees must promise this much gain: they pay for a wrong guess on every cell.
_DOUBT = 1.35
# The time to integrate f anew, for each coefficient on each cell of its mesh.
_SAMPLING = 1.0
# The time to forecast, make and number a new cell.
_REFINING = 3
# What a term's solve costs on any mesh, in the microseconds of `_cost_of_a_cell`.
_OVERHEAD = 600
# A mesh of its own makes a term so many times dearer.
_ALONE = 1.6
# A cost that is so many times the least has passed it. Whole layers make the costs uneven.
_PAST = 1.25
# Beside so many microseconds, pricing all degrees takes a few percent.
_SHORT = 500_000
# From so many times the aim, bisection at the wall takes several iterations, and makes no solve
# short.
_FAR = 30
_GAINS = np.geomspace(1e3, 1e-15, 240)[:, None]


class Choice(NamedTuple):
    """An expected cost, for a degree with the layers of a planner or with none."""

    cost: float
    degree: int
    layers: LayerPlanner | None = None


class _Cause(NamedTuple):
    """Cells with these squared errors. Cut into n, each has n^-rate of its error left.

    Each stands for `weight` cells, and may also be merged, down to the number `least`.
    """

    errors: Floats
    rate: float
    weight: float = 1.0
    least: Floats | float = 1.0


def choose(
    model: Model,
    source: Source,
    planners: Sequence[LayerPlanner],
    aim: Aim,
    degrees: Sequence[int],
    layers: Sequence[bool],
    terms: float,
) -> Choice:
    """Return the cheapest of the rising `degrees` and the options for `layers`, for `terms`.

    The first of the `planners` has the largest wall.
    """
    dim, roots, interior = model.coarse.dim, len(model.coarse.cells), _Interior(model, source, aim)

    @cache
    def causes(degree: int) -> tuple[list[_Cause], _Cause, _Cause]:
        """Return the causes that layers leave, and those at all sides and at the corners."""
        smooth = 2 * (degree + 1) / dim
        singular = min((4 * model.s + 1) / (dim - 1), smooth)
        sides, beyond, corners = planners[0].uncut(degree, aim)
        inside = [*interior.causes(degree, smooth, singular), _Cause(beyond, smooth, dim)]
        # Grading towards a vertex takes few cells, but an edge is a line of them.
        at_corners = _Cause(corners, 3.0 if dim == 2 else 4 * model.s + 2, 4 * _CLOSURE)
        return inside, _Cause(sides, singular, dim * _CLOSURE), at_corners

    def priced(degree: int, planner: LayerPlanner | None) -> Choice:
        (inside, sides, corners), cells = causes(degree), float(roots)
        if planner is None:
            left = [sides, corners]
        else:
            left = [sides._replace(errors=sides.errors[~planner.wall.chosen])]
            cells += planner.count(degree, aim)
        if planner and cells == roots and False in layers:
            return priced(degree, None)
        cost = _price(dim, degree, cells, inside + left, aim, layers=planner is not None)
        anew = _SAMPLING * comb(degree + 2 + dim, dim) * (len(source.cut) - roots) / terms
        return Choice(_DOUBT * cost + anew if planner or degree > 3 else cost, degree, planner)

    # Pricing takes time, so it walks up and down from a degree of one for each digit. For a short
    # solve, a walk ends once the cost has passed its least.
    middle = int(np.searchsorted(degrees, np.log10(aim.norm / aim.error)))
    walks = degrees[:middle][::-1], degrees[middle:]
    best, options = Choice(np.inf, degrees[0]), list[LayerPlanner | None]()
    options += [*planners] * (True in layers) + [None] * (False in layers)
    for planner in options:
        short, least = best.cost * terms < _SHORT, np.inf
        if short and not planner and causes(best.degree)[1].errors.sum() > (_FAR * aim.error) ** 2:
            break
        for walk in walks:
            for degree in walk:
                lowest = roots * _cost_of_a_cell(dim, degree, hp=True) + _OVERHEAD
                if lowest * (_DOUBT if degree > 3 else 1) >= best.cost:
                    continue
                choice = priced(degree, planner)
                best, least = min(best, choice, key=lambda x: x.cost), min(least, choice.cost)
                if choice.cost > _PAST * least and best.cost * terms < _SHORT:
                    break
    return best


def _price(
    dim: int, degree: int, cells: float, causes: list[_Cause], aim: Aim, *, layers: bool
) -> float:
    """Return a term's cost from a first mesh of so many `cells` to the aim."""
    # The estimate meets the tolerance up to a little above the aim. Layers use two thirds of that.
    allowed = aim.error**2 * (0.4 if layers else 1.4)
    first = min(sum((x.errors * x.least**-x.rate).sum() for x in causes), aim.norm**2)
    steps = np.log(first / allowed) / np.log(_STEP**2) + 0.3 if first > allowed else 0
    each = _cost_of_a_cell(dim, degree, hp=layers or degree > 3)
    added = _added(causes, allowed) if steps else 0
    solved = _SOLVED_ON_SOLIDS if dim == 3 and degree > 3 and not layers else _SOLVED[layers]
    cost = (cells * each + _OVERHEAD) * (1 + _AGAIN * steps) + solved * added * (each + _REFINING)
    return float(cost)


def _cost_of_a_cell(dim: int, degree: int, *, hp: bool) -> float:
    """Return a term's time for a cell, in microseconds as measured. Only the ratios count.

    Without a plan most terms get meshes of their own, and share no set-up.
    """
    nodes = comb(richer_degree(dim, degree) + dim, dim)
    shared = 2 + nodes**1.8 / 56 if dim == 2 else 3 + nodes**2.3 / 260
    return shared if hp else _ALONE * shared


def _added(causes: list[_Cause], allowed: float) -> float:
    """Return the fewest cells that bisection must add to leave the squared error `allowed`."""
    rows = []
    for cause in (x for x in causes if len(x.errors)):  # Cells of about one error count as one.
        kept = cause.errors > 1e-30 * allowed
        errors, least = cause.errors[kept], np.broadcast_to(cause.least, kept.shape)[kept]
        bins = np.log2(errors / (1e-30 * allowed)).astype(np.int64)
        used = np.bincount(bins) > 0
        number, *sums = (np.bincount(bins, x)[used] for x in (None, errors, least))
        ones = np.ones(len(number))
        rows.append([number, *(x / number for x in sums), cause.rate * ones, cause.weight * ones])
    count, error, floor, rate, weight = np.hstack(rows)
    # At the optimum, one more cell removes the same error wherever it is put.
    gain = allowed * _GAINS
    pieces = np.maximum((error * rate / weight / gain) ** (1 / (1 + rate)), floor)
    first = np.count_nonzero(error * pieces**-rate @ count > allowed)
    return float((pieces[min(first, len(gain) - 1)] - floor) @ (weight * count))


class _Interior:
    """The errors that f and the smooth part of u cause on the cells of the source's mesh."""

    def __init__(self, model: Model, source: Source, aim: Aim) -> None:
        forest, cut, self._top = source.forest, source.cut, source.degree
        self._model, load, dim = model, source.load(cut, source.degree), forest.dim
        volumes, self._merged = forest.volumes(cut), np.ldexp(1.0, -forest.tables.cell_level[cut])
        # Column p is the squared norm of what degree p leaves of f.
        tails = [mean_squares(load.moments[:, comb(p + dim, p) :]) for p in range(self._top + 1)]
        self._tails = (np.column_stack(tails) + load.remainder[:, None] ** 2) * volumes[:, None]
        before = self._tails[:, -3] + np.finfo(float).tiny
        self._decay = (self._tails[:, -1] / before) ** 0.25
        if model.f.is_solution:
            # Its singularity at the wall is among the wall's causes.
            at_wall = np.isfinite(depths(forest, cut, model.operator.dirichlet))
            self._tails[at_wall], self._decay[at_wall] = 0, 0
        self._rough = self._decay > _ROUGH
        diffusion = model.operator.least_diffusion[forest.origins(cut)]
        self._stiffness = diffusion / forest.squared_diameters(cut)
        self._share_of_u = aim.norm**2 * volumes / volumes.sum()

    def causes(self, degree: int, smooth: float, singular: float) -> list[_Cause]:
        """Return the causes for a degree, given the rates for smooth functions and for jumps."""
        model, top, rough, dim = self._model, self._top, self._rough, self._model.coarse.dim
        lowest, beyond = model.operator.likely_lambda, max(degree - top, 0)
        further = np.where(rough, (top + 1) / (top + 1 + beyond), self._decay ** (2 * beyond))
        # The Legendre coefficients of a wave of number k fall by about k h / 4n at degree n.
        waves = self._stiffness * (4 * np.where(rough, degree + 1, top) * self._decay) ** 2
        from_f = self._tails[:, min(degree, top)] * further * (lowest + waves) ** (-2 * model.s)
        # u has at least the wave number of the first eigenfunction.
        taylor = (lowest / self._stiffness / 16) ** (degree + 1) / factorial(degree + 1) ** 2
        taylor *= _SIMPLEX[dim] ** (2 * degree - 2)
        regular = np.where(rough, 0, from_f) + 2 * self._share_of_u * np.minimum(taylor, 1)
        along: Floats = self._merged[rough] ** (1 - 1 / dim)
        return [
            _Cause(regular, smooth, 1, self._merged),
            _Cause(from_f[rough], singular, _CLOSURE, along),
        ]
