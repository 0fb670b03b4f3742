"""The geometry of one rank's cells, of any kind and degree, flat or on a surface."""

from collections.abc import Iterable, Iterator
from itertools import combinations

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.cpp.mesh import cell_num_vertices
from dolfinx.mesh import Mesh

from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.spectral.fields.formulas import eliminated
from dolfinx_multimesh.spectral.ghosts import facet_sides, summed


class Cells:
    """The owned cells of a mesh.

    Attributes:
        x: The coordinates of the nodes, of shape (nodes, geometric dimension).
        nodes: The nodes of each cell.
        vertices: Those of them that are its vertices.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm, self._dim = mesh, mesh.comm, mesh.topology.dim
        cmap = mesh.geometry.cmaps[0]
        self._element = basix.create_element(
            basix.ElementFamily.P,
            mesh.basix_cell(),
            cmap.degree,
            basix.LagrangeVariant(cmap.variant),
        )
        self._corners = np.asarray(basix.geometry(mesh.basix_cell()))
        self.x = np.asarray(mesh.geometry.x[:, : mesh.geometry.dim], float)
        self.nodes = mesh.geometry.dofmaps[0][: mesh.topology.index_map(self._dim).size_local]
        self.vertices = self.nodes[:, : len(self._corners)]

    def box(self, x: Floats) -> tuple[Floats, Floats]:
        """Return the lowest and highest corners of the box around all ranks' points. Collective."""
        ends = x.min(axis=0, initial=np.inf), -x.max(axis=0, initial=-np.inf)
        low, negated = np.min(self.comm.allgather(ends), axis=0)
        return low, -negated

    def boundary(self) -> Iterator[Ints]:
        """Yield the vertices of the facets on the boundary, shape by shape. Collective."""
        # DOLFINx's own search does not take the two shapes of a prism's facets.
        local = basix.topology(self.mesh.basix_cell())[self._dim - 1]
        for shape, kind in enumerate(self.mesh.topology.entity_types[self._dim - 1]):
            corners = np.array([f for f in local if len(f) == cell_num_vertices(kind)])
            facets, sides = facet_sides(self.mesh, shape)
            cell, facet = np.divmod(np.flatnonzero(sides[facets] == 1), len(corners))
            yield self.vertices[cell[:, None], corners[facet]]

    def diameters(self, tensors: Floats) -> Floats:
        """Return each cell's longest distance between vertices, as sqrt(xᵀ T⁻¹ x).

        The tensors T have the shape (g, g), or (cells, g, g).
        """
        squares = np.zeros(len(self.nodes))
        for a, b in combinations(self.vertices.T, 2):
            gaps = self.x.take(a, axis=0) - self.x.take(b, axis=0)
            np.maximum(squares, eliminated(tensors, gaps)[1], out=squares)
        return np.sqrt(squares)

    def basis(self, points: Floats, derivatives: int) -> Floats:
        """Return the basis of the cells' maps at reference points, as (derivative, point, node)."""
        return np.asarray(self._element.tabulate(derivatives, points))[..., 0]

    def mapped(self, cells: Ints, points: Floats) -> Floats:
        """Return the images of reference points, of shape (cells, points, g)."""
        return self.basis(points, 0)[0] @ self.x.take(self.nodes[cells], axis=0)

    def densities(self, cells: Ints, points: Floats, stretch: Floats) -> Floats:
        """Return the measure over the reference cell's, for x @ stretch, as (cells, points)."""
        affine = self.nodes.shape[1] == self._dim + 1
        slopes = self.basis(points[:1] if affine else points, 1)[1:]
        x = self.x.take(self.nodes[cells], axis=0)
        tangents = np.einsum("tqn,cng,gh->cqth", slopes, x - x[:, :1], stretch, optimize=True)
        if self._dim == self.x.shape[1]:
            return np.abs(np.linalg.det(tangents))
        return np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3)))


def oriented(space: fem.FunctionSpace, cells: Ints, local: Floats) -> Floats:
    """Turn values of the reference basis, of shape (cells, unknowns), into those of the space's.

    It needs the mesh's entity permutations, which `WhiteNoise` has created if they matter.
    """
    flat = local.ravel()
    if space.element.needs_dof_transformations:
        space.element.T_apply(flat, space.mesh.topology.get_cell_permutation_info()[cells], 1)
    return flat.reshape(local.shape)


def assemble(space: fem.FunctionSpace, parts: Iterable[tuple[Ints, Floats]]) -> Floats:
    """Return the owned entries of a load. Collective.

    Args:
        space: A scalar space.
        parts: Some cells, and their loads in the reference basis, of shape (cells, unknowns).
    """
    load = la.vector(space.dofmap.index_map, dtype=np.float64)
    for cells, local in parts:
        np.add.at(
            load.array, space.dofmap.list[cells].ravel(), oriented(space, cells, local).ravel()
        )
    return summed(load)
