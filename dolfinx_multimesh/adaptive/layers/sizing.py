"""Layers for a degree and an error: first towards the corners, then towards the wall."""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from dolfinx_multimesh.adaptive.data.model import Model
from dolfinx_multimesh.adaptive.forest.forest import THINNEST
from dolfinx_multimesh.adaptive.geometry.entities import closure, entity_table
from dolfinx_multimesh.adaptive.layers import fractions
from dolfinx_multimesh.adaptive.layers.cuts import (
    Cuts,
    fewest,
    share_out,
    towards_tips,
    towards_wall,
)
from dolfinx_multimesh.adaptive.layers.profile import RATIOS, profile
from dolfinx_multimesh.adaptive.layers.sides import Sides
from dolfinx_multimesh.adaptive.layers.subdivision import Subdivision
from dolfinx_multimesh.adaptive.layers.tips import corner_errors
from dolfinx_multimesh.adaptive.layers.wall import Aim, Facets, Tips, Wall
from dolfinx_multimesh.common.arrays import Flags, Floats, Longs

# The squared error of the elements over that of the best approximation, as measured, by dimension.
_GALERKIN = {2: 1.5, 3: 1.2}
# In 3D, layers of degree 2 left 1.05 to 1.6 times the error that the rest of this model gives, on
# ten solids. Most of the excess was pollution. This is the square of the mean.
_POLLUTED = 1.8
# The corners may take this share of the squared error.
_AT_CORNERS = {2: 0.5, 3: 0.8}
# In 3D, as few as possible are graded within this part of that share, so faint kinks get no cuts.
_THRIFT = 0.7
# Cells at a corner stay this much thicker than a layer may be, to leave room for their own layers.
_ROOM = 1e3
# No cut comes closer to an inner vertex than this fraction of its height.
_HIGHEST = 1.03 * RATIOS[-1]
# What one cut at a corner adds, by dimension: cells, and facets to the wall. The first is in units
# of the cells that a layer has for each facet. Both were counted on the benchmark's meshes.
_PER_CORNER, _FACETS_PER_CORNER = {2: 1.5, 3: 2.3}, {2: 1.3, 3: 5.5}
# u is not small at an interface, so rounding gives its thin cells a false energy. They stay so many
# times thicker than those at the boundary.
_THICKER = 100
_EPS = np.finfo(float).eps


@dataclass(frozen=True)
class Layers:
    """A mesh with layers, and what the model expects of it.

    Attributes:
        aim: What it was sized for.
        wall: The facets of the user's mesh that are in the wall.
        mesh: The mesh, or None if the user's needs no layers.
        error: The L2 error from the wall and the corners.
        innermost: For each of the `Sides`, the squared error of the cells on it if f were 1.
        count: The most layers on a facet.
        exhausted: Whether thinner layers were wanted than the coordinates have digits for.
    """

    aim: Aim
    wall: Flags
    mesh: Subdivision | None
    error: float
    innermost: Floats
    count: int = 0
    exhausted: bool = False


def uncut_errors(model: Model, sides: Sides, degree: int) -> Floats:
    """Return the squared error of the user's cell at each side, if its source were 1."""
    factor = _GALERKIN[model.coarse.dim] * model.coarse.dim * profile(degree, model.s).uncut
    return factor * sides.volumes * sides.heights ** (4 * model.s)


class LayerPlanner:
    """Sizes the layers of one wall, for any degree."""

    def __init__(self, model: Model, wall: Wall) -> None:
        self._model, self._forest, self.wall = model, model.coarse.forest, wall
        self._exponent = 4 * model.s + 1
        self._cuts = lru_cache(maxsize=8)(self._size_cuts)
        self._gradings = lru_cache(maxsize=1)(self._size_gradings)
        self._corner_errors = lru_cache(maxsize=2)(
            lambda kind, degree, aim: corner_errors(model, wall, wall.tips[kind], degree, aim)
        )
        self._complex = closure(self._forest, self._forest.dim - 1, wall.facets)

    @cached_property
    def _separated(self) -> Subdivision:
        """The user's mesh, with no cell between two parts of the wall: it would become slivers."""
        return Subdivision.of(self._forest).separate(self._complex)

    @cached_property
    def _facets(self) -> Facets:
        return self.wall.refined(self._separated)

    @cached_property
    def _per_facet(self) -> float:
        """The cells of one layer, for each of its facets."""
        return self._separated.cells_per_cut(self._complex) / max(len(self._facets.rows), 1)

    def build(self, degree: int, aim: Aim) -> Layers:
        """Return the mesh with the fewest layers that meet the aim, as far as digits allow."""
        if self._needs_none(degree, aim):
            return self.none(degree, aim)
        forest, mesh, wall = self._forest, self._separated, self._complex
        gradings, used, levels = self._cuts(degree, aim)
        for tips, cuts in gradings:
            chosen = np.zeros(entity_table(forest, tips.dim).max() + 1, bool)
            chosen[tips.entities] = cuts.any(axis=1)
            inside = closure(forest, tips.dim, chosen)
            mesh = mesh.separate(inside)
            mesh = mesh.slice(inside, fractions.at_tips(forest, mesh, tips, cuts))
        mesh = mesh.separate(wall)
        facets = self.wall.refined(mesh)
        needed, possible = self._depths(facets, degree, aim, levels)
        depths = np.minimum(needed, possible)
        mesh = mesh.slice(wall, fractions.at_wall(mesh, facets, levels.places, depths, _HIGHEST))
        innermost = self._innermost(facets, degree, np.r_[np.inf, levels.places][depths])
        error = np.sqrt(used + max(levels.error, float(innermost @ aim.source**2)))
        exhausted = bool((needed > possible).any())
        found = float(error), innermost, len(levels.places), exhausted
        return Layers(aim, self.wall.facets, mesh, *found)

    def none(self, degree: int, aim: Aim) -> Layers:
        """Return the user's mesh."""
        error = np.sqrt(sum(errors.sum() for errors in self.uncut(degree, aim)))
        innermost = uncut_errors(self._model, self.wall.sides, degree) * self.wall.chosen
        return Layers(aim, self.wall.facets, None, float(error), innermost)

    def count(self, degree: int, aim: Aim) -> float:
        """Return about how many cells `build` would add."""
        if self._needs_none(degree, aim):
            return 0.0
        dim, facets, (gradings, _, levels) = self._forest.dim, self._facets, self._cuts(degree, aim)
        above = np.searchsorted(-levels.places, -_HIGHEST * facets.heights)
        layers = np.maximum(np.minimum(*self._depths(facets, degree, aim, levels)) - above, 0)
        depth = layers.sum() / max(np.count_nonzero(layers), 1)
        # The cells around each vertex are cut, so a lone edge costs twice as much as one in a
        # chain.
        at_corners = sum(
            len(np.unique(tips.vertices[column > 0]))
            for tips, cuts in gradings
            for column in cuts.T
        )
        slabs = layers.sum() + at_corners * (_FACETS_PER_CORNER[dim] * depth + _PER_CORNER[dim])
        return len(self._separated.cells) - len(self._forest.roots) + self._per_facet * slabs

    def uncut(self, degree: int, aim: Aim) -> tuple[Floats, Floats, Floats]:
        """Return squared errors with no layers: at all sides, one cell further, and at corners."""
        shape = profile(degree, self._model.s)
        errors = uncut_errors(self._model, self.wall.sides, degree) * aim.source**2
        corners = self._corner_errors(len(self.wall.tips) - 1, degree, aim).uncut
        return errors, errors * shape.beyond / (shape.uncut or 1), corners

    def _size_cuts(self, degree: int, aim: Aim) -> tuple[list[tuple[Tips, Floats]], float, Cuts]:
        """Return the cuts at the corners, their squared error, and those towards the wall."""
        gradings, used = self._gradings(degree, aim)
        return gradings, used, self._levels(degree, aim, aim.error**2 - used)

    def _needs_none(self, degree: int, aim: Aim) -> bool:
        errors = uncut_errors(self._model, self.wall.sides, degree) * aim.source**2
        if (error := errors @ self.wall.chosen) > aim.error**2:
            return False
        gradings, used = self._gradings(degree, aim)
        return not gradings and error + used <= aim.error**2

    def _weights(self, facets: Facets, degree: int) -> Floats:
        """Return the squared errors that the facets would have for f = 1 and cells of height 1."""
        factor = _GALERKIN[self._forest.dim] * self._excess(degree)
        return factor * profile(degree, self._model.s).uncut * facets.areas

    def _excess(self, degree: int) -> float:
        return _POLLUTED if (self._forest.dim, degree) == (3, 2) else 1.0

    def _innermost(self, facets: Facets, degree: int, cut_at: Floats) -> Floats:
        heights = np.minimum(facets.heights, cut_at)
        errors = self._weights(facets, degree) * heights**self._exponent
        return np.bincount(facets.rows, errors, len(self.wall.chosen)).astype(float)

    def _levels(self, degree: int, aim: Aim, total: float) -> Cuts:
        """Return the distances from the wall at which to cut, for a squared error of `total`."""
        facets = self._facets
        weights = self._weights(facets, degree) * aim.source[facets.rows] ** 2
        errors = weights * facets.heights**self._exponent
        if errors.sum() <= total:
            return Cuts(np.zeros(0), errors.sum(), 1)
        # Facets of about one height count as one.
        kept = errors > 0
        bins = np.round(4 * np.log2(facets.heights[kept] / facets.heights.min()) + 0.1).astype(int)
        weights, errors = (np.bincount(bins, x[kept]) for x in (weights, errors))
        weights, errors = weights[weights > 0], errors[weights > 0]
        heights = (errors / weights) ** (1 / self._exponent)
        shape = profile(degree, self._model.s)
        return share_out(partial(towards_wall, shape, self._exponent, heights, weights), total, 2)

    def _depths(self, facets: Facets, degree: int, aim: Aim, levels: Cuts) -> tuple[Longs, Longs]:
        """Return for each facet how many of the levels it needs, and how many it has digits for."""
        weights = self._weights(facets, degree) * aim.source[facets.rows] ** 2
        heights = np.minimum(facets.heights[:, None], np.r_[np.inf, levels.places])
        errors = weights[:, None] * heights**self._exponent
        # A facet stops early where that adds little to the error of the innermost layer.
        enough = levels.error / levels.slabs / max(len(errors), 1) / 3
        needed = np.minimum(np.count_nonzero(errors > enough, axis=1), len(levels.places))
        least = THINNEST * self._forest.reach / facets.units
        # Relative to u, the false energy is about eps times the ratio of a cell's sides.
        inner = np.maximum(_THICKER * least, _EPS * facets.heights * aim.norm / aim.error)
        least = np.where(np.isfinite(self.wall.sides.jumps[facets.rows]), inner, least)
        return needed, np.searchsorted(-levels.places, -least)

    def _size_gradings(self, degree: int, aim: Aim) -> tuple[list[tuple[Tips, Floats]], float]:
        """Return the cuts at the corners that need any, and the squared error of all corners."""
        gradings, used, shape = [], 0.0, profile(degree, self._model.s)
        for kind, tips in enumerate(self.wall.tips):
            errors, exponents, rings = self._corner_errors(kind, degree, aim)
            errors, rings = self._excess(degree) * errors, self._excess(degree) * rings
            total = _AT_CORNERS[self._forest.dim] * aim.error**2 - used
            total /= 1 if tips is self.wall.tips[-1] else 2
            if (error := float(errors.sum())) > total:
                least = _ROOM * THINNEST * self._forest.reach / tips.sizes
                cut = partial(towards_tips, shape, exponents, errors, rings, least)
                cuts, error, slabs = share_out(cut, total, 2 * len(errors))
                if self._forest.dim == 3:  # There a graded edge multiplies the cells of all layers.
                    cuts, error, _ = fewest(cut, _THRIFT * total, Cuts(cuts, error, slabs))
                gradings += [(tips, cuts)] if cuts.size else []
            used += min(error, total)
        return gradings, used
