"""DOLFINx meshes, functions and tags from cuts."""

from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import NDArray

from dolfinx_multimesh.forest import numbering
from dolfinx_multimesh.forest.forest import Forest
from dolfinx_multimesh.forest.reference import CELL_TYPES, Floats, Ints


def domain(dim: int) -> ufl.Mesh:
    """Return a new UFL domain of straight simplices."""
    return ufl.Mesh(basix.ufl.element("Lagrange", CELL_TYPES[dim], 1, shape=(dim,)))


def serial_mesh(points: Floats, cells: NDArray[Any]) -> dolfinx.mesh.Mesh:
    """Return a mesh on this rank alone."""
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, domain(points.shape[1]), points)


def mesh(comm: MPI.Comm, forest: Forest, cut: Ints) -> dolfinx.mesh.Mesh:
    """Return `cut` as a mesh whose `original_cell_index` is the position in `cut`. Collective.

    Each rank owns one stretch of the cut, which follows a space-filling curve, and has the cells
    across its facets as ghosts.
    """
    cells, vertices = numbering.number(forest, cut, 1)
    points = forest.tables.vertex_point[vertices]
    if comm.size == 1:
        return dolfinx.mesh.create_mesh(comm, cells, domain(forest.dim), points)

    def stretch(size: int) -> slice:
        return slice(-(-size * comm.rank // comm.size), -(-size * (comm.rank + 1) // comm.size))

    mine = stretch(len(cut))
    no_dirichlet = np.zeros(len(forest.facet_origin), bool)
    across = numbering.neighbours(forest, cut, no_dirichlet)[mine].astype(np.int64)
    ranks = np.sort(across // (forest.dim + 1) * comm.size // len(cut), axis=1)
    ghosted = (ranks >= 0) & (ranks != comm.rank) & (np.diff(ranks, prepend=-1) != 0)
    # A cell's first destination is its owner.
    ranks = np.column_stack([np.full(len(ranks), comm.rank), ranks])
    sent = np.column_stack([np.ones(len(ranks), bool), ghosted])
    offsets = np.r_[0, np.cumsum(sent.sum(axis=1))].astype(np.int32)
    destinations = dolfinx.cpp.graph.AdjacencyList_int32(ranks[sent].astype(np.int32), offsets)
    return dolfinx.mesh.create_mesh(
        comm, cells[mine], domain(forest.dim), points[stretch(len(points))], lambda *_: destinations
    )


def function(on: dolfinx.mesh.Mesh, degree: int, values: Floats, name: str) -> dolfinx.fem.Function:
    """Return the function with (cells, n) nodal `values` on a mesh that `mesh` made."""
    space = dolfinx.fem.functionspace(on, ("Lagrange", degree))
    result = dolfinx.fem.Function(space, name=name)
    result.x.array[space.dofmap.list] = values.take(on.topology.original_cell_index, axis=0)
    result.x.scatter_forward()
    return result


def tags(
    on: dolfinx.mesh.Mesh, forest: Forest, cut: Ints, dim: int, coarse: Ints, values: NDArray[Any]
) -> dolfinx.mesh.MeshTags:
    """Return tags for the cells or facets of `on` that lie in the `coarse` ones. Collective."""
    cells = cut[on.topology.original_cell_index]
    if dim == forest.dim:
        origin = forest.tables.cell_root[cells]
    else:
        on.topology.create_connectivity(forest.dim, dim)
        on.topology.create_connectivity(dim, forest.dim)
        facets = on.topology.connectivity(forest.dim, dim).array
        origin = np.empty(facets.max(initial=-1) + 1, np.int32)
        origin[facets] = forest.facet_origin[forest.cell_facets[cells]].ravel()
    # The spare last entry serves the origin -1.
    source = np.full(max(origin.max(initial=0), coarse.max(initial=0)) + 2, -1)
    source[coarse] = np.arange(len(coarse))
    entities = np.flatnonzero(source[origin] >= 0).astype(np.int32)
    return dolfinx.mesh.meshtags(on, dim, entities, values[source[origin[entities]]])
