"""The user's cells as simplices, and polynomials on those cells as polynomials on the simplices.

A quadrilateral or a hexahedron is split in its reference cell. What has the degree q in each of its
variables then has the degree dim · q on each simplex.
"""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.common import cells
from dolfinx_multimesh.common.arrays import Array, Floats, Longs

# A quadrilateral takes its second diagonal if that makes the smaller triangle this much larger.
_BETTER = 1.1


@dataclass(frozen=True)
class Simplices:
    """Simplices within cells of one kind.

    Attributes:
        kind: That kind.
        parents: The cell of each.
        corners: Its (simplices, dim + 1) vertices among those of the cell.
    """

    kind: basix.CellType
    parents: Longs
    corners: Longs

    @classmethod
    def of(cls, kind: basix.CellType, names: Array, x: Floats) -> "Simplices":
        """Split cells whose vertices have these global `names` and (cells, n, 3) positions."""
        if kind == basix.CellType.quadrilateral:
            # Either diagonal conforms. At a flat corner, one would cut off a triangle of no area.
            at = np.linalg.norm(np.cross(x[:, [1, 3, 0, 2]] - x, x[:, [2, 0, 3, 1]] - x), axis=2)
            second = at[:, [0, 3]].min(axis=1) > _BETTER * at[:, [1, 2]].min(axis=1)
            names = np.arange(4) ^ second[:, None]
        parents, corners = cells.split(kind, names)
        vertices = basix.geometry(kind)[corners]
        if vertices.shape[1] < names.shape[1]:  # They keep the cell's orientation.
            mirrored = np.linalg.det(vertices[:, 1:] - vertices[:, :1]) < 0
            corners[mirrored, :2] = corners[mirrored, 1::-1]
        return cls(kind, parents, corners)

    @property
    def dim(self) -> int:
        """Their dimension."""
        return self.corners.shape[1] - 1

    @property
    def are_cells(self) -> bool:
        """Whether the cells are simplices themselves."""
        return self.kind == reference.CELL_TYPES[self.dim]

    @cached_property
    def facets(self) -> Longs:
        """For each facet of each, the facet of its cell that it lies in, or -1."""
        within = (1 << np.array(basix.topology(self.kind)[-2])).sum(axis=1)
        masks = (1 << self.corners).sum(axis=1, keepdims=True) - (1 << self.corners)
        found = np.full(masks.shape, -1)
        for facet, mask in enumerate(within):
            found[masks & mask == masks] = facet
        return found

    def nodes(self, degree: int) -> Floats:
        """Return the (k, dim) points of the cell whose values `restrict` takes."""
        return np.asarray(self._element(degree).points)

    def basis(self, degree: int, points: Floats) -> Floats:
        """Return the (points, k) basis of those nodes."""
        return np.asarray(self._element(degree).tabulate(0, points))[0, :, :, 0]

    def restrict(self, values: Floats, degree: int) -> tuple[int, Floats]:
        """Return a degree and (simplices, n, ...) nodal values, from those at the `nodes`."""
        if self.are_cells or degree == 0:
            return degree, values
        nodes = reference.nodes(self.dim, self.dim * degree)
        out = np.empty((len(values), len(nodes), *values.shape[2:]))
        patterns, rows = np.unique(self.corners, axis=0, return_inverse=True)
        for k, pattern in enumerate(patterns):
            points = reference.barycentric(nodes) @ basix.geometry(self.kind)[pattern]
            basis, given = self.basis(degree, points), values[rows == k]
            # Only differences are mixed, so that constants and vertices keep all their digits.
            out[rows == k] = given[:, :1] + np.einsum(
                "nk,ck...->cn...", basis, given - given[:, :1]
            )
            out[rows == k, : self.dim + 1] = given[:, pattern]
        return self.dim * degree, out

    def _element(self, degree: int) -> basix.finite_element.FiniteElement:
        variant = basix.LagrangeVariant.gll_warped
        return basix.create_element(
            basix.ElementFamily.P, self.kind, degree, variant, discontinuous=degree == 0
        )
