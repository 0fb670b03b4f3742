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


@kernel
def measure(points: Floats, a: int, b: int) -> float:
    """Return the squared length of an edge in the sheared metric."""
    total = 0.0
    for i in range(points.shape[1]):
        component = 0.0
        for j in range(points.shape[1]):
            component += SHEAR[i, j] * (points[a, j] - points[b, j])
        total += component * component
    return total


@kernel
def find_longest(edges: Ints, cell: int, lengths: Floats, ends: Ints, points: Floats) -> int:
    """Return the local index of a cell's longest edge. Midpoints settle an exact tie."""
    best = 0
    for k in range(1, edges.shape[1]):
        new, old = edges[cell, k], edges[cell, best]
        lead = lengths[new] - lengths[old]
        for axis in range(points.shape[1]):
            if lead != 0:
                break
            mine = points[ends[new, 0], axis] + points[ends[new, 1], axis]
            other = points[ends[old, 0], axis] + points[ends[old, 1], axis]
            lead = int(mine > other) - int(mine < other)
        if lead > 0:
            best = k
    return best


@kernel
def measure_roots(t: Tables) -> None:
    """Fill in the lengths and the longest edges of the coarse mesh."""
    for edge in range(t.sizes[EDGES]):
        t.edge_length[edge] = measure(
            t.vertex_point, t.edge_vertices[edge, 0], t.edge_vertices[edge, 1]
        )
    for cell in range(t.sizes[CELLS]):
        t.cell_longest[cell] = find_longest(
            t.cell_edges, cell, t.edge_length, t.edge_vertices, t.vertex_point
        )


@kernel
def bisect(t: Tables, cells: Ints, local_edges: Ints) -> None:
    """Create the halves of those of `cells` that have none. The tables must have room."""
    dim = t.cell_vertices.shape[1] - 1

    def add_edge(a: int, b: int, origin: int) -> int:
        edge = t.sizes[EDGES]
        t.sizes[EDGES] += 1
        t.edge_vertices[edge, 0], t.edge_vertices[edge, 1] = a, b
        t.edge_length[edge] = measure(t.vertex_point, np.int32(a), np.int32(b))
        t.edge_child[edge], t.edge_origin[edge] = -1, origin
        return edge

    def add_face(origin: int) -> int:
        face = t.sizes[FACES]
        t.sizes[FACES] += 1
        t.face_child[face], t.face_origin[face] = -1, origin
        return face

    spokes = np.empty(dim + 1, np.int32)  # The edge from the midpoint to each other vertex.
    for cell in cells:
        if t.cell_child[cell] >= 0:
            continue
        longest = t.cell_longest[cell]
        edge, i, j = t.cell_edges[cell, longest], local_edges[longest, 0], local_edges[longest, 1]
        a, b = t.edge_vertices[edge, 0], t.edge_vertices[edge, 1]
        if t.edge_child[edge] < 0:
            new = t.sizes[VERTICES]
            t.sizes[VERTICES] += 1
            for axis in range(t.vertex_point.shape[1]):
                t.vertex_point[new, axis] = (t.vertex_point[a, axis] + t.vertex_point[b, axis]) / 2
            t.vertex_parents[new, 0], t.vertex_parents[new, 1] = a, b
            t.edge_child[edge] = add_edge(a, new, t.edge_origin[edge])
            add_edge(b, new, t.edge_origin[edge])
        middle = t.edge_vertices[t.edge_child[edge], 1]

        for k in range(dim + 1):
            if k == i or k == j:
                continue
            if dim == 2:
                spokes[k] = add_edge(t.cell_vertices[cell, k], middle, -1)
                continue
            face = t.cell_faces[cell, 6 - i - j - k]  # The face of vertices i, j and k.
            if t.face_child[face] < 0:
                t.face_edge[face] = add_edge(t.cell_vertices[cell, k], middle, -1)
                t.face_child[face] = add_face(t.face_origin[face])
                add_face(t.face_origin[face])
            spokes[k] = t.face_edge[face]
        wall = add_face(-1) if dim == 3 else -1

        t.cell_child[cell] = t.sizes[CELLS]
        for half in range(2):
            kept, moved = (i, j) if half == 0 else (j, i)
            side = 0 if t.cell_vertices[cell, kept] == a else 1
            spokes[kept] = t.edge_child[edge] + side
            new = t.sizes[CELLS]
            t.sizes[CELLS] += 1
            for k in range(dim + 1):
                t.cell_vertices[new, k] = middle if k == moved else t.cell_vertices[cell, k]
            for k in range(len(local_edges)):
                first, second = local_edges[k, 0], local_edges[k, 1]
                if first == moved or second == moved:
                    t.cell_edges[new, k] = spokes[first + second - moved]
                else:
                    t.cell_edges[new, k] = t.cell_edges[cell, k]
            for k in range(t.cell_faces.shape[1]):
                face = t.cell_faces[cell, k]
                if k == kept:
                    face = wall
                elif k != moved:
                    face = t.face_child[face] + side
                t.cell_faces[new, k] = face
            t.cell_parent[new], t.cell_child[new] = cell, -1
            t.cell_root[new], t.cell_level[new] = t.cell_root[cell], t.cell_level[cell] + 1
            t.cell_longest[new] = find_longest(
                t.cell_edges, new, t.edge_length, t.edge_vertices, t.vertex_point
            )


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
