"""From plain arrays on rank 0 to a distributed DOLFINx mesh with tags."""

from typing import Any, cast

import basix.ufl
import numpy as np
import ufl
from dolfinx import graph
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import PhysicalGroup
from dolfinx.mesh import (
    GhostMode,
    Mesh,
    MeshTags,
    create_cell_partitioner,
    create_mesh,
    meshtags,
    meshtags_from_entities,
)
from mpi4py import MPI

from dolfinx_multimesh.common.arrays import Array, Ints, Longs
from dolfinx_multimesh.files.groups import GroupedMesh
from dolfinx_multimesh.files.mesh_data import Groups, MeshData


def distribute(comm: MPI.Comm, source: GroupedMesh) -> MeshData:
    """Build the mesh and its tags. Only rank 0's `source` has points, cells and facets."""
    dim, kind, degree = source.cells.dim, source.cells.kind, source.cells.degree
    # Up to degree 2 all variants agree, and the default shares compiled forms with other meshes.
    variant = basix.LagrangeVariant.equispaced if degree > 2 else basix.LagrangeVariant.unset
    shape = source.cells.points.shape[1:]
    domain = ufl.Mesh(basix.ufl.element("Lagrange", kind, degree, variant, shape=shape))
    partitioner = None
    # DOLFINx would prefer ParMETIS, which hangs the job if no two cells share a facet.
    if comm.size > 1 and hasattr(graph, "partitioner_scotch"):
        partitioner = create_cell_partitioner(graph.partitioner_scotch(), GhostMode.none, 2)
    mesh = create_mesh(comm, source.cells.nodes, domain, source.cells.points, partitioner)
    mesh.topology.create_connectivity(dim - 1, dim)

    cell_rows = np.asarray(mesh.topology.original_cell_index)
    cells = _localise(source.cell_groups, np.arange(len(cell_rows), dtype=np.int32), cell_rows)
    facets = {}
    if source.facet_groups:
        rows = np.arange(len(source.facets), dtype=np.int32)
        vertices, rows = distribute_entity_data(mesh, dim - 1, source.facets, rows)
        found = meshtags_from_entities(mesh, dim - 1, graph.adjacencylist(vertices), rows)
        facets = _localise(source.facet_groups, found.indices, found.values)

    def names(of_dim: int) -> dict[int, str]:
        return {tag: name for (d, tag), name in source.names.items() if d == of_dim}

    return MeshData(
        mesh,
        _tags(mesh, dim, "cell_tags", cells, source.cell_groups),
        _tags(mesh, dim - 1, "facet_tags", facets, source.facet_groups),
        _physical_groups(source.names),
        Groups("cell", cells, names(dim)),
        Groups("facet", facets, names(dim - 1)),
    )


def _physical_groups(names: dict[tuple[int, int], str]) -> dict[str, PhysicalGroup]:
    """Give a name its highest dimension, and there its number, or a tuple if it has several."""
    numbers: dict[tuple[int, str], Any] = {}
    for (dim, tag), name in sorted(names.items()):
        numbers.setdefault((dim, name), []).append(tag)
    return {
        name: PhysicalGroup(dim, tags[0] if len(tags) == 1 else cast(int, tuple(tags)))
        for (dim, name), tags in numbers.items()
    }


def _localise(groups: dict[int, Longs], entities: Array, rows: Array) -> dict[int, Ints]:
    """Turn groups of source rows into groups of local `entities`, whose source rows are `rows`."""
    size = 1 + max([rows.max(initial=0), *(members.max() for members in groups.values())])
    local = np.full(size, -1, dtype=np.int32)
    local[rows] = entities
    return {tag: local[members[local[members] >= 0]] for tag, members in groups.items()}


def _tags(
    mesh: Mesh, dim: int, name: str, local: dict[int, Array], whole: dict[int, Array]
) -> MeshTags | None:
    """Tag each entity with its smallest group, so that a catch-all group hides no other."""
    if not whole:
        return None
    # Negative numbers are MED's families, which only subdivide its named groups.
    order = sorted(whole, key=lambda tag: (tag < 0, len(whole[tag]), tag))
    entities, first = np.unique(np.concatenate([local[tag] for tag in order]), return_index=True)
    values = np.repeat(np.array(order, dtype=np.int32), [len(local[tag]) for tag in order])
    tags = meshtags(mesh, dim, entities, values[first])
    tags.name = name
    return tags
