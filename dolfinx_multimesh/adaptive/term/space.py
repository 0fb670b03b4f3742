"""A Lagrange space on a mesh, with its matrices and its load."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import Any

import numpy as np

from dolfinx_multimesh.adaptive.data.source import Load
from dolfinx_multimesh.adaptive.forest import numbering, reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.forest.union import decode, encode
from dolfinx_multimesh.adaptive.term import assembly, products
from dolfinx_multimesh.adaptive.term.block_matrix import BlockParts
from dolfinx_multimesh.adaptive.term.coefficients import CellCoefficients, Varying
from dolfinx_multimesh.adaptive.term.discretisation import Discretisation
from dolfinx_multimesh.adaptive.term.forms import integrand
from dolfinx_multimesh.adaptive.term.front_tree import FrontTree
from dolfinx_multimesh.adaptive.term.fronts import Fronts
from dolfinx_multimesh.common.arrays import Flags, Floats, Ints, Longs, batches

# Cells in a product with the tensors. Those of a rule exceed the cache, so a pass serves more.
_LEAST_BATCH = {False: 16, True: 128}

Packed = tuple[Flags, Floats]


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
        return self.x.take(self.dofs)

    def pack(self, forest: Forest) -> Packed:
        """Return the function in a form that another rank can unpack."""
        return encode(forest, self.cut), self.x

    @classmethod
    def unpack(cls, forest: Forest, degree: int, dirichlet: Flags, packed: Packed) -> "Nodal":
        """Return the function that another rank has packed. All ranks number a mesh alike."""
        cut = decode(forest, packed[0]).cut
        return cls(cut, numbering.number(forest, cut, degree, dirichlet)[0], packed[1])


def weighted_source(varying: Varying, load: Load, points: Floats) -> Floats:
    """Return ρ |K| times the projection of f, at the `points` of the rule on the varying cells."""
    moments = load.moments[varying.cells]
    return varying.masses * (moments @ reference.orthonormal(load.degree, points).T)


class Space:
    """The free unknowns of Lagrange elements, numbered as the cells first meet them.

    Attributes:
        dofs: The (cells, n) unknowns of each cell, with -1 on the Dirichlet boundary.
        size: Their number.
        keys: The forest's key of each unknown.
    """

    def __init__(
        self,
        discretisation: Discretisation,
        cut: Ints,
        cells: CellCoefficients,
        load: Load,
        degree: int,
        joins: Callable[[], Longs],
    ) -> None:
        forest, dirichlet = discretisation.forest, discretisation.operator.dirichlet
        self.dofs, self.keys = numbering.number(forest, cut, degree, dirichlet)
        self.dim, self.degree, self.size = forest.dim, degree, len(self.keys)
        self.cut, self._cells, self._load, self._joins = cut, cells, load, joins
        self._tensors, self._served = discretisation.tensors[degree], False
        self._block_parts: BlockParts | None = None
        self._fronts: dict[Any, Fronts] = {}
        self._exactness = discretisation.exactness
        self._integrand = integrand(forest.dim, degree, self._exactness)

    def assemble(self, local: Floats) -> Floats:
        """Add up (cells, n) contributions to a vector."""
        assembly.add_to(out := np.zeros(self.size + 1), self.dofs, local)
        return out[:-1]

    def cell_matrices(self, cells: Longs | None = None) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield the (cells, n, n) matrices of L and of the mass, a few of the `cells` at a time."""
        width, varying = self.dofs.shape[1], self._cells.varying
        cells = np.arange(len(self.cut)) if cells is None else cells
        for part in batches(len(cells), width**2, _LEAST_BATCH[varying is not None]):
            some = cells[part]
            operator = self._cells.means[some] @ self._tensors
            mass = self._cells.volumes[some, None] * self._tensors[-1]
            if varying is not None:
                rows = np.searchsorted(varying.cells, some).clip(max=len(varying.cells) - 1)
                rows = rows[found := varying.cells[rows] == some]
                given = varying.values[rows], varying.masses[rows]
                operator[found], mass[found] = self._integrand.matrices(*given)
            shape = -1, width, width
            yield part, operator.reshape(shape), mass.reshape(shape)

    def times(self, b: float, c: float, w: Floats) -> Floats:
        """Return the load (b L + c) w, for (cells, n) values of this degree or a lower one."""
        return self.assemble(self.on_each_cell(b, c, w))

    def on_each_cell(self, b: float, c: float, w: Floats, *, reacting: bool = True) -> Floats:
        """Return the same on each cell, for each basis function. L may be its diffusion alone."""
        dim, cells, out = self.dim, self._cells, np.empty(self.dofs.shape)
        degree = next(p for p in range(1, self.degree + 1) if comb(p + dim, dim) == w.shape[1])
        if cells.varying is None or len(cells.varying.cells) < len(w):
            weights = b * cells.means
            weights[:, -1] = reacting * weights[:, -1] + c * cells.volumes
            products.multiply(dim, self.degree, degree, weights, w, out)
        if (varying := cells.varying) is not None:
            trial = integrand(dim, degree, self._exactness)
            for part in batches(len(varying.cells), varying.values[0].size):
                some, channels = varying.cells[part], varying.values[part]
                reaction = b * reacting * channels[:, :, -1] + c * varying.masses[part]
                out[some] = self._integrand.load(b, channels, reaction, trial, w[some])
        return out

    def energies(self, w: Floats) -> Floats:
        """Return (A∇w, ∇w) on each cell, given (cells, n) values."""
        if self._cells.varying is None:
            return np.abs(products.energies(self.dim, self.degree, self._cells.means, w))
        return np.abs(np.vecdot(self.on_each_cell(1, 0, w, reacting=False), w))

    def matrix(self, b: float, c: float) -> Floats:
        """Return the entries of the matrix of b L + c."""
        if self._served:  # From the second term on, it pays to keep L and the mass apart.
            return np.array([b, c]) @ self._parts
        self._served = True
        return self._assemble(b, c)

    def block_parts(self, dtype: Any) -> BlockParts:
        """Return L and the mass in blocks, in the precision of the first call."""
        if self._block_parts is None:
            matrices = self.cell_matrices()
            self._block_parts = BlockParts(self.dofs, self.size, matrices, self._sizes(), dtype)
        return self._block_parts

    def fronts(self, dtype: Any) -> Fronts:
        """Return L and the mass, ready for a factorisation in some precision."""
        if dtype not in self._fronts:
            self._fronts[dtype] = Fronts(self.tree, self.cell_matrices(), self._sizes(), dtype)
        return self._fronts[dtype]

    @cached_property
    def tree(self) -> FrontTree:
        """The order of a factorisation."""
        return FrontTree(self._joins(), self.dofs, self.size)

    @cached_property
    def pattern(self) -> assembly.Pattern:
        """The pattern of the matrices for PETSc."""
        return assembly.Pattern(self.dofs, self.size)

    @cached_property
    def rhs(self) -> Floats:
        """The load vector."""
        moments = self._load.moments[:, : self.dofs.shape[1]]
        to_modal = reference.nodal_to_modal(self.dim, self.degree)[: moments.shape[1]]
        local = np.dot(moments * self._cells.volumes[:, None], to_modal)
        if (varying := self._cells.varying) is not None:
            rule = self._integrand
            local[varying.cells] = (
                weighted_source(varying, self._load, rule.points) * rule.weights
            ) @ rule.values
        return self.assemble(local)

    def function(self, x: Floats) -> Nodal:
        """Return the function with the vector x."""
        return Nodal(self.cut, self.dofs, np.append(x, 0.0))

    def from_cells(self, values: Floats) -> Floats:
        """Return the vector of a continuous function with (cells, n) nodal values."""
        out = np.empty(self.size + 1)
        out[self.dofs] = values
        return out[:-1]

    @cached_property
    def _parts(self) -> Floats:
        parts = np.empty((2, len(self.pattern.columns)))
        parts[0] = self._assemble(1, 0)
        parts[1] = self._assemble(0, 1)
        return parts

    def _sizes(self) -> Floats:
        """Return about the largest entries of L and of the mass."""
        return np.array([np.abs(self._cells.means).max(), self._cells.volumes.max()])

    def _assemble(self, b: float, c: float) -> Floats:
        if self._cells.varying is None:
            weights = b * self._cells.means
            weights[:, -1] += c * self._cells.volumes
            return self.pattern.add_up(weights, self._tensors)
        matrices = np.concatenate([b * x + c * mass for _, x, mass in self.cell_matrices()])
        return self.pattern.add_up(matrices.reshape(len(matrices), -1))
