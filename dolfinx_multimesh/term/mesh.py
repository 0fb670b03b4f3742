"""A mesh with all that its terms share. It lives only while they are worked on."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_multimesh.data.operator import Operator
from dolfinx_multimesh.data.source import Load, Source
from dolfinx_multimesh.forest import numbering, reference
from dolfinx_multimesh.forest.forest import Forest
from dolfinx_multimesh.forest.reference import Floats, Ints
from dolfinx_multimesh.term import assembly, hierarchy, local_kernels
from dolfinx_multimesh.term.coefficients import cell_coefficients
from dolfinx_multimesh.term.enrichment import polynomial_degree
from dolfinx_multimesh.term.forms import ReferenceTensors
from dolfinx_multimesh.term.ksp import PetscOptions
from dolfinx_multimesh.term.local_tables import local_tables


@dataclass(frozen=True)
class Discretisation:
    """What all meshes of one solve have in common."""

    forest: Forest
    operator: Operator
    source: Source
    degree: int
    enrichment: str
    corrected: bool
    tensors: ReferenceTensors
    petsc: PetscOptions


class TermMesh:
    """A cut with its unknowns, matrices and load, each computed on first use.

    Attributes:
        dofs: The (cells, n) unknowns of each cell, with -1 on the Dirichlet boundary.
        size: The number of unknowns.
    """

    def __init__(self, setting: Discretisation, cut: Ints) -> None:
        self.setting, self.cut = setting, cut
        forest, operator = setting.forest, setting.operator
        varying = operator.materials is None
        self.tables = local_tables(
            forest.dim, setting.degree, setting.enrichment, varying, setting.corrected
        )
        self.dofs, keys = numbering.number(forest, cut, setting.degree, operator.dirichlet)
        self.size = len(keys)
        self.cells = cell_coefficients(operator, forest, cut, polynomial_degree(setting.degree))
        self.load: Load = setting.source.load(cut)
        self.neighbours = numbering.neighbours(forest, cut, operator.dirichlet)
        self._levels: list[hierarchy.Interpolation] = []
        self._coarser = hierarchy.interpolations(
            forest, cut, setting.degree, self.dofs, self.size, operator.dirichlet
        )

    @cached_property
    def matrices(self) -> assembly.Matrices:
        """The matrix of L and the mass matrix."""
        return assembly.matrices(self.dofs, self.size, self.setting.tensors, self.cells)

    @cached_property
    def rhs(self) -> Floats:
        """The load vector."""
        moments = self.load.moments[:, : self.dofs.shape[1]]
        local = (moments * self.cells.volumes[:, None]) @ self.nodal_moments[: moments.shape[1]]
        return assembly.vector(self.dofs, self.size, local)

    @property
    def nodal_moments(self) -> Floats:
        """The map from nodal values to orthonormal polynomials of the term's degree."""
        return reference.nodal_to_modal(self.setting.forest.dim, self.setting.degree)

    @cached_property
    def facing(self) -> Ints:
        """For each facet node of each cell, the same node on the other side."""
        if self.tables.facet_orders.shape[2] == 1:
            return self.neighbours
        vertices = self.setting.forest.tables.cell_vertices.take(self.cut, axis=0)
        return local_kernels.facing_nodes(self.tables, vertices, self.neighbours)

    @cached_property
    def shares(self) -> Floats:
        """The weight of each side in the mean flux. The weaker material's flux is more accurate."""
        mine = self.cells.strength
        if mine.min() == mine.max():
            return np.full(self.neighbours.shape, 0.5)
        theirs = mine.take(self.neighbours // self.neighbours.shape[1])
        return theirs / (mine[:, None] + theirs)

    def levels(self) -> Iterator[hierarchy.Interpolation]:
        """Yield the multigrid levels, from the finest down."""
        yield from self._levels
        for level in self._coarser:
            self._levels.append(level)
            yield level
