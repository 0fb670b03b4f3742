"""A dense search of each coarse cell for features that fall between quadrature points."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.common.arrays import Flags, Floats, Ints
from dolfinx_multimesh.data import sampling
from dolfinx_multimesh.data.field import Field
from dolfinx_multimesh.forest import points, reference
from dolfinx_multimesh.forest.forest import Forest

# Enough to put a few points in a ball 25 times smaller than the cell, in 2D and in 3D.
_PER_CELL = {2: 2**11, 3: 2**14}
# On large meshes the points are thinned out to this many in all.
_IN_ALL = 2**26
_BATCH = 2**15
# A point is a surprise if it misses the polynomial by this many times the largest known misfit.
_SURPRISE = 4


@dataclass(frozen=True)
class Witnesses:
    """Points, by coarse cell and (n, dim) reference coordinates, and the values of f there."""

    roots: Ints
    points: Floats
    values: Floats

    def surprises(
        self, forest: Forest, cut: Ints, degree: int, moments: Floats, allowed: Floats
    ) -> tuple["Witnesses", Ints]:
        """Return those that the cells' polynomials fail to predict, and their places in `cut`."""
        place, local = points.descend(forest, cut, self.roots, self.points)
        expected = points.evaluate(moments, degree, place, local[:, None])[:, 0]
        kept = np.abs(self.values - expected) > _SURPRISE * allowed[place]
        return Witnesses(self.roots[kept], self.points[kept], self.values[kept]), place[kept]


class Probe:
    """The same dense set of points in each coarse cell."""

    def __init__(self, f: Field, forest: Forest) -> None:
        self._f, self._forest = f, forest
        size = int(np.clip(_IN_ALL // len(forest.roots), 64, _PER_CELL[forest.dim]))
        self._points = sampling.lattice(size, np.full((1, forest.dim), 0.5))[0]

    def suspects(self, roots: Ints, degree: int, moments: Floats, allowed: Floats) -> Flags:
        """Return which of `roots` hold a surprise, given all coarse cells' polynomials."""
        basis = np.ascontiguousarray(reference.orthonormal(degree, self._points).T)
        misfit = [np.abs(v - moments[part] @ basis).max(axis=1) for part, v in self._values(roots)]
        return np.concatenate([[], *misfit]) > _SURPRISE * allowed[roots]

    def ranges(self, roots: Ints) -> tuple[Floats, Floats]:
        """Return the least and the largest value in each of `roots`."""
        parts = [(values.min(axis=1), values.max(axis=1)) for _, values in self._values(roots)]
        least, most = np.concatenate(parts, axis=1)
        return least, most

    def witnesses(self, roots: Ints) -> Iterator[Witnesses]:
        """Yield all the points of `roots`, in batches."""
        for part, values in self._values(roots):
            repeated = np.repeat(part, len(self._points))
            yield Witnesses(repeated, np.tile(self._points, (len(part), 1)), values.ravel())

    def _values(self, roots: Ints) -> Iterator[tuple[Ints, Floats]]:
        step = max(_BATCH // len(self._points), 1)
        for start in range(0, len(roots), step):
            part = roots[start : start + step]
            yield part, self._f.sample(self._forest, part, self._points)
