"""A mesh with all that its terms share. It lives only while they are worked on."""

from functools import cached_property

from dolfinx_multimesh.common.arrays import Ints
from dolfinx_multimesh.forest import numbering
from dolfinx_multimesh.term import hierarchy
from dolfinx_multimesh.term.coefficients import cell_coefficients, distortion, stiffness
from dolfinx_multimesh.term.discretisation import Discretisation
from dolfinx_multimesh.term.space import Space


class TermMesh:
    """A cut with its data, and with spaces and neighbours that are computed on first use.

    Attributes:
        cells: The coefficients.
        load: The source.
    """

    def __init__(self, discretisation: Discretisation, cut: Ints) -> None:
        self.discretisation, self.cut = discretisation, cut
        self.cells = cell_coefficients(
            discretisation.operator, discretisation.forest, cut, discretisation.top
        )
        self.load = discretisation.source.load(cut)
        self._spaces: dict[int, Space] = {}

    def space(self, degree: int) -> Space:
        """Return the Lagrange space of a degree."""
        if degree not in self._spaces:
            self._spaces[degree] = Space(
                self.discretisation, self.cut, self.cells, self.load, degree
            )
        return self._spaces[degree]

    @cached_property
    def coarser(self) -> list[hierarchy.Interpolation]:
        """The multigrid levels below the linear space, from the finest down."""
        return hierarchy.coarsen(self.discretisation.forest, self.space(1).keys)

    @cached_property
    def stiffness(self) -> float:
        """The largest A / h² of a cell."""
        traces = stiffness(self.cells.means, self.discretisation.forest.dim)
        return float((traces / self.cells.volumes).max())

    @cached_property
    def distortion(self) -> float:
        """The largest distortion of a cell."""
        return float(distortion(self.cells.means, self.discretisation.forest.dim).max())

    @cached_property
    def neighbours(self) -> Ints:
        """The other side of each facet of each cell."""
        return numbering.neighbours(
            self.discretisation.forest, self.cut, self.discretisation.operator.dirichlet
        )
