"""A mesh with all that its terms share. It lives only while they are worked on."""

from functools import cached_property

from dolfinx_multimesh.adaptive.forest import numbering
from dolfinx_multimesh.adaptive.term import hierarchy
from dolfinx_multimesh.adaptive.term.aggregation import aggregate
from dolfinx_multimesh.adaptive.term.coefficients import cell_coefficients, distortion, stiffness
from dolfinx_multimesh.adaptive.term.discretisation import Discretisation
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.arrays import Ints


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

    def space(self, degree: int) -> Space:
        """Return the Lagrange space of a degree."""
        if degree not in self._spaces:
            self._spaces[degree] = Space(
                self.discretisation, self.cut, self.cells, self.load, degree
            )
        return self._spaces[degree]

    def from_linear(self, degree: int) -> hierarchy.Interpolation:
        """Return the interpolation from the linear space into that of a degree."""
        if degree not in self._raisings:
            self._raisings[degree] = hierarchy.from_linear(self.space(degree), self.space(1))
        return self._raisings[degree]

    @cached_property
    def coarser(self) -> list[hierarchy.Interpolation]:
        """The multigrid levels below the linear space, from the finest down."""
        it, linear = self.discretisation, self.space(1)
        levels = hierarchy.coarsen(it.forest, linear.keys)
        left = levels[-1].coarse if levels else linear.size
        # The user's options are to reach the algebraic multigrid, so then each KSP has its own.
        shared = (it.hp or it.model.fine) and not it.model.petsc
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
        """The largest distortion of a cell. With layers, of one of the user's cells.

        A layer is about as thick as it is far from the Dirichlet boundary. By Hardy's inequality,
        no function then has little energy beside its nodal values, so smoothers work there.
        """
        forest = self.discretisation.forest
        cells = self.cells if forest.layers is None else self.discretisation.coarse
        return float(distortion(cells.means, forest.dim).max())

    @cached_property
    def neighbours(self) -> Ints:
        """The other side of each facet of each cell."""
        return numbering.neighbours(
            self.discretisation.forest, self.cut, self.discretisation.operator.dirichlet
        )
