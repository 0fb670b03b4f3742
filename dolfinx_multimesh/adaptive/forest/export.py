"""DOLFINx meshes, functions and tags from cuts."""

from typing import Any, NamedTuple

import basix.ufl
import dolfinx
import dolfinx.cpp as cpp
import numpy as np
import ufl
from mpi4py import MPI

from dolfinx_multimesh.adaptive.forest import numbering, reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.forest.points import physical
from dolfinx_multimesh.adaptive.forest.reference import CELL_TYPES
from dolfinx_multimesh.common.arrays import Array, Floats, Ints, Longs

# For the messages in which ranks tell each other their ghosts.
_MESSAGE_TAG = 1301
# Beyond this degree, DOLFINx cannot build an element on equispaced nodes.
_MOST_EQUISPACED = 11


class Shapes(NamedTuple):
    """The maps of some cells, by their (cells, n, coordinates) values at the Lagrange nodes."""

    degree: int
    nodes: Floats


def domain(dim: int, coordinates: int | None = None, degree: int = 1) -> ufl.Mesh:
    """Return a new UFL domain of simplices, by default straight ones that are no surface."""
    shape = (coordinates or dim,)
    return ufl.Mesh(
        basix.ufl.element("Lagrange", CELL_TYPES[dim], degree, _variant(degree), shape=shape)
    )


def _variant(degree: int) -> basix.LagrangeVariant:
    """Return the nodes of a geometry. DOLFINx's writers expect equispaced ones."""
    if degree > _MOST_EQUISPACED:
        return basix.LagrangeVariant.gll_warped
    return basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset


def serial_mesh(points: Floats, cells: Array) -> dolfinx.mesh.Mesh:
    """Return a straight mesh on this rank alone."""
    straight = domain(cells.shape[1] - 1, points.shape[1])
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, straight, points)


def mesh(
    comm: MPI.Comm, forest: Forest, cut: Ints, shapes: Shapes | None = None
) -> dolfinx.mesh.Mesh:
    """Return `cut` as a mesh whose `original_cell_index` is the position in `cut`. Collective.

    The cells have their true shapes: those of the forest's chart, unless `shapes` are given.

    Each rank owns one stretch of the cut, which follows a space-filling curve, and has the cells
    across its facets as ghosts. All ranks know the whole cut, so the mesh is put together from its
    parts, which is far faster than `create_mesh`.
    """
    cell_starts = np.arange(comm.size + 1) * len(cut) // comm.size
    across = np.empty(0, np.int32)
    if comm.size > 1:
        no_dirichlet = np.zeros(len(forest.facet_origin), bool)
        mine = slice(*cell_starts[comm.rank : comm.rank + 2])
        across = numbering.neighbours(forest, cut, no_dirichlet)[mine] // (forest.dim + 1)
    cell_map, held_cells = _index_map(comm, cell_starts, across[across >= 0])

    def distribute(degree: int) -> tuple[Any, Ints, Longs, Longs]:
        """Return the map of a degree's nodes, those of the held cells, their numbers and keys."""
        nodes, keys = numbering.number(forest, cut, degree)
        # Nodes are numbered as the cut first meets them, so each rank's are consecutive too.
        starts = np.array([nodes[:end].max(initial=-1) + 1 for end in cell_starts])
        index_map, held = _index_map(comm, starts, nodes[held_cells])
        local = np.empty(len(keys), np.int32)
        local[held] = np.arange(len(held))
        return index_map, local[nodes[held_cells]], held, keys[held]

    node_map, nodes, held, vertices = distribute(1)
    kind, points = (
        cpp.mesh.to_type(CELL_TYPES[forest.dim].name),
        forest.tables.vertex_point[vertices],
    )
    adjacency = cpp.graph.AdjacencyList_int32(nodes)
    topology = cpp.mesh.Topology(kind, node_map, cell_map, adjacency, held_cells)
    degree = shapes.degree if shapes else forest.chart.degree if forest.chart else 1
    shape = domain(forest.dim, points.shape[1], degree)
    element: Any = shape.ufl_coordinate_element().basix_element
    if degree > 1:
        node_map, nodes, held, _ = distribute(degree)
        if shapes:
            x = reference.nodal(degree, element.points) @ shapes.nodes[held_cells]
        else:
            x = np.moveaxis(physical(forest, cut[held_cells], element.points), 0, -1)
        points = np.empty((len(held), points.shape[1]))
        points[nodes] = x[:, :, : points.shape[1]]
    element = dolfinx.fem.coordinate_element(kind, degree, int(_variant(degree)))
    geometry = dolfinx.mesh.create_geometry(node_map, nodes, element, points, held)
    # DOLFINx has no public way to join a topology and a geometry.
    joined = cpp.mesh.Mesh_float64(comm, topology, geometry._cpp_object)  # noqa: SLF001
    return dolfinx.mesh.Mesh(joined, shape)


def _index_map(comm: MPI.Comm, starts: Array, used: Ints) -> tuple[Any, Longs]:
    """Return the map of this rank's range, with the rest of `used` as ghosts, and its numbers."""
    first, end = starts[comm.rank : comm.rank + 2]
    ghosts = np.unique(used[(used < first) | (used >= end)]).astype(np.int64)
    owners = (np.searchsorted(starts, ghosts, side="right") - 1).astype(np.int32)
    index_map = dolfinx.common.IndexMap(comm, end - first, ghosts, owners, _MESSAGE_TAG)
    return index_map, np.concatenate([np.arange(first, end), ghosts])


def function(on: dolfinx.mesh.Mesh, degree: int, values: Floats, name: str) -> dolfinx.fem.Function:
    """Return the function with (cells, n) nodal `values` on a mesh that `mesh` made."""
    space = dolfinx.fem.functionspace(on, ("Lagrange", degree))
    result = dolfinx.fem.Function(space, name=name)
    result.x.array[space.dofmap.list] = values.take(on.topology.original_cell_index, axis=0)
    result.x.scatter_forward()
    return result


def tags(
    on: dolfinx.mesh.Mesh, forest: Forest, cut: Ints, dim: int, coarse: Ints, values: Array
) -> dolfinx.mesh.MeshTags:
    """Return tags for the cells or facets of `on` that lie in the `coarse` ones. Collective."""
    cells = cut[on.topology.original_cell_index]
    if dim == forest.dim:
        origin = forest.origins(cells)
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
