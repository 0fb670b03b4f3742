"""Unknowns and neighbours on a cut.

Unknowns are numbered as the cut first meets them, so all ranks number a mesh alike.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from dolfinx_multimesh._jit import kernel
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.forest.bisection import CELLS, EDGES, FACES, VERTICES, Tables
from dolfinx_multimesh.forest.forest import Forest
from dolfinx_multimesh.forest.reference import Flags, Ints

# What `neighbours` holds for a facet on the boundary.
DIRICHLET, ZERO_FLUX = -1, -2


def number(
    forest: Forest, cut: Ints, degree: int, dirichlet: Flags | None = None
) -> tuple[Ints, NDArray[np.int64]]:
    """Number the unknowns of the Lagrange space of degree 1, 2 or 3.

    Args:
        forest: The forest.
        cut: The mesh.
        degree: The degree.
        dirichlet: For each coarse facet, whether its unknowns are left out.

    Returns:
        The (cells, n) unknowns of each cell in Basix's order, with -1 for those left out, and a
        key for each unknown. At a vertex the key is the forest's number of the vertex.
    """
    t = forest.tables
    inner = t.sizes[FACES if forest.dim == 3 else CELLS] if degree == 3 else 0
    slots = forest.scratch(t.sizes[VERTICES] + (degree - 1) * t.sizes[EDGES] + inner)
    return _number(
        t,
        cut,
        degree,
        reference.entities(forest.dim, 1),
        _facet_nodes(forest.dim, degree),
        np.zeros(0, bool) if dirichlet is None else dirichlet,
        slots,
    )


def neighbours(forest: Forest, cut: Ints, dirichlet: Flags) -> Ints:
    """Return for each facet of each cell the index `cell * (dim + 1) + facet` of its other side."""
    slots = forest.scratch(forest.tables.sizes[FACES if forest.dim == 3 else EDGES])
    return _neighbours(forest.cell_facets, forest.facet_origin, cut, dirichlet, slots)


@cache
def _facet_nodes(dim: int, degree: int) -> Ints:
    return np.array(reference.lagrange(dim, degree).entity_closure_dofs[dim - 1], np.int32)


@kernel
def _number(
    t: Tables, cut: Ints, degree: int, edges: Ints, facet_nodes: Ints, dirichlet: Flags, slots: Ints
) -> tuple[Ints, NDArray[np.int64]]:
    corners = t.cell_vertices.shape[1]
    facets = t.cell_faces if corners == 4 else t.cell_edges
    origin = t.face_origin if corners == 4 else t.edge_origin
    first_inner = corners + (degree - 1) * len(edges)
    width = first_inner + (0 if degree < 3 else 4 if corners == 4 else 1)
    edge_keys = t.sizes[VERTICES]
    inner_keys = edge_keys + (degree - 1) * t.sizes[EDGES]

    dofs = np.empty((len(cut), width), np.int32)  # Holds keys at first.
    keys = np.empty(dofs.size, np.int64)  # Free keys from the front, fixed keys from the back.
    fixed = len(keys)
    for k in range(len(cut)):
        cell = cut[k]
        for i in range(corners):
            dofs[k, i] = t.cell_vertices[cell, i]
        if degree > 1:
            for e in range(len(edges)):
                edge = t.cell_edges[cell, e]
                key = edge_keys + (degree - 1) * edge
                if degree == 2:
                    dofs[k, corners + e] = key
                else:
                    flip = t.edge_vertices[edge, 0] != t.cell_vertices[cell, edges[e, 0]]
                    dofs[k, corners + 2 * e] = key + flip
                    dofs[k, corners + 2 * e + 1] = key + 1 - flip
        for i in range(first_inner, width):
            dofs[k, i] = inner_keys + (facets[cell, i - first_inner] if corners == 4 else cell)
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
    return dofs, keys[:free].copy()


@kernel
def _neighbours(facets: Ints, origin: Ints, cut: Ints, dirichlet: Flags, slots: Ints) -> Ints:
    sides = facets.shape[1]
    other = np.full(len(cut) * sides, ZERO_FLUX, np.int32)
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
    return other.reshape(len(cut), sides)
