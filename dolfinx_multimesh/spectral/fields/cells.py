"""The geometry of one rank's cells, of any kind and degree, flat or on a surface."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import combinations

import basix
import numpy as np
from dolfinx import fem, la
from dolfinx.cpp.mesh import cell_num_vertices
from dolfinx.geometry import compute_distance_gjk
from dolfinx.mesh import Mesh
from mpi4py import MPI

from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.spectral.ghosts import facet_sides, summed

# A point may lie this share of a cell's size outside it. Points of a curved surface lie further
# from the cells that stand for it.
_SLACK, _SLACK_ON_SURFACES = 1e-6, 0.2
_INSIDE = 1e-12


class Cells:
    """The owned cells of a mesh.

    Attributes:
        x: The coordinates of the nodes, of shape (nodes, geometric dimension).
        nodes: The nodes of each cell.
        vertices: Those of them that are its vertices.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self.comm, self._dim = mesh, mesh.comm, mesh.topology.dim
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
        local = basix.topology(self._mesh.basix_cell())[self._dim - 1]
        for shape, kind in enumerate(self._mesh.topology.entity_types[self._dim - 1]):
            corners = np.array([f for f in local if len(f) == cell_num_vertices(kind)])
            facets, sides = facet_sides(self._mesh, shape)
            cell, facet = np.divmod(np.flatnonzero(sides[facets] == 1), len(corners))
            yield self.vertices[cell[:, None], corners[facet]]

    def diameters(self, stretch: Floats) -> Floats:
        """Return each cell's longest distance between vertices, for the points x @ stretch."""
        x, squares = self.x @ stretch, np.zeros(len(self.nodes))
        for a, b in combinations(self.vertices.T, 2):
            gaps = x.take(a, axis=0) - x.take(b, axis=0)
            np.maximum(squares, np.einsum("cg,cg->c", gaps, gaps), out=squares)
        return np.sqrt(squares)

    def densities(self, cells: Ints, points: Floats, stretch: Floats) -> Floats:
        """Return the measure over the reference cell's, for x @ stretch, as (cells, points)."""
        affine = self.nodes.shape[1] == self._dim + 1
        slopes = np.asarray(self._element.tabulate(1, points[:1] if affine else points))[
            1:, :, :, 0
        ]
        x = self.x.take(self.nodes[cells], axis=0)
        tangents = np.einsum("tqn,cng,gh->cqth", slopes, x - x[:, :1], stretch, optimize=True)
        if self._dim == self.x.shape[1]:
            return np.abs(np.linalg.det(tangents))
        return np.sqrt(np.linalg.det(tangents @ tangents.swapaxes(2, 3)))

    def point_load(self, space: fem.FunctionSpace, point: Floats) -> Floats:
        """Return the values at a point of the owned basis functions. Collective."""
        with shared_errors(comm := self.comm):
            gap, cell, reference = self._nearest(point)
        gap, rank = comm.allreduce((gap, comm.rank), MPI.MINLOC)
        if gap > (_SLACK if self._dim == len(point) else _SLACK_ON_SURFACES):
            raise ValueError(f"the point {point.tolist()} is outside the mesh")
        values = np.array(space.element.basix_element.tabulate(0, reference)).reshape(1, -1)
        return assemble(space, [(np.array([cell]), values)] if rank == comm.rank else [])

    def _nearest(self, point: Floats) -> tuple[float, int, Floats]:
        """Return the least distance over a cell's size, that cell, and the reference point."""
        best, cmap = (np.inf, -1, self._corners[:1]), self._mesh.geometry.cmaps[0]
        sizes = self.diameters(np.eye(len(point)))
        distances = np.linalg.norm(self.x - point, axis=1)[self.vertices]
        near = np.flatnonzero(distances.max(axis=1) < 1.5 * sizes)
        for cell in near[distances[near].min(axis=1).argsort()]:
            nodes = (self.x[self.nodes[cell]] - point) / sizes[cell]
            # Newton's method may fail for a curved cell that does not hold the point.
            with suppress(RuntimeError):
                reference = cmap.pull_back(np.zeros((1, len(point))), nodes, tol=1e-9)
                pair = (np.pad(x, [(0, 0), (0, 3 - self._dim)]) for x in (self._corners, reference))
                reference = reference + compute_distance_gjk(*pair)[: self._dim]
                gap = float(np.linalg.norm(cmap.push_forward(reference, nodes)))
                if gap < best[0]:
                    best = gap, int(cell), reference
            if best[0] < _INSIDE:
                break
        return best


def assemble(space: fem.FunctionSpace, parts: Iterable[tuple[Ints, Floats]]) -> Floats:
    """Return the owned entries of a load. Collective.

    Args:
        space: A scalar space.
        parts: Some cells, and their loads in the reference basis, of shape (cells, unknowns).
    """
    load, topology = la.vector(space.dofmap.index_map, dtype=np.float64), space.mesh.topology
    if transformed := space.element.needs_dof_transformations:
        topology.create_entity_permutations()
    for cells, local in parts:
        flat = local.ravel()
        if transformed:
            space.element.T_apply(flat, topology.get_cell_permutation_info()[cells], 1)
        np.add.at(load.array, space.dofmap.list[cells].ravel(), flat)
    return summed(load)
