"""The forest itself: every cell that any mesh has used, with its ancestry."""

from math import factorial
from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.forest import bisection, reference
from dolfinx_multimesh.adaptive.forest.bisection import CELLS, EDGES, FACES, VERTICES, Tables
from dolfinx_multimesh.adaptive.forest.chart import Chart
from dolfinx_multimesh.common.arrays import Array, Flags, Floats, Ints
from dolfinx_multimesh.common.rows import number_rows

# Below this fraction of its distance from the origin, round-off starts to shape a cell.
_SMALLEST_EDGE = 1e-11
# A layer may be as thin as this fraction, some 500 units of round-off. Their effect is then small
# beside that of the elements in it. Bisection may thin it out somewhat more.
THINNEST = 1e-13


def number_entities(cells: Array, entity_dim: int) -> tuple[Ints, Ints]:
    """Return the sorted vertices of each distinct entity, and the entities of each cell."""
    local = reference.entities(cells.shape[1] - 1, entity_dim)
    entities, _, numbers = number_rows(cells[:, local].reshape(-1, entity_dim + 1))
    return entities, numbers.reshape(len(cells), len(local))


def volumes(vertices: Floats) -> Floats:
    """Return the volumes of simplices, given as an (n, dim + 1, coordinates) array."""
    sides = vertices[:, 1:] - vertices[:, :1]
    if sides.shape[1] < sides.shape[2]:
        return np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1) / 2
    if vertices.shape[2] == 3:  # Unlike a triple product, pivoting keeps the digits of needles.
        return np.abs(np.linalg.det(sides)) / 6
    return np.abs(sides[:, 0, 0] * sides[:, 1, 1] - sides[:, 0, 1] * sides[:, 1, 0]) / 2


def heights(vertices: Floats) -> Floats:
    """Return the distance of each vertex of such simplices from the facet opposite."""
    dim = vertices.shape[1] - 1
    facets = vertices[:, reference.entities(dim, dim - 1)]
    sides = facets[:, :, 1:] - facets[:, :, :1]
    normals = np.cross(sides[:, :, 0], sides[:, :, 1]) if dim == 3 else sides[:, :, 0]
    return factorial(dim) * volumes(vertices)[:, None] / np.linalg.norm(normals, axis=2)


class Origins(NamedTuple):
    """Where the cells of a mesh with layers lie in the user's mesh.

    Attributes:
        parents: The vertices of the user's cells, which keep their numbers.
        cells: The user's cell around each cell, in rising order.
        edges: For each edge of each cell, the user's edge that it lies in, or -1.
        faces: The same for faces, in 3D.
        feet: For each vertex in a layer, the vertex on the wall below it; else itself.
        on_interfaces: Which vertices lie in an interface that has layers.
    """

    parents: Ints
    cells: Ints
    edges: Ints
    faces: Ints
    feet: Ints
    on_interfaces: Flags


class Forest:
    """One binary tree of bisections over each coarse cell. It only ever grows.

    Attributes:
        dim: 2 or 3.
        chart: The map to the true domain, unless that is the mesh itself and no surface.
        roots: The cut that is the coarse mesh: the user's, or one with layers that refines it.
        layers: In that case, where its cells lie in the user's mesh.
        reach: The largest coordinate, which sets the size of round-off.
        tables: The cells, faces, edges and vertices. Growth replaces the arrays.
    """

    def __init__(
        self, points: Floats, cells: Ints, chart: Chart | None = None, layers: Origins | None = None
    ) -> None:
        """Plant a forest on a conforming mesh of (n, coordinates) points and (m, dim + 1) cells."""
        self.dim = dim = cells.shape[1] - 1
        self.chart = chart
        self.roots = np.arange(len(cells), dtype=np.int32)
        edges, cell_edges = number_entities(cells, 1)
        faces, cell_faces = number_entities(cells, 2) if dim == 3 else (edges[:0], cells[:, :0])

        def unset(*shape: int) -> Ints:
            return np.full(shape, -1, np.int32)

        self.tables = Tables(
            sizes=np.array([len(cells), len(faces), len(edges), len(points)], np.int64),
            cell_vertices=np.array(cells, np.int32, order="C"),
            cell_edges=cell_edges,
            cell_faces=np.array(cell_faces, np.int32, order="C"),
            cell_parent=unset(len(cells)),
            cell_child=unset(len(cells)),
            cell_root=self.roots.copy(),
            cell_level=np.zeros(len(cells), np.int16),
            cell_longest=np.zeros(len(cells), np.int8),
            face_child=unset(len(faces)),
            face_edge=unset(len(faces)),
            face_origin=np.arange(len(faces), dtype=np.int32),
            edge_vertices=np.array(edges, np.int32, order="C"),
            edge_length=np.empty(len(edges)),
            edge_child=unset(len(edges)),
            edge_origin=np.arange(len(edges), dtype=np.int32),
            vertex_point=np.array(points, np.float64, order="C"),
            vertex_parents=unset(len(points), 2),
        )
        self.layers = layers
        if layers is not None:
            self.tables.edge_origin[cell_edges] = layers.edges
            self.tables.face_origin[cell_faces] = layers.faces
        bisection.complete(self.tables, [0, 0, 0, 0])
        self.root_volumes = volumes(self.coordinates(self.roots))
        self.reach = float(np.abs(points).max())
        self._scratch = unset(0)

    def __len__(self) -> int:
        return int(self.tables.sizes[CELLS])

    @property
    def cell_facets(self) -> Ints:
        """The facets of each cell. Facet i lies opposite vertex i."""
        return self.tables.cell_faces if self.dim == 3 else self.tables.cell_edges

    @property
    def facet_origin(self) -> Ints:
        """The facet of the user's mesh that each facet lies in, or -1."""
        return self.tables.face_origin if self.dim == 3 else self.tables.edge_origin

    def origins(self, cells: Ints) -> Ints:
        """Return the cells of the user's mesh that `cells` lie in."""
        roots = self.tables.cell_root.take(cells)
        return roots if self.layers is None else self.layers.cells.take(roots)

    def coordinates(self, cells: Ints) -> Floats:
        """Return the vertices of `cells`, of shape (cells, dim + 1, coordinates)."""
        return self.tables.vertex_point.take(self.tables.cell_vertices.take(cells, 0), 0)

    def sides(self, cells: Ints) -> Floats:
        """Return the (cells, dim, dim) edges from the first vertex, in the frame of the `Chart`."""
        x = self.coordinates(cells)
        sides = x[:, 1:] - x[:, :1]
        if self.chart is None or x.shape[2] == self.dim:
            return sides
        return sides @ self.chart.frames[self.origins(cells)]

    def bent(self, cells: Ints) -> Flags:
        """Return which of `cells` lie in a cell of the user's that is not affine."""
        return self.chart.bent[self.origins(cells)] if self.chart else np.zeros(len(cells), bool)

    def largest_volumes(self, cells: Ints) -> Floats:
        """Return upper bounds of the true volumes of `cells`."""
        densest = self.chart.stretch.densest[self.origins(cells)] if self.chart else 1
        return self.volumes(cells) * densest

    def volumes(self, cells: Ints) -> Floats:
        """Return the volumes of `cells` in the straight mesh."""
        roots = self.root_volumes.take(self.tables.cell_root.take(cells))
        return np.ldexp(roots, -self.tables.cell_level.take(cells))

    def squared_diameters(self, cells: Ints) -> Floats:
        """Return the squared lengths of the longest edges of `cells`, in the sheared metric."""
        t = self.tables
        return t.edge_length.take(t.cell_edges[cells, t.cell_longest.take(cells)])

    def divisible(self, cells: Ints) -> Flags:
        """Return which of `cells` are large enough to bisect in double precision."""
        large = self.squared_diameters(cells) > (_SMALLEST_EDGE * self.reach) ** 2
        if self.layers is not None:
            large &= heights(self.coordinates(cells)).min(axis=1) > THINNEST / 16 * self.reach
        return large

    def sound(self, cells: Ints) -> bool:
        """Return whether round-off leaves all `cells` a shape. Conformity may split thin ones."""
        if self.layers is None:
            return True
        return bool(heights(self.coordinates(cells)).min() > THINNEST / 128 * self.reach)

    def halve(self, cut: Ints, chosen: Flags) -> Ints:
        """Return `cut` with the chosen cells bisected, whether or not the result conforms."""
        cells = cut[chosen]
        self.bisect(cells)
        halved = np.empty(len(cut) + len(cells), np.int32)
        bisection.halve(self.tables.cell_child, cut, chosen, halved)
        return halved

    def bisect(self, cells: Ints) -> None:
        """Make sure that the halves of `cells` exist."""
        cells = cells[self.tables.cell_child.take(cells) < 0]
        if len(cells):
            self._reserve(len(cells))
            bisection.bisect(self.tables, cells, reference.entities(self.dim, 1))

    def scratch(self, size: int) -> Ints:
        """Lend at least `size` entries of -1, which the borrower restores.

        Work on a small mesh then costs nothing for the size of the forest.
        """
        if len(self._scratch) < size:
            self._scratch = np.full(size + size // 2, -1, np.int32)
        return self._scratch

    def _reserve(self, bisections: int) -> None:
        """Make room for the most that so many bisections can add."""
        most = {
            "cell": (CELLS, 2),
            "face": (FACES, 5 if self.dim == 3 else 0),
            "edge": (EDGES, self.dim + 1),
            "vertex": (VERTICES, 1),
        }
        for name in Tables._fields[1:]:
            entity, added = most[name.partition("_")[0]]
            array, size = getattr(self.tables, name), self.tables.sizes[entity]
            if size + added * bisections > len(array):
                larger = np.empty((2 * size + added * bisections, *array.shape[1:]), array.dtype)
                larger[:size] = array[:size]
                self.tables = self.tables._replace(**{name: larger})
