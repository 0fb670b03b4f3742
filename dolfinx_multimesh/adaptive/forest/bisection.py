"""The forest's tables, and the compiled rule that bisects one cell at its longest edge.

Edges and faces keep their own halves, so neighbours find the same midpoint by ancestry alone.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.common.arrays import Bytes, Flags, Floats, Ints, Longs, Shorts
from dolfinx_multimesh.common.jit import kernel

CELLS, FACES, EDGES, VERTICES = range(4)

# Lengths are measured after this generic map, so that equal edges have one order everywhere.
SHEAR = np.eye(3) + 1e-4 * np.sqrt([[2.0, 3.0, 5.0], [0.0, 7.0, 11.0], [0.0, 0.0, 13.0]])


class Tables(NamedTuple):
    """Arrays with spare rows. Each field's name starts with the entity that indexes it.

    `*_child` is the first of two consecutive halves, or -1. `*_origin` is the user's edge or
    face that one lies in, or -1. Faces are used in 3D only; in 2D the facets are the edges.
    """

    sizes: Longs
    cell_vertices: Ints
    cell_edges: Ints
    cell_faces: Ints
    cell_parent: Ints
    cell_child: Ints
    cell_root: Ints
    cell_level: Shorts
    cell_longest: Bytes
    face_child: Ints
    face_edge: Ints
    face_origin: Ints
    edge_vertices: Ints
    edge_length: Floats
    edge_child: Ints
    edge_origin: Ints
    vertex_point: Floats
    vertex_parents: Ints


def bisect(t: Tables, cells: Ints, local_edges: Ints) -> None:
    """Create the halves of `cells`, which have none, and may repeat. The tables must have room."""
    before, dim = t.sizes.tolist(), t.cell_vertices.shape[1] - 1
    faces = (t.cell_faces, t.face_child, t.face_edge, t.face_origin) if dim == 3 else None
    edges = t.cell_edges, t.edge_child, t.edge_vertices, t.edge_origin
    own = t.cell_vertices, t.cell_child, t.cell_parent, t.cell_longest
    spokes = np.empty(dim + 1, np.int32)
    t.sizes[:] = _split(cells, local_edges, *before, own, edges, faces, t.vertex_parents, spokes)
    new_cells, _, _, new_vertices = map(slice, before, t.sizes)
    parents, ends = t.cell_parent[new_cells], t.vertex_point.take(t.vertex_parents[new_vertices], 0)
    t.cell_root[new_cells] = t.cell_root.take(parents)
    t.cell_level[new_cells] = t.cell_level.take(parents) + 1
    t.vertex_point[new_vertices] = (ends[:, 0] + ends[:, 1]) / 2
    complete(t, before)


def complete(t: Tables, before: list[int]) -> None:
    """Measure what is new since the tables had the sizes `before`. None of it has halves."""
    cells, faces, edges, _ = map(slice, before, t.sizes)
    t.cell_child[cells] = t.face_child[faces] = t.edge_child[edges] = -1
    _measure(t.edge_vertices[edges], t.vertex_point, t.edge_length[edges])
    geometry = t.edge_length, t.edge_vertices, t.vertex_point
    _find_longest(t.cell_edges[cells], *geometry, t.cell_longest[cells])


@kernel
def _split(
    cells: Ints,
    local_edges: Ints,
    new: int,
    new_face: int,
    new_edge: int,
    new_vertex: int,
    of_cells: tuple[Ints, Ints, Ints, Bytes],
    of_edges: tuple[Ints, Ints, Ints, Ints],
    of_faces: tuple[Ints, Ints, Ints, Ints] | None,
    vertex_parents: Ints,
    spokes: Ints,
) -> tuple[int, int, int, int]:
    """Connect the new entities, from these first numbers on, and return the numbers after them.

    `spokes` is room for the edge from the midpoint to each vertex.
    """
    vertices, child, parent, longest = of_cells
    edges, edge_child, ends, edge_origin = of_edges
    if of_faces is not None:
        faces, face_child, face_edge, face_origin = of_faces
    for cell in cells:
        if child[cell] >= 0:
            continue
        local, child[cell] = longest[cell], new
        edge, i, j = edges[cell, local], local_edges[local, 0], local_edges[local, 1]
        if edge_child[edge] < 0:
            edge_child[edge] = new_edge
            for side in range(2):
                ends[new_edge, 0] = vertex_parents[new_vertex, side] = ends[edge, side]
                ends[new_edge, 1], edge_origin[new_edge] = new_vertex, edge_origin[edge]
                new_edge += 1
            new_vertex += 1
        halves = edge_child[edge]
        middle = ends[halves, 1]

        for k in range(len(spokes)):
            vertex = vertices[cell, k]
            if k == i or k == j:
                spokes[k] = halves + (vertex != ends[halves, 0])
                continue
            if of_faces is not None:
                face = faces[cell, 6 - i - j - k]  # The face of vertices i, j and k.
                if face_child[face] >= 0:
                    spokes[k] = face_edge[face]
                    continue
                face_child[face], face_edge[face] = new_face, new_edge
                face_origin[new_face] = face_origin[new_face + 1] = face_origin[face]
                new_face += 2
            ends[new_edge, 0], ends[new_edge, 1], edge_origin[new_edge] = vertex, middle, -1
            spokes[k] = new_edge
            new_edge += 1

        for moved in (j, i):
            for k in range(len(spokes)):
                vertices[new, k] = vertices[cell, k]
            vertices[new, moved], parent[new] = middle, cell
            for k in range(len(local_edges)):
                first, second = local_edges[k, 0], local_edges[k, 1]
                touches = (first == moved) | (second == moved)
                edges[new, k] = spokes[first + second - moved] if touches else edges[cell, k]
            if of_faces is not None:
                kept = i + j - moved
                for k in range(4):
                    faces[new, k] = face_child[faces[cell, k]] + spokes[kept] - halves
                faces[new, moved], faces[new, kept] = faces[cell, moved], new_face
            new += 1
        if of_faces is not None:
            face_origin[new_face] = -1  # The wall between the halves.
            new_face += 1
    return new, new_face, new_edge, new_vertex


@kernel
def _measure(ends: Ints, points: Floats, lengths: Floats) -> None:
    """Fill in the squared lengths of edges in the sheared metric."""
    for edge in range(len(ends)):
        a, b, total = points[ends[edge, 0]], points[ends[edge, 1]], 0.0
        for i in range(len(a)):
            component = 0.0
            for j in range(len(a)):
                component += SHEAR[i, j] * (a[j] - b[j])
            total += component * component
        lengths[edge] = total


@kernel
def _find_longest(edges: Ints, lengths: Floats, ends: Ints, points: Floats, out: Bytes) -> None:
    """Fill in the local index of each cell's longest edge. Midpoints settle an exact tie."""
    for cell in range(len(edges)):
        best = 0
        for k in range(1, edges.shape[1]):
            new, old = edges[cell, k], edges[cell, best]
            mine, other, axis = lengths[new], lengths[old], 0
            while mine == other and axis < points.shape[1]:
                mine = points[ends[new, 0], axis] + points[ends[new, 1], axis]
                other = points[ends[old, 0], axis] + points[ends[old, 1], axis]
                axis += 1
            if mine > other:
                best = k
        out[cell] = best


@kernel
def halve(child: Ints, cut: Ints, chosen: Flags, out: Ints) -> None:
    """Fill `out` with `cut`, each chosen cell replaced by its halves."""
    n = 0
    for k in range(len(cut)):
        if chosen[k]:
            out[n], out[n + 1] = child[cut[k]], child[cut[k]] + 1
            n += 2
        else:
            out[n] = cut[k]
            n += 1
