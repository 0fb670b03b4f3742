"""A solution's values at any points. It holds what that takes, and nothing else of the solve."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.forest import points, reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.forest.polynomials import Polynomials
from dolfinx_multimesh.adaptive.geometry.boundary import SHARP, outer_facets, ridges
from dolfinx_multimesh.adaptive.geometry.entities import closure
from dolfinx_multimesh.adaptive.geometry.locate import Locator
from dolfinx_multimesh.common.arrays import Array, Flags, Floats, Ints

# A point this far outside, as a share of the size of a cell, is in the domain.
_MARGIN = 1e-9
# Another mesh of the domain may be off by this share of its size: some files have single precision.
_SINGLE = 2.0**-22
_BATCH = 2**16


class Centres(NamedTuple):
    """The (cells, coordinates) centres of a mesh's cells, and their volumes."""

    x: Floats
    volumes: Floats


class Evaluator:
    """A continuous function with (cells, n) nodal values on a cut, and zero on some facets."""

    def __init__(
        self, coarse: Forest, zero: Flags, forest: Forest, cut: Ints, degree: int, values: Floats
    ) -> None:
        """`coarse` is the user's mesh, and `zero` says on which of its facets the function is."""
        self.dim, self._coarse, self._forest, self._cut = forest.dim, coarse, forest, cut
        self.coordinates = coarse.tables.vertex_point.shape[1]
        self._locator, self._positions = Locator(forest), points.positions(forest, cut)
        self._on_wall = closure(coarse, self.dim - 1, zero)
        self._polynomials = Polynomials.through(self.dim, degree, values)
        self._margins = _MARGIN * np.sqrt(coarse.squared_diameters(coarse.roots))
        self._margin = float(self._margins.max())

    def __call__(self, x: Array, *, lenient: bool) -> Floats:
        """Return the values at (n, coordinates) points, with NaN outside the domain.

        If `lenient`, a point outside that another mesh of the domain could have gets the value on
        the boundary beside it. A curved surface has no inside, so that always holds there.
        """
        precision = np.finfo(x.dtype if x.dtype == np.float32 else float).eps
        # u can rise like d^0.1, so that it matters whether a point is meant to be on the wall.
        noise, values = 8 * float(precision) * self._coarse.reach, np.empty(len(x))
        for start in range(0, len(x), _BATCH):
            part = np.ascontiguousarray(x[start : start + _BATCH], dtype=float)
            found = self._within(part, self._margins, self._margin, noise)
            if (lenient or self.coordinates > self.dim) and (missed := np.isnan(found)).any():
                found[missed] = self._within(part[missed], self._slack, self._slack.max(), noise)
            values[start : start + _BATCH] = found
        return values

    def centres(self) -> Centres:
        """Return the centres of the cells, which crowd where there is detail."""
        x = points.physical(self._forest, self._cut, reference.quadrature(self.dim, 0)[0])
        return Centres(x[: self.coordinates, :, 0].T, self._forest.volumes(self._cut))

    def _within(self, x: Floats, margins: Floats, largest: float, noise: float) -> Floats:
        """Return the values at points that are outside the user's cells by at most `margins`."""
        found = self._locator.in_user_cells(x, largest + noise, noise)
        roots, weights = self._locator.in_roots(x, found)
        outside = (roots < 0) | (found.gaps > margins.take(found.cells) + noise)
        rows = points.follow(self._forest, self._positions, np.maximum(roots, 0), weights)
        values = self._polynomials(rows, weights[:, None, 1:])[:, 0]
        values[self._on_wall[found.cells, found.masks]] = 0
        values[outside] = np.nan
        return values

    @cached_property
    def _slack(self) -> Floats:
        """For each of the user's cells, how far outside it another mesh's points may lie."""
        t = self._coarse.tables
        size = np.ptp(t.vertex_point, axis=0).max()
        return _bulges(self._coarse)[t.cell_vertices].max(axis=1) + _SINGLE * size


def _bulges(coarse: Forest) -> Floats:
    """Return for each vertex how far a smooth boundary or surface may stray from the mesh there.

    Chords of length h that turn by θ miss their arc by hθ / 8. Twice that is allowed.
    """
    x, cells = coarse.tables.vertex_point, coarse.tables.cell_vertices
    on_surface = x.shape[1] > coarse.dim
    found = ridges(x, cells if on_surface else outer_facets(cells, coarse.cell_facets)[1])
    # Curved cells can be larger, so their chords may turn by 60°.
    bent = np.isin(found.vertices, cells[coarse.bent(coarse.roots)]).all(axis=1)
    smooth = found.turns < np.where(bent, 1.5, 1) * SHARP
    bulges, sizes = np.zeros(len(x)), smooth * found.turns * found.widths / 4
    np.maximum.at(bulges, found.vertices, sizes[:, None])
    return bulges
