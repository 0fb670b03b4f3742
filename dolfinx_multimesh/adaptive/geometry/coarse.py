"""The user's mesh as plain arrays, the same on every rank however it is partitioned."""

import copy
from typing import Any

import dolfinx.mesh
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import Forest, number_entities, volumes
from dolfinx_multimesh.common.arrays import Array, Flags, Floats, Ints, Longs
from dolfinx_multimesh.common.mpi import shared_errors


class CoarseMesh:
    """A copy of the whole mesh, with its cells along a space-filling curve. Collective.

    Attributes:
        mesh: The user's mesh.
        points: The vertices, of shape (vertices, dim).
        cells: The vertices of each cell, in DOLFINx's local order.
        forest: A forest on it that is never refined.
        cell_facets: The facets of each cell, numbered as the forest numbers them.
        boundary: Which facets lie on the boundary.
        owned: The indices in `mesh` of the cells that this rank owns.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh) -> None:
        _check_kind(mesh)
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        self.owned = np.arange(mesh.topology.index_map(self.dim).size_local, dtype=np.int32)
        nodes = mesh.geometry.dofmaps[0][self.owned]
        names = mesh.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
        names = np.concatenate(self.comm.allgather(names))
        x = mesh.geometry.x[:, : self.dim].take(nodes, axis=0)
        x = np.concatenate(self.comm.allgather(x), dtype=float)
        _check_cells(x)

        self._order = _along_curve(x.mean(axis=1))
        names = _unpinch(names.take(self._order, axis=0))
        # Vertices are numbered as the cells first meet them.
        first = np.full(names.max() + 1, len(names))
        np.minimum.at(first, names, np.arange(len(names)))
        self.points: Floats = x.take(self._order, axis=0).reshape(-1, self.dim)[np.sort(first)]
        self.cells = np.argsort(np.argsort(first)).astype(np.int32)[names].reshape(-1, self.dim + 1)
        self.forest = Forest(self.points, self.cells)
        self.cell_facets = self.forest.cell_facets
        self.boundary: Flags = np.bincount(self.cell_facets.ravel()) == 1

    def plant(self) -> Forest:
        """Return a new forest on this mesh, to be refined."""
        return copy.deepcopy(self.forest)

    def holds(self, tags: dolfinx.mesh.MeshTags) -> bool:
        """Return whether `tags` are on this mesh."""
        # Tags give their topology unwrapped, so new tags give the mesh's in the same form.
        none = self.owned[:0]
        return tags.topology is dolfinx.mesh.meshtags(self.mesh, self.dim, none, none).topology

    def gather(self, values: Array) -> Array:
        """Turn each rank's rows for its owned cells into rows for all coarse cells. Collective."""
        return np.concatenate(self.comm.allgather(values))[self._order]

    def gather_entities(self, dim: int, entities: Ints, values: Array) -> tuple[Ints, Any]:
        """Return the coarse numbers and the values of all ranks' cells or facets. Collective."""
        topology = self.mesh.topology
        local: Array
        coarse: Array
        if dim == self.dim:
            local, coarse = self.owned[:, None], np.arange(len(self.cells))[:, None]
        else:
            topology.create_connectivity(self.dim, dim)
            local = topology.connectivity(self.dim, dim).array.reshape(-1, self.dim + 1)
            local, coarse = local[self.owned], self.cell_facets
        index_map = topology.index_map(dim)
        names = index_map.local_to_global(local.ravel()).reshape(local.shape)
        to_coarse = np.empty(index_map.size_global, np.int32)
        to_coarse[self.gather(names)] = coarse
        with shared_errors(self.comm):
            known = index_map.size_local + index_map.num_ghosts
            if len(entities) and not 0 <= entities.min() <= entities.max() < known:
                kind = "cell" if dim == self.dim else "facet"
                raise ValueError(f"a {kind} index is out of range: is it from another mesh?")
        named = self.comm.allgather(index_map.local_to_global(entities.astype(np.int32)))
        return to_coarse[np.concatenate(named)], np.concatenate(self.comm.allgather(values))


def _check_kind(mesh: dolfinx.mesh.Mesh) -> None:
    if not isinstance(mesh, dolfinx.mesh.Mesh):
        raise TypeError(f"mesh must be a dolfinx.mesh.Mesh, not {type(mesh).__name__}")
    names = [kind.name for kind in mesh.topology.entity_types[-1]]
    if names not in (["triangle"], ["tetrahedron"]):
        raise ValueError(
            f"the mesh has {' and '.join(names)} cells; only simplices of dimension 2 or 3 "
            "(triangles and tetrahedra) are supported. SpectralOperator takes any cells."
        )
    if mesh.geometry.dim != mesh.topology.dim:
        sizes = np.max(mesh.comm.allgather(np.abs(mesh.geometry.x).max(axis=0, initial=0)), axis=0)
        if not sizes[2] <= 4 * np.finfo(sizes.dtype).eps * sizes.max():
            raise ValueError(
                f"surface meshes are not supported: these triangles reach |z| = {sizes[2]:g}. "
                "Move a plane mesh into z = 0, or use SpectralOperator."
            )
    if (degree := mesh.geometry.cmaps[0].degree) != 1:
        raise ValueError(
            f"the mesh has curved cells (degree {degree}); they must be straight. "
            "SpectralOperator takes any cells."
        )


def _check_cells(x: Floats) -> None:
    if len(x) == 0:
        raise ValueError("the mesh has no cells")
    if not np.isfinite(x).all():
        raise ValueError("the mesh has coordinates that are not finite")
    extent = np.ptp(x.T.copy(), axis=1).max(axis=0)  # NumPy is slow along a short last axis.
    flat = volumes(x) <= 1e-15 * extent ** x.shape[2]
    if flat.any():
        raise ValueError(f"the mesh has a cell of zero volume at {x[flat][0].mean(axis=0)}")


def _unpinch(cells: Array) -> Array:
    """Number the vertices of all cells in one row: alike only where facets connect them.

    Nothing flows through a single point, but a shared unknown would let it.
    """
    dim = cells.shape[1] - 1
    facets = number_entities(cells, dim - 1)[1].ravel()
    order = np.argsort(facets, kind="stable")
    shared = np.flatnonzero(np.diff(facets[order]) == 0)
    # The places `cell * (dim + 1) + vertex` of the vertices on either side of each shared facet.
    local = reference.entities(dim, dim - 1)
    near, far = (
        (side - side % (dim + 1))[:, None] + local.take(side % (dim + 1), axis=0)
        for side in (order[shared], order[shared + 1])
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
