"""A mesh with all that its terms share. It lives only while they are worked on."""

from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from dolfinx_multimesh.adaptive.forest import numbering
from dolfinx_multimesh.adaptive.term import hierarchy
from dolfinx_multimesh.adaptive.term.aggregation import aggregate
from dolfinx_multimesh.adaptive.term.block_matrix import aligned_zeros
from dolfinx_multimesh.adaptive.term.coefficients import cell_coefficients, distortion, stiffness
from dolfinx_multimesh.adaptive.term.discretisation import Discretisation
from dolfinx_multimesh.adaptive.term.front_tree import joins
from dolfinx_multimesh.adaptive.term.patches import Subspace, find_patch
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.adaptive.term.traces import Interfaces
from dolfinx_multimesh.common.arrays import Array, Floats, Ints

# Single precision may change a solution by this share, which is a fifth of what the gain allows.
_FALSE_ENERGY = 0.01
# Its numbers reach down to 1e-38. This leaves room for a residual to fall.
_RANGE = 1e-20
# On a mesh of so many vertices the terms cost much even if it is never refined.
_FINE = 30_000


class TermMesh:
    """A cut with its data, and with spaces and neighbours that are computed on first use.

    Attributes:
        cells: The coefficients.
        load: The source.
    """

    def __init__(self, discretisation: Discretisation, cut: Ints) -> None:
        self.discretisation, self.cut = discretisation, cut
        self.cells = cell_coefficients(
            discretisation.operator, discretisation.forest, cut, discretisation.exactness
        )
        self.load = discretisation.source.load(cut, discretisation.top)
        self._raisings: dict[int, hierarchy.Interpolation] = {}
        self._spaces: dict[int, Space] = {}
        self._patches: dict[int, tuple[Subspace | None, float]] = {}
        self._room: Array = np.zeros(0)
        self._joins = cache(partial(joins, discretisation.forest, cut))

    def space(self, degree: int) -> Space:
        """Return the Lagrange space of a degree."""
        if degree not in self._spaces:
            self._spaces[degree] = Space(
                self.discretisation, self.cut, self.cells, self.load, degree, self._joins
            )
        return self._spaces[degree]

    def from_linear(self, degree: int) -> hierarchy.Interpolation:
        """Return the interpolation from the linear space into that of a degree."""
        if degree not in self._raisings:
            self._raisings[degree] = hierarchy.from_linear(self.space(degree), self.space(1))
        return self._raisings[degree]

    def patch(self, degree: int, entries: int) -> tuple[Subspace | None, float]:
        """Return the unknowns of the badly shaped cells, and the distortion of the others."""
        if degree not in self._patches:
            forest = self.discretisation.forest
            self._patches[degree] = find_patch(
                forest, self.space(degree), self._distortions, entries
            )
        return self._patches[degree]

    def room(self, length: int) -> Array:
        """Lend the memory for one term's matrix. New memory would take as long as filling it."""
        if len(self._room) < length:
            self._room = aligned_zeros(length, self.precision)
        return self._room[:length]

    @cached_property
    def interfaces(self) -> Interfaces:
        """The thin cells at interfaces."""
        return Interfaces(self.discretisation, self.cut, self.cells)

    @cached_property
    def precision(self) -> Any:
        """The type of number that is enough for the matrices of an iteration.

        Rounding their entries gives a function some false energy. Beside its true energy, that
        grows with the mean stiffness for a smooth one, and with the shapes and the contrast for
        others.
        """
        it, strength, volumes = self.discretisation, self.cells.strength, self.cells.volumes
        cells, forest = self.cells if it.forest.layers is None else it.coarse, it.forest
        smooth = stiffness(cells.means, forest.dim).sum() / volumes.sum() / it.operator.lambda_min
        finer = (len(self.cut) / len(forest.roots)) ** (2 / forest.dim) if forest.layers else 1
        rough = self.distortion ** (forest.dim - 1) * strength.max() / strength.min()
        error = (
            np.finfo(np.float32).eps
            * it.top**2
            * max(smooth * finer, rough)
            * self.interfaces.aspect
        )
        in_range = volumes.min() > _RANGE * volumes.max()
        return np.float32 if error < _FALSE_ENERGY and in_range else np.float64

    @cached_property
    def coarser(self) -> list[hierarchy.Interpolation]:
        """The multigrid levels below the linear space, from the finest down."""
        it, linear = self.discretisation, self.space(1)
        levels = hierarchy.coarsen(it.forest, linear.keys)
        left = levels[-1].coarse if levels else linear.size
        # The user's options are to reach the algebraic multigrid, so then each KSP has its own.
        shared = (it.hp or len(it.model.coarse.points) > _FINE) and not it.model.petsc
        if shared and left > hierarchy.MOST_FACTORISED[linear.dim]:
            levels += aggregate(linear, levels)
        return levels

    @cached_property
    def stiffness(self) -> float:
        """The largest A / h² of a cell."""
        traces = stiffness(self.cells.means, self.discretisation.forest.dim)
        return float((traces / self.cells.volumes).max())

    @cached_property
    def largest_eigenvalue(self) -> float:
        """About the largest eigenvalue of L in the richest space, by the inverse inequality."""
        reaction = (self.cells.means[:, -1] / self.cells.volumes).max()
        return self.discretisation.top**4 * self.stiffness + float(reaction)

    @cached_property
    def distortion(self) -> float:
        """The largest distortion of a cell."""
        return float(self._distortions.max())

    @cached_property
    def _distortions(self) -> Floats:
        """Each cell's distortion. With layers, that of the user's cell that it lies in.

        A layer is about as thick as it is far from the Dirichlet boundary. By Hardy's inequality,
        no function then has little energy beside its nodal values, so smoothers work there.
        """
        it, forest = self.discretisation, self.discretisation.forest
        if forest.layers is None:
            return distortion(self.cells.means, forest.dim)
        return distortion(it.coarse.means, forest.dim)[forest.origins(self.cut)]

    @cached_property
    def neighbours(self) -> Ints:
        """The other side of each facet of each cell."""
        return numbering.neighbours(
            self.discretisation.forest, self.cut, self.discretisation.operator.dirichlet
        )
