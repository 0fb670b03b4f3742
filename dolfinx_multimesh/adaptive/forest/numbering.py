"""Unknowns and neighbours on a cut.

Unknowns are numbered as the cut first meets them, so all ranks number a mesh alike.
"""

from functools import cache
from itertools import permutations
from math import comb
from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.bisection import CELLS, EDGES, FACES, VERTICES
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
    if degree == 1:
        dofs = t.cell_vertices.take(cut, axis=0)
    else:
        dofs, kinds = np.empty((len(cut), len(layout.entities)), np.int32), layout.entities[:, 0]
        places = layout.places + first_keys[kinds]
        nodes = np.column_stack([layout.entities, layout.per_entity[kinds]])
        _find_keys(t.cell_vertices, t.cell_edges, t.cell_faces, cut, nodes, places, dofs)
    keys, slots, fixed = np.empty(dofs.size, np.int64), forest.scratch(first_keys[-1]), dofs[:0]
    if dirichlet is not None:
        origins = forest.facet_origin.take(forest.cell_facets.take(cut, axis=0)).ravel()
        outer = np.flatnonzero(origins >= 0)
        cells, facets = np.divmod(outer[dirichlet[origins[outer]]], forest.dim + 1)
        fixed = dofs[cells[:, None], layout.on_facets[facets]]
    slots[fixed] = -2
    keys = keys[: _renumber(dofs.ravel(), slots, keys)].copy()
    slots[keys] = slots[fixed] = -1
    return dofs, keys


def neighbours(forest: Forest, cut: Ints, dirichlet: Flags) -> Ints:
    """Return for each facet of each cell the index `cell * (dim + 1) + facet` of its other side."""
    slots = forest.scratch(forest.tables.sizes[FACES if forest.dim == 3 else EDGES])
    other = np.full((len(cut), forest.dim + 1), ZERO_FLUX, np.int32)
    facets, flat = forest.cell_facets.take(cut, axis=0).ravel(), other.ravel()
    _pair(facets, slots, flat)
    outer = np.flatnonzero(flat < 0)
    slots[facets[outer]] = -1
    flat[outer[dirichlet[forest.facet_origin[facets[outer]]]]] = DIRICHLET
    return other


class _Layout(NamedTuple):
    """Where an element's nodes lie. The kinds of entity are vertex, edge, face and cell.

    Attributes:
        entities: The kind and the local index of each node's entity.
        per_entity: How many nodes an entity of each kind has.
        places: Each node's place on its entity, in a row for each order of the cell's vertices in
            the forest. Neighbours see that order alike, so they agree on the places. The row's
            number has a bit for each pair of vertices, which is set if they rise.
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
                rises = (ranks[j] < ranks[i] for i in range(dim + 1) for j in range(i))
                places[sum(x << bit for bit, x in enumerate(rises)), nodes] = np.argsort(order)
    return _Layout(
        entities, per_entity, places, np.array(element.entity_closure_dofs[dim - 1], np.int32)
    )


@kernel
def _find_keys(
    vertices: Ints, edges: Ints, faces: Ints, cut: Ints, nodes: Ints, places: Longs, out: Ints
) -> None:
    """`nodes` has a row for each: its entity's kind, local index and number of nodes."""
    for k in range(len(cut)):
        cell, row, bit = cut[k], 0, 1
        for i in range(vertices.shape[1]):
            out[k, i] = vertex = vertices[cell, i]
            for j in range(i):
                row, bit = row + bit * (vertices[cell, j] < vertex), 2 * bit
        for i in range(vertices.shape[1], len(nodes)):
            kind, local = nodes[i, 0], nodes[i, 1]
            entity = edges[cell, local] if kind == 1 else faces[cell, local] if kind == 2 else cell
            out[k, i] = nodes[i, 2] * entity + places[row, i]


@kernel
def _renumber(dofs: Ints, slots: Ints, keys: Longs) -> int:
    """Turn keys into unknowns, list the `keys` of those, and count them. A slot of -2 is fixed."""
    free = 0
    for n in range(len(dofs)):
        key = dofs[n]
        if slots[key] == -1:
            slots[key], keys[free] = free, key
            free += 1
        dofs[n] = slots[key] + (slots[key] == -2)
    return free


@kernel
def _pair(facets: Ints, slots: Ints, other: Ints) -> None:
    """Link the places that have the same facet. Those without a partner stay in `slots`."""
    for here in range(len(facets)):
        there = slots[facets[here]]
        slots[facets[here]] = here if there < 0 else -1
        if there >= 0:
            other[here], other[there] = there, here
