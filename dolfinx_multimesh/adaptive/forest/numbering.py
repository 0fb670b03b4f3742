"""Unknowns and neighbours on a cut.

Unknowns are numbered as the cut first meets them, so all ranks number a mesh alike.
"""

from functools import cache
from itertools import permutations
from math import comb
from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.bisection import CELLS, EDGES, FACES, VERTICES, Tables
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Flags, Ints, Longs
from dolfinx_multimesh.common.jit import kernel

# What `neighbours` holds for a facet on the boundary.
DIRICHLET, ZERO_FLUX = -1, -2


def number(
    forest: Forest, cut: Ints, degree: int, dirichlet: Flags | None = None
) -> tuple[Ints, Longs]:
    """Number the unknowns of the Lagrange space of a degree.

    Args:
        forest: The forest.
        cut: The mesh.
        degree: The degree.
        dirichlet: For each coarse facet, whether its unknowns are left out.

    Returns:
        The (cells, n) unknowns of each cell in Basix's order, with -1 for those left out, and a
        key for each unknown. At a vertex the key is the forest's number of the vertex.
    """
    t, layout = forest.tables, _layout(forest.dim, degree)
    counts = t.sizes[[VERTICES, EDGES, FACES, CELLS]]
    first_keys = np.concatenate([[0], np.cumsum(counts * layout.per_entity)])
    fixed = np.zeros(0, bool) if dirichlet is None else dirichlet
    dofs = np.empty((len(cut), len(layout.entities)), np.int32)
    keys, slots = np.empty(dofs.size, np.int64), forest.scratch(first_keys[-1])
    free = _number(t, cut, layout, first_keys, fixed, slots, dofs, keys)
    return dofs, keys[:free].copy()


def neighbours(forest: Forest, cut: Ints, dirichlet: Flags) -> Ints:
    """Return for each facet of each cell the index `cell * (dim + 1) + facet` of its other side."""
    slots = forest.scratch(forest.tables.sizes[FACES if forest.dim == 3 else EDGES])
    other = np.full((len(cut), forest.dim + 1), ZERO_FLUX, np.int32)
    _neighbours(forest.cell_facets, forest.facet_origin, cut, dirichlet, slots, other.ravel())
    return other


class _Layout(NamedTuple):
    """Where an element's nodes lie. The kinds of entity are vertex, edge, face and cell.

    Attributes:
        entities: The kind and the local index of each node's entity.
        per_entity: How many nodes an entity of each kind has.
        places: Each node's place on its entity, in a row for each order of the cell's vertices in
            the forest. Neighbours see that order alike, so they agree on the places.
        on_facets: The nodes of each facet.
    """

    entities: Ints
    per_entity: Ints
    places: Ints
    on_facets: Ints


@cache
def _layout(dim: int, degree: int) -> _Layout:
    element = reference.lagrange(dim, degree)
    weights = reference.barycentric(reference.nodes(dim, degree)).round(9)
    entities, per_entity = np.empty((element.dim, 2), np.int32), np.zeros(4, np.int32)
    places = np.zeros((2 ** comb(dim + 1, 2), element.dim), np.int32)
    for entity_dim, nodes_by_entity in enumerate(element.entity_dofs):
        kind = 3 if entity_dim == dim else entity_dim
        for entity, nodes in enumerate(nodes_by_entity):
            entities[nodes], per_entity[kind] = (kind, entity), len(nodes)
            for ranks in permutations(range(dim + 1)) if len(nodes) > 1 else ():
                order = np.lexsort(weights[nodes][:, np.argsort(ranks)].T)
                places[_order_code(np.array([ranks], np.int32), 0), nodes] = np.argsort(order)
    return _Layout(
        entities, per_entity, places, np.array(element.entity_closure_dofs[dim - 1], np.int32)
    )


@kernel
def _order_code(vertices: Ints, cell: int) -> int:
    code = 0
    for i in range(vertices.shape[1]):
        for j in range(i):
            code = 2 * code + (vertices[cell, j] < vertices[cell, i])
    return code


@kernel
def _number(
    t: Tables,
    cut: Ints,
    layout: _Layout,
    first_keys: Longs,
    dirichlet: Flags,
    slots: Ints,
    dofs: Ints,
    keys: Longs,
) -> int:
    """Fill `dofs`, which holds keys at first, and return how many are free.

    `keys` gets the free keys from the front, and the fixed ones from the back.
    """
    entities, per_entity, places, facet_nodes = layout
    vertices, edges, faces = t.cell_vertices, t.cell_edges, t.cell_faces
    corners, width = vertices.shape[1], len(entities)
    facets = faces if corners == 4 else edges
    origin = t.face_origin if corners == 4 else t.edge_origin

    fixed = len(keys)
    for k in range(len(cut)):
        cell = cut[k]
        for i in range(corners):
            dofs[k, i] = vertices[cell, i]
        code = _order_code(vertices, np.int64(cell)) if per_entity[1] > 1 else 0
        for i in range(corners, width):
            kind, local = entities[i, 0], entities[i, 1]
            entity = edges[cell, local] if kind == 1 else faces[cell, local] if kind == 2 else cell
            dofs[k, i] = first_keys[kind] + per_entity[kind] * entity + places[code, i]
        for f in range(corners if len(dirichlet) else 0):
            coarse = origin[facets[cell, f]]
            if coarse >= 0 and dirichlet[coarse]:
                for i in range(facet_nodes.shape[1]):
                    key = dofs[k, facet_nodes[f, i]]
                    if slots[key] == -1:
                        fixed -= 1
                        slots[key], keys[fixed] = -2, key

    free = 0
    for k in range(len(cut)):
        for i in range(width):
            key = dofs[k, i]
            if slots[key] == -1:
                slots[key], keys[free] = free, key
                free += 1
            dofs[k, i] = max(slots[key], -1)
    for n in range(free):
        slots[keys[n]] = -1
    for n in range(fixed, len(keys)):
        slots[keys[n]] = -1
    return free


@kernel
def _neighbours(
    facets: Ints, origin: Ints, cut: Ints, dirichlet: Flags, slots: Ints, other: Ints
) -> None:
    sides = facets.shape[1]
    for k in range(len(cut)):
        for f in range(sides):
            facet, here = facets[cut[k], f], k * sides + f
            if slots[facet] < 0:
                slots[facet] = here
            else:
                other[here], other[slots[facet]] = slots[facet], here
                slots[facet] = -1
    for k in range(len(cut)):
        for f in range(sides):
            if other[k * sides + f] < 0:
                facet = facets[cut[k], f]
                slots[facet] = -1
                if dirichlet[origin[facet]]:
                    other[k * sides + f] = DIRICHLET
