"""A mesh with all that its terms share. It lives only while they are worked on."""

from functools import cached_property

import numpy as np

from dolfinx_multimesh.forest import numbering
from dolfinx_multimesh.forest.reference import Floats, Ints
from dolfinx_multimesh.term import hierarchy, local_kernels
from dolfinx_multimesh.term.coefficients import cell_coefficients, distortion, stiffness
from dolfinx_multimesh.term.discretisation import Discretisation
from dolfinx_multimesh.term.space import Space


class TermMesh:
    """A cut with its data, and with spaces and neighbours that are computed on first use.

    Attributes:
        cells: The coefficients.
        load: The source.
    """

    def __init__(self, setting: Discretisation, cut: Ints) -> None:
        self.setting, self.cut = setting, cut
        self.cells = cell_coefficients(setting.operator, setting.forest, cut, setting.top)
        self.load = setting.source.load(cut)
        self._spaces: dict[int, Space] = {}

    def space(self, degree: int) -> Space:
        """Return the Lagrange space of a degree."""
        if degree not in self._spaces:
            self._spaces[degree] = Space(self.setting, self.cut, self.cells, self.load, degree)
        return self._spaces[degree]

    @cached_property
    def coarser(self) -> list[hierarchy.Interpolation]:
        """The multigrid levels below the linear space, from the finest down."""
        return hierarchy.coarsen(self.setting.forest, self.space(1).keys)

    @cached_property
    def stiffness(self) -> float:
        """The largest A / h² of a cell."""
        traces = stiffness(self.cells.means, self.setting.forest.dim)
        return float((traces / self.cells.volumes).max())

    @cached_property
    def distortion(self) -> float:
        """The largest distortion of a cell."""
        return float(distortion(self.cells.means, self.setting.forest.dim).max())

    @cached_property
    def neighbours(self) -> Ints:
        """The other side of each facet of each cell."""
        return numbering.neighbours(self.setting.forest, self.cut, self.setting.operator.dirichlet)

    @cached_property
    def facing(self) -> Ints:
        """For each facet node of each cell, the same node on the other side."""
        tables = self.setting.tables
        if tables.facet_orders.shape[2] == 1:
            return self.neighbours
        vertices = self.setting.forest.tables.cell_vertices.take(self.cut, axis=0)
        return local_kernels.facing_nodes(
            tables.facet_vertices, tables.facet_orders, vertices, self.neighbours
        )

    @cached_property
    def shares(self) -> Floats:
        """The weight of each side in the mean flux. The weaker material's flux is more accurate."""
        mine = self.cells.strength
        if mine.min() == mine.max():
            return np.full(self.neighbours.shape, 0.5)
        theirs = mine.take(self.neighbours // self.neighbours.shape[1])
        return theirs / (mine[:, None] + theirs)
