"""The source f on every cell of the forest, integrated adaptively and once.

f has an adaptive mesh of its own, the *source mesh*. Cells above it sum their moments exactly from
it. Cells below it are sampled when a term first needs them.
"""

import copy
from dataclasses import dataclass
from math import comb

import numpy as np

from dolfinx_multimesh import marking
from dolfinx_multimesh.adaptive.data import quadrature_error, sampling
from dolfinx_multimesh.adaptive.data.field import Field
from dolfinx_multimesh.adaptive.data.operator import Operator
from dolfinx_multimesh.adaptive.data.probe import Landmarks, Probe, Witnesses, worth_probing
from dolfinx_multimesh.adaptive.forest import closure, reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.forest.polynomials import Polynomials
from dolfinx_multimesh.adaptive.forest.union import union
from dolfinx_multimesh.common.arrays import Bytes, Flags, Floats, Ints
from dolfinx_multimesh.common.jit import kernel

_BATCH = 512
# Columns of the table that follow the moments.
_REMAINDER, _SMOOTHED, _VARIANCE, _MISFIT = range(-4, 0)


@dataclass(frozen=True)
class Load:
    """f on the cells of one mesh.

    Attributes:
        degree: The degree of its projection.
        moments: The (cells, n) coefficients of that in the orthonormal basis.
        remainder: The root mean square of what the projection leaves.
        frequency: The typical squared wave number of that remainder.
    """

    degree: int
    moments: Floats
    remainder: Floats
    frequency: Floats


class Source:
    """The projections of f onto polynomials of one degree. Those of a cell never change.

    Attributes:
        norm: The L2 norm of f. On bent cells it is a bound.
        error: The estimated effect on u, in L2, of the errors of quadrature.
        cut: The source mesh.
        suspects: The coarse cells in which f is rough, or the probe has found a feature.
    """

    def __init__(
        self,
        f: Field,
        forest: Forest,
        operator: Operator,
        s: float,
        degree: int,
        survey: "Source | None" = None,
    ) -> None:
        """A `survey` of the user's mesh, at this degree or more, can spare it most of the probe."""
        self._f, self._operator, self._s = f, operator, s
        self.forest, self.degree = forest, degree
        self._restrictions = reference.restrictions(forest.dim, degree, modal=True)
        self._table = np.empty((0, self._restrictions.shape[2] + 4))
        self._known = np.zeros(0, bool)
        self._constants = f.on_roots(forest) if f.degree == 0 else None
        self.cut, self.suspects, self.error = forest.roots, forest.roots[:0], 0.0
        if self._constants is not None:
            _check_size(self._constants)
            self.norm = float(np.sqrt(forest.largest_volumes(forest.roots) @ self._constants**2))
            return
        rough = self._fill(forest.roots)
        self._shown = forest.roots[:0], np.empty(0)
        if f.degree is None:
            marks = f.landmarks
            self._probe = Probe(f, forest) if marks is None else Landmarks(f, forest, marks)
            moments = self._table[forest.roots, :_REMAINDER]
            allowed = self._allowed(forest.roots)
            earlier = survey.suspects if survey and survey.degree >= degree and not marks else None
            unsure = ~rough & worth_probing(forest, earlier)
            rough[unsure] = self._probe.suspects(forest.roots[unsure], degree, moments, allowed)
            self.suspects = forest.roots[rough]
        self._uncover()
        _check_size(self._table[self.cut, 0])
        self._sum_up()

    def load(self, cut: Ints, degree: int) -> Load:
        """Return f on the cells of `cut`, projected on this `degree` or a lower one."""
        if self._constants is not None:
            values = self._constants.take(self.forest.tables.cell_root.take(cut))
            return Load(0, values[:, None], np.zeros(len(cut)), np.zeros(len(cut)))
        self._fill(cut)
        rows = self._table.take(cut, axis=0)
        size = comb(degree + self.forest.dim, degree)
        remainder, smoothed = rows[:, _REMAINDER], rows[:, _SMOOTHED]
        if degree < self.degree:
            dropped = reference.mean_squares(rows[:, size:_REMAINDER])
            remainder = remainder + dropped
            smoothed = smoothed + dropped / self.frequency(cut, degree) ** 2
        frequency = np.sqrt(remainder / np.maximum(smoothed, np.finfo(float).tiny))
        return Load(degree, np.ascontiguousarray(rows[:, :size]), np.sqrt(remainder), frequency)

    def resolved(self, target: float, max_cells: int) -> "Source":
        """Return the source on a mesh where `error` meets `target`: itself, if that is no finer."""
        if self.error <= target or len(self.cut) >= max_cells:
            return self
        finer: Source = copy.copy(self)
        finer._table, finer._known = self._table.copy(), self._known.copy()
        finer._resolve(target, max_cells)
        return self if finer.cut is self.cut else finer

    def _resolve(self, target: float, max_cells: int) -> None:
        while True:
            squares = self._squared_errors()
            if squares.sum() > target**2 and len(self.cut) < max_cells:
                # A bisection removes about half of a cell's share, so aim at twice the excess.
                theta = np.clip(2 * (1 - target**2 / squares.sum()), 0.3, 0.9)
                if self._refine(squares >= marking.least_marked(squares, theta)):
                    continue
            if not self._uncover():
                return self._sum_up()

    def _refine(self, marked: Flags) -> bool:
        marked = marked & self.forest.divisible(self.cut)
        if marked.any():
            self.cut = closure.refine(self.forest, self.cut, self.cut[marked])
            self._fill(self.cut)
        return bool(marked.any())

    def _uncover(self) -> bool:
        """Refine until the source mesh sees all that the probe sees; return whether it changed."""
        before = self.cut
        if len(self.suspects) == 0:
            return False
        batches = self._probe.witnesses(self.suspects)
        while True:
            polynomials, allowed = self._polynomials(), self._allowed(self.cut)
            marked, left = np.zeros(len(self.cut), bool), list[Witnesses]()
            for batch in batches:
                kept, places = batch.surprises(self.forest, self.cut, polynomials, allowed)
                marked[places] = True
                left += [kept] if len(places) else []
            if not self._refine(marked):
                return self.cut is not before
            batches = iter(left)

    def _polynomials(self) -> Polynomials:
        return Polynomials(self.forest.dim, self.degree, self._table[self.cut, :_REMAINDER])

    def _allowed(self, cells: Ints) -> Floats:
        """Return the misfit that each of `cells` is known to have."""
        round_off = 1e3 * sampling.ROUND_OFF * np.abs(self._table[cells, 0]).max()
        return self._table[cells, _MISFIT] + round_off

    def _fill(self, cells: Ints) -> Flags:
        """Sample those of `cells` that are new, and return which of those are rough."""
        if len(self._known) < len(self.forest):
            table, known, size = self._table, self._known, len(self.forest.tables.cell_child)
            self._table, self._known = np.empty((size, table.shape[1])), np.zeros(size, bool)
            used = np.flatnonzero(known)
            self._table[used], self._known[used] = table[used], True
        new = cells[~self._known.take(cells)]
        rough = np.empty(len(new), bool)
        for start in range(0, len(new), _BATCH):
            part = new[start : start + _BATCH]
            found = sampling.sample(self._f, self.forest, part, self.degree)
            smoothed = found.remainder / self.frequency(part, self.degree) ** 2
            columns = found.moments, found.remainder, smoothed, found.variance, found.misfit
            self._table[part], self._known[part] = np.column_stack(columns), True
            rough[start : start + _BATCH] = found.rough
        return rough

    def frequency(self, cells: Ints, degree: int) -> Floats:
        """Return the squared wave number of the first Legendre polynomial that is left out."""
        return 8 * (degree + 1) ** 2 / self.forest.squared_diameters(cells)

    def _sum_up(self) -> None:
        """Update the cells above the source mesh, the norm and the error."""
        forest, tree = self.forest, union(self.forest, [self.cut])
        above = tree.cells[tree.split][::-1].copy()
        t = forest.tables
        frequency = self.frequency(above, self.degree)
        given = above, self._restrictions, frequency, np.empty(self._restrictions.shape[2])
        _ascend(t.cell_child, t.cell_longest, *given, self._table)
        self._known[above] = True
        mean_squares = (self._table[forest.roots, :_REMAINDER] ** 2).sum(axis=1)
        mean_squares += self._table[forest.roots, _REMAINDER]
        self.norm = float(np.sqrt(forest.largest_volumes(forest.roots) @ mean_squares))
        self.error = float(np.sqrt(self._squared_errors().sum()))

    def _squared_errors(self) -> Floats:
        """Return each source cell's share of the squared error."""
        given = self._operator, self._s, self.forest, self.cut, self._restrictions.shape[2]
        variance = self._table[self.cut, _VARIANCE]
        if self._f.is_solution:
            return quadrature_error.of_solution(*given, variance, self._remainders())
        return quadrature_error.of_any_source(*given, variance)

    def _remainders(self) -> Floats:
        """Return a solution's remainders on the source mesh, with what only its landmarks show."""
        assert isinstance(self._probe, Landmarks)
        if self._shown[0] is not self.cut:
            self._shown = self.cut, self._probe.remainders(self.cut, self._polynomials())
        return np.maximum(self._table[self.cut, _REMAINDER], self._shown[1])


def _check_size(values: Floats) -> None:
    """Refuse an f whose squares, and those of its errors, a double cannot hold."""
    size = np.abs(values).max()
    if size and not 1e-100 < size < 1e100:
        raise ValueError(f"f is of size {size:.0e}; scale it to between 1e-100 and 1e100")


@kernel
def _ascend(
    child: Ints,
    longest: Bytes,
    cells: Ints,
    restrictions: Floats,
    frequency: Floats,
    moments: Floats,
    table: Floats,
) -> None:
    """Fill the rows of `cells`, whose halves come before them, from those of their halves."""
    size = len(moments)
    for k, cell in enumerate(cells):
        first, edge, lost = child[cell], longest[cell], 0.0
        moments[:] = 0
        for half in range(2):
            for i in range(size):
                value = table[first + half, i] / 2
                for j in range(size):
                    moments[j] += restrictions[edge, half, i, j] * value
        for half in range(2):
            for i in range(size):
                detail = table[first + half, i]
                for j in range(size):
                    detail -= restrictions[edge, half, i, j] * moments[j]
                lost += detail**2 / 2
        for j in range(table.shape[1]):
            table[cell, j] = moments[j] if j < size else (table[first, j] + table[first + 1, j]) / 2
        table[cell, size] += lost
        table[cell, size + 1] += lost / frequency[k] ** 2
