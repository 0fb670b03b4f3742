"""A search of each coarse cell for features that fall between quadrature points."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.adaptive.data import sampling
from dolfinx_multimesh.adaptive.data.field import Field
from dolfinx_multimesh.adaptive.forest import points, reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.forest.polynomials import Polynomials
from dolfinx_multimesh.adaptive.geometry.evaluator import Centres
from dolfinx_multimesh.adaptive.geometry.locate import Locator
from dolfinx_multimesh.common.arrays import Flags, Floats, Ints

# Enough to put a few points in a ball 25 times smaller than the cell, in 2D and in 3D.
_PER_CELL = {2: 2**11, 3: 2**14}
# On large meshes the points are thinned out to this many in all.
_IN_ALL = 2**26
# So many take about a quarter of a second.
_QUICK = 2**23
_BATCH = 2**15
# The basis at so many points stays in the processor's cache.
_TOGETHER = 512
# A point is a surprise if it misses the polynomial by this many times the largest known misfit.
_SURPRISE = 4


@dataclass(frozen=True)
class Witnesses:
    """Points, by coarse cell and (n, dim) reference coordinates, and the values of f there."""

    roots: Ints
    points: Floats
    values: Floats

    def surprises(
        self, forest: Forest, cut: Ints, polynomials: Polynomials, allowed: Floats
    ) -> tuple["Witnesses", Ints]:
        """Return those that the cells' polynomials fail to predict, and their places in `cut`."""
        place, misfits = self.misfits(forest, cut, polynomials)
        kept = misfits > _SURPRISE * allowed[place]
        return Witnesses(self.roots[kept], self.points[kept], self.values[kept]), place[kept]

    def misfits(self, forest: Forest, cut: Ints, polynomials: Polynomials) -> tuple[Ints, Floats]:
        """Return their places in `cut`, and by how much the cells' polynomials miss them."""
        place, local = points.descend(forest, cut, self.roots, self.points)
        expected = polynomials(place, local[:, None])[:, 0]
        return place, np.abs(self.values - expected)


def worth_probing(forest: Forest, earlier: Ints | None) -> Flags:
    """Return which coarse cells to search, given the user's cells that an `earlier` search flagged.

    Layers have smaller cells, in which a fainter feature stands out. That matters only if the
    user's cells are few, and then a second search takes little time.
    """
    origins = forest.origins(forest.roots)
    few = (origins.max() + 1) * _PER_CELL[forest.dim] < _QUICK
    return np.ones(len(origins), bool) if earlier is None or few else np.isin(origins, earlier)


class Probe:
    """A dense set of points in each coarse cell. Layers share out those of the user's cell."""

    def __init__(self, f: Field, forest: Forest) -> None:
        self._f, self._forest = f, forest
        origins, volumes = forest.origins(forest.roots), forest.root_volumes
        size = np.clip(_IN_ALL // (origins.max() + 1), 64, _PER_CELL[forest.dim])
        shares = volumes / np.bincount(origins, volumes)[origins]
        self._sizes = np.ceil(size * 2 ** np.ceil(np.log2(shares))).astype(np.int64)

    def suspects(self, roots: Ints, degree: int, moments: Floats, allowed: Floats) -> Flags:
        """Return which of `roots` hold a surprise, given all coarse cells' polynomials."""
        misfit = np.zeros(len(moments))
        for local, batches in self._values(roots, _TOGETHER):
            basis = np.ascontiguousarray(reference.orthonormal(degree, local).T)
            for part, values in batches:
                left = moments[part] @ basis
                left -= values
                misfit[part] = np.maximum(misfit[part], np.abs(left, out=left).max(axis=1))
        return misfit[roots] > _SURPRISE * allowed[roots]

    def select(self, roots: Ints, test: Callable[[Ints, Floats], Flags]) -> Ints:
        """Return those of `roots` that pass a `test` of some cells and their values."""
        batches = (batch for _, batches in self._values(roots) for batch in batches)
        return np.concatenate([roots[:0], *(part[test(part, values)] for part, values in batches)])

    def witnesses(self, roots: Ints) -> Iterator[Witnesses]:
        """Yield all the points of `roots`, in batches."""
        for local, batches in self._values(roots):
            for part, values in batches:
                repeated, flat = np.repeat(part, len(local)), np.concatenate(values)
                yield Witnesses(repeated, np.tile(local, (len(part), 1)), flat)

    def _values(
        self, roots: Ints, most: int = _BATCH
    ) -> Iterator[tuple[Floats, Iterator[tuple[Ints, Floats]]]]:
        """Yield each set of at `most` so many reference points, with its batches of cells."""
        for size in np.unique(self._sizes[roots]):
            whole = sampling.lattice(size, np.full((1, self._forest.dim), 0.5))[0]
            cells, step = roots[self._sizes[roots] == size], max(_BATCH // min(size, most), 1)
            parts = np.split(cells, range(step, len(cells), step))
            for local in np.split(whole, range(most, size, most)):
                yield local, ((part, self._f.sample(self._forest, part, local)) for part in parts)


class Landmarks:
    """The probe for an f that tells where its detail is. It needs far fewer points."""

    def __init__(self, f: Field, forest: Forest, centres: Centres) -> None:
        """Those of the `centres` that are outside the forest are left out."""
        self._forest, locator, x = forest, Locator(forest), centres.x
        # Two meshes of a surface do not quite meet.
        reach = 0.0 if x.shape[1] == forest.dim else np.sqrt(np.median(centres.volumes)) / 5
        found = locator.in_user_cells(x, reach)
        roots, weights = locator.in_roots(x, found)
        inside = (roots >= 0) & (found.gaps <= reach)
        values = f.sample(forest, roots[inside], weights[inside, None, 1:])[:, 0]
        self._all = Witnesses(roots[inside], weights[inside, 1:], values)
        self._volumes = centres.volumes[inside]

    def remainders(self, cut: Ints, polynomials: Polynomials) -> Floats:
        """Return the mean square of what each cell's polynomial misses, by the midpoint rule."""
        place, misfits = self._all.misfits(self._forest, cut, polynomials)
        shares = np.minimum(self._volumes / self._forest.volumes(cut)[place], 1)
        return np.bincount(place, shares * misfits**2, len(cut)).astype(float)

    def suspects(self, roots: Ints, degree: int, moments: Floats, allowed: Floats) -> Flags:
        """Return which of `roots` hold a surprise, given all coarse cells' polynomials."""
        forest, polynomials = self._forest, Polynomials(self._forest.dim, degree, moments)
        return np.isin(roots, self._all.surprises(forest, forest.roots, polynomials, allowed)[1])

    def witnesses(self, roots: Ints) -> Iterator[Witnesses]:
        """Yield all the points of `roots`."""
        kept = np.isin(self._all.roots, roots)
        if kept.any():
            yield Witnesses(self._all.roots[kept], self._all.points[kept], self._all.values[kept])
