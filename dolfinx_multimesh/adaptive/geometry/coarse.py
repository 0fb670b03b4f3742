"""The user's mesh as plain arrays, the same on every rank however it is partitioned."""

import copy
from typing import Any

import basix
import dolfinx.mesh
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.chart import Chart
from dolfinx_multimesh.adaptive.forest.forest import Forest, number_entities, volumes
from dolfinx_multimesh.adaptive.geometry.simplices import Simplices
from dolfinx_multimesh.common.arrays import Array, Flags, Floats, Ints, Longs
from dolfinx_multimesh.common.cells import check_untangled, nodes_of
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.common.rows import equal_pairs

# The parts of a cell's map that are below this share of its size are left out.
NEGLIGIBLE = 1e-11


class CoarseMesh:
    """A copy of the whole mesh as simplices, along a space-filling curve. Collective.

    Attributes:
        mesh: The user's mesh.
        simplices: Where each simplex lies in the user's cells, which are in the order of the ranks.
        points: The vertices, of shape (vertices, coordinates). Only a surface has more than dim.
        cells: The vertices of each simplex.
        forest: A forest on it that is never refined.
        cell_facets: The facets of each simplex, numbered as the forest numbers them.
        boundary: Which facets lie on the boundary.
        owned: The indices in `mesh` of the cells that this rank owns.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        kind = _kind(mesh)
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        self.owned = np.arange(mesh.topology.index_map(self.dim).size_local, dtype=np.int32)
        geometry, corners = mesh.geometry, len(basix.geometry(kind))
        nodes, degree = geometry.dofmaps[0][self.owned], geometry.cmaps[0].degree
        names = np.concatenate(self.comm.allgather(_names(mesh, nodes[:, :corners])))
        x = np.concatenate(self.comm.allgather(geometry.x.take(nodes, axis=0)), dtype=float)
        _check_coordinates(x)
        split = Simplices.of(kind, names, x[:, :corners])
        round_off = 4 * np.finfo(geometry.x.dtype).eps * np.abs(x).max()
        x = x[:, :, : 3 if self.dim == 3 or np.abs(x[:, :, 2]).max() > round_off else 2]

        vertices = x[split.parents[:, None], split.corners]
        order = _along_curve(vertices.mean(axis=1))
        self.simplices = split = Simplices(kind, split.parents[order], split.corners[order])
        vertices = vertices.take(order, axis=0)
        chart = _chart(mesh, split, degree, x, vertices, round_off)
        names = _unpinch(names[split.parents[:, None], split.corners], vertices)
        # Vertices are numbered as the cells first meet them.
        first = np.full(names.max() + 1, len(names))
        np.minimum.at(first, names, np.arange(len(names)))
        self.points: Floats = vertices.reshape(-1, x.shape[2])[np.sort(first)]
        self.cells = np.argsort(np.argsort(first)).astype(np.int32)[names].reshape(-1, self.dim + 1)
        self.forest = Forest(self.points, self.cells, chart)
        self.cell_facets = self.forest.cell_facets
        self.boundary: Flags = np.bincount(self.cell_facets.ravel()) == 1

    @property
    def is_surface(self) -> bool:
        """Whether the triangles leave the plane z = 0."""
        return self.points.shape[1] > self.dim

    def plant(self) -> Forest:
        """Return a new forest on this mesh, to be refined."""
        return copy.deepcopy(self.forest)

    def holds(self, tags: dolfinx.mesh.MeshTags) -> bool:
        """Return whether `tags` are on this mesh."""
        # Tags give their topology unwrapped, so new tags give the mesh's in the same form.
        none = self.owned[:0]
        return tags.topology is dolfinx.mesh.meshtags(self.mesh, self.dim, none, none).topology

    def gather(self, values: Array) -> Array:
        """Turn each rank's rows for its owned cells into a row for each simplex. Collective."""
        return np.concatenate(self.comm.allgather(values))[self.simplices.parents]

    def gather_entities(self, dim: int, entities: Ints, values: Array) -> tuple[Ints, Any]:
        """Return the coarse cells or facets within all ranks' ones, with values. Collective."""
        topology = self.mesh.topology
        topology.create_connectivity(self.dim, dim)
        index_map = topology.index_map(dim)
        width = len(basix.topology(self.simplices.kind)[dim])
        local = topology.connectivity(self.dim, dim).array.reshape(-1, width)[self.owned]
        names = self.gather(index_map.local_to_global(local.ravel()).reshape(local.shape))
        if dim < self.dim:
            sides, around = self.simplices.facets, np.full(len(self.boundary), -1)
            around[self.cell_facets] = np.where(sides < 0, -1, np.take_along_axis(names, sides, 1))
            names = around
        with shared_errors(self.comm):
            known = index_map.size_local + index_map.num_ghosts
            if len(entities) and not 0 <= entities.min() <= entities.max() < known:
                kind = "cell" if dim == self.dim else "facet"
                raise ValueError(f"a {kind} index is out of range: is it from another mesh?")
        named = np.concatenate(
            self.comm.allgather(index_map.local_to_global(entities.astype(np.int32)))
        )
        rows = np.full(index_map.size_global + 1, -1)  # The last one is for facets inside a cell.
        rows[named] = np.arange(len(named))
        found = np.flatnonzero(rows[names] >= 0).astype(np.int32)
        return found, np.concatenate(self.comm.allgather(values))[rows[names.ravel()[found]]]


def _kind(mesh: dolfinx.mesh.Mesh) -> basix.CellType:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}")
    names = [kind.name for kind in mesh.topology.entity_types[-1]]
    if names not in (["triangle"], ["tetrahedron"], ["quadrilateral"], ["hexahedron"]):
        raise ValueError(
            f"the mesh has {' and '.join(names)} cells, but must have triangles, quadrilaterals, "
            "tetrahedra or hexahedra, of one kind. read_mesh splits prisms, pyramids and mixed "
            "cells into simplices, and SpectralOperator takes any cells."
        )
    return basix.CellType[names[0]]


def _names(mesh: dolfinx.mesh.Mesh, nodes: Ints) -> Longs:
    """Return numbers for some nodes. Those of hexahedra set their split, so no partition may."""
    if mesh.topology.cell_name() == "hexahedron":
        return np.asarray(mesh.geometry.input_global_indices)[nodes]
    return mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)


def _check_coordinates(x: Floats) -> None:
    if len(x) == 0:
        raise ValueError("the mesh has no cells")
    if not np.isfinite(x).all():
        raise ValueError("the mesh has coordinates that are not finite")


def _chart(
    mesh: Any, split: Simplices, degree: int, x: Floats, vertices: Floats, round_off: float
) -> Chart | None:
    """Check the cells with the geometry nodes x, and return the maps of their simplices."""
    element, affine = mesh.ufl_domain().ufl_coordinate_element().basix_element, split.are_cells
    affine = affine and degree == 1

    def at(points: Floats) -> Floats:
        basis = element.tabulate(0, np.asarray(points, element.dtype))[0, :, :, 0]
        return x[:, :1] + basis @ (x - x[:, :1])

    if not affine:
        check_untangled(split.kind, degree, at(nodes_of(split.kind, degree)).astype(element.dtype))
    extent = np.ptp(vertices.T.copy(), axis=1).max(axis=0)  # NumPy is slow along a short last axis.
    if (flat := volumes(vertices) <= 1e-15 * extent**split.dim).any():
        what = "a cell of zero volume" if affine else "a cell whose corners span zero volume"
        raise ValueError(f"the mesh has {what} at {vertices[flat][0].mean(axis=0)}")
    surface = x.shape[2] > split.dim
    if affine and not surface:
        return None
    degree, nodes = split.restrict(at(split.nodes(degree))[split.parents], degree)
    nodes[:, : split.dim + 1] = vertices
    chart = Chart(split.dim, degree, nodes, degree * round_off + NEGLIGIBLE * extent)
    return chart if surface or chart.bent.any() else None


def _unpinch(cells: Array, vertices: Floats) -> Array:
    """Number the vertices of all cells in one row: alike only where facets connect them.

    Nothing flows through a single point, but a shared unknown would let it.
    """
    dim = cells.shape[1] - 1
    facets = number_entities(cells, dim - 1)[1].ravel()
    first, second = equal_pairs(facets)
    if len(crowded := first[:-1][first[1:] == second[:-1]]):
        cell, side = divmod(crowded[0], dim + 1)
        raise ValueError(
            f"three or more cells share the {'edge' if dim == 2 else 'face'} at "
            f"{np.delete(vertices[cell], side, axis=0).mean(axis=0)}. A mesh that branches is not "
            "supported here, but SpectralOperator takes it."
        )
    # The places `cell * (dim + 1) + vertex` of the vertices on either side of each shared facet.
    local = reference.entities(dim, dim - 1)
    near, far = (
        (side - side % (dim + 1))[:, None] + local.take(side % (dim + 1), axis=0)
        for side in (first, second)
    )
    same = cells.take(near)[:, :, None] == cells.take(far)[:, None]
    links = [np.broadcast_to(x, same.shape)[same] for x in (near[:, :, None], far[:, None])]
    graph = coo_array((np.ones(len(links[0]), bool), tuple(links)), shape=(cells.size, cells.size))
    return connected_components(graph, directed=False)[1]


def _along_curve(points: Floats) -> Longs:
    """Return the order of `points` along a Morton curve."""
    offsets = points - points.min(axis=0)
    # The irrational factor keeps the points of regular grids away from the steps of the rounding.
    steps = (offsets / (offsets.max() or 1) * (2**20 / 2**0.01) + 0.5**0.5).astype(np.int64)
    dim = points.shape[1]
    spread = (np.arange(2**10)[:, None] >> np.arange(10) & 1) @ (1 << dim * np.arange(10))
    key = (spread[steps & 1023] | spread[steps >> 10 & 1023] << 10 * dim) @ (1 << np.arange(dim))
    return np.lexsort((*points.T, key))
