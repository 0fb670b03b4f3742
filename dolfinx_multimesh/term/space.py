"""A Lagrange space on a mesh, with its matrices and its load."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dolfinx_multimesh.common.arrays import Flags, Floats, Ints
from dolfinx_multimesh.data.source import Load
from dolfinx_multimesh.forest import numbering, reference
from dolfinx_multimesh.forest.forest import Forest
from dolfinx_multimesh.forest.union import decode, encode
from dolfinx_multimesh.term import assembly
from dolfinx_multimesh.term.coefficients import CellCoefficients
from dolfinx_multimesh.term.discretisation import Discretisation

Packed = tuple[Flags, Ints, Floats]


@dataclass(frozen=True)
class Nodal:
    """A finite element function, stored compactly.

    Attributes:
        cut: Its mesh.
        dofs: The (cells, n) unknowns of each cell, which all functions on that mesh share.
        x: The values of the unknowns, followed by a zero for the Dirichlet boundary.
    """

    cut: Ints
    dofs: Ints
    x: Floats

    def on_cells(self) -> Floats:
        """Return the (cells, n) nodal values."""
        return assembly.on_cells(self.dofs, self.x)

    def pack(self, forest: Forest) -> Packed:
        """Return the function in a form that another rank can unpack."""
        return encode(forest, self.cut), self.dofs, self.x

    @classmethod
    def unpack(cls, forest: Forest, packed: Packed) -> "Nodal":
        """Return the function that another rank has packed."""
        return cls(decode(forest, packed[0]).cut, *packed[1:])


class Space:
    """The free unknowns of one degree.

    Attributes:
        dofs: The (cells, n) unknowns of each cell, with -1 on the Dirichlet boundary.
        keys: The forest's key of each unknown.
        size: The number of unknowns.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        cut: Ints,
        cells: CellCoefficients,
        load: Load,
        degree: int,
    ) -> None:
        self.cut, self.degree, self.dim = cut, degree, discretisation.forest.dim
        self.dofs, self.keys = numbering.number(
            discretisation.forest, cut, degree, discretisation.operator.dirichlet
        )
        self.size = len(self.keys)
        self.pattern = assembly.Pattern(self.dofs, self.size)
        self._cells, self._load, self._tensors = cells, load, discretisation.tensors[degree]
        self._served = False

    def matrix(self, b: float, c: float) -> Floats:
        """Return the entries of the matrix of b L + c."""
        if self._served:  # From the second term on, it pays to keep L and the mass apart.
            operator, mass = self._parts
            return b * operator + c * mass
        self._served = True
        return self._assemble(b, c)

    @cached_property
    def rhs(self) -> Floats:
        """The load vector."""
        moments = self._load.moments[:, : self.dofs.shape[1]]
        to_modal = reference.nodal_to_modal(self.dim, self.degree)[: moments.shape[1]]
        return self.assemble(np.dot(moments * self._cells.volumes[:, None], to_modal))

    def assemble(self, local: Floats) -> Floats:
        """Add up (cells, n) contributions to a vector."""
        return assembly.vector(self.dofs, self.size, local)

    def function(self, x: Floats) -> Nodal:
        """Return the function with the vector x."""
        return Nodal(self.cut, self.dofs, np.append(x, 0.0))

    def from_cells(self, values: Floats) -> Floats:
        """Return the vector of a continuous function with (cells, n) nodal values."""
        return assembly.from_cells(self.dofs, self.size, values)

    @cached_property
    def _parts(self) -> tuple[Floats, Floats]:
        return self._assemble(1, 0), self._assemble(0, 1)

    def _assemble(self, b: float, c: float) -> Floats:
        weights = b * self._cells.values
        weights[:, :, -1] += c * self._cells.volumes[:, None]
        return self.pattern.assemble(weights.reshape(len(weights), -1), self._tensors)
