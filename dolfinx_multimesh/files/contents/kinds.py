"""Kinds of elements, and the order in which each format lists their nodes.

All formats list the corners first, going round each face. The other nodes follow edge by edge and
face by face, so a format's order is a list of edges and faces, written here by their corners. A
star stands for the nodes inside the element.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from math import comb

import basix
import numpy as np
from basix import CellType

from dolfinx_multimesh.common.arrays import Array, Longs
from dolfinx_multimesh.common.cells import lagrange, nodes_of

# Under meshio's name: the cell, its plural, and which of Basix's vertices its corners are.
_SHAPES = {
    "vertex": (CellType.point, "points", [0]),
    "line": (CellType.interval, "lines", [0, 1]),
    "triangle": (CellType.triangle, "triangles", [0, 1, 2]),
    "quad": (CellType.quadrilateral, "quadrilaterals", [0, 1, 3, 2]),
    "tetra": (CellType.tetrahedron, "tetrahedra", [0, 1, 2, 3]),
    "hexahedron": (CellType.hexahedron, "hexahedra", [0, 1, 3, 2, 4, 5, 7, 6]),
    "wedge": (CellType.prism, "prisms", [0, 1, 2, 3, 4, 5]),
    "pyramid": (CellType.pyramid, "pyramids", [0, 1, 3, 2, 4]),
}
_NAMES = {cell: shape for shape, (cell, _, _) in _SHAPES.items()}
_BY_SIZE = [
    {1: "vertex"},
    dict.fromkeys((2, 3, 4), "line"),
    dict.fromkeys((3, 6, 7), "triangle") | dict.fromkeys((4, 8, 9), "quad"),
    dict.fromkeys((4, 10), "tetra")
    | dict.fromkeys((5, 13, 14), "pyramid")
    | dict.fromkeys((6, 15, 18), "wedge")
    | dict.fromkeys((8, 20, 27), "hexahedron"),
]
# Cells of order 2 with nodes on their edges alone.
_SERENDIPITY = {"quad": 8, "hexahedron": 20, "wedge": 15, "pyramid": 13}
# Twice Gmsh's highest order. Interpolation at equispaced nodes loses four digits there.
_HIGHEST = 20

# Each format's orders, where they are not VTK's.
_ORDERS = {
    "vtk": {
        "line": "*",
        "triangle": "01 12 20 *",
        "quad": "01 12 32 03 *",
        "tetra": "01 12 20 03 13 23 013 231 032 021 *",
        "hexahedron": "01 12 32 03 45 56 76 47 04 15 26 37 0374 1265 0154 3267 0123 4567 *",
        "wedge": "01 12 20 34 45 53 03 14 25 012 345 0143 1254 2035 *",
        "pyramid": "01 12 23 30 04 14 24 34 0123",
    },
    "vtk8": {"hexahedron": "01 12 32 03 45 56 76 47 04 15 37 26 0374 1265 0154 3267 0123 4567 *"},
    "gmsh": {
        "quad": "01 12 23 30 *",
        "tetra": "01 12 20 30 32 31 021 013 032 312 *",
        "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 0321 0154 0473 1265 2376 4567 *",
        "wedge": "01 02 03 12 14 25 34 35 45 021 345 0143 0352 1254 *",
        "pyramid": "01 03 04 12 14 23 24 34 014 304 124 234 0321 *",
    },
    "med": {"hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 0123 0154 1265 2376 3047 4567 *"},
    "abaqus": {"hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 * 0123 4567 0154 1265 2376 3047"},
    "exodus": {
        "hexahedron": "01 12 23 30 04 15 26 37 45 56 67 74 * 0123 4567 0374 1265 0154 3267",
        "wedge": "01 12 20 03 14 25 34 45 53 0143 1254 2035",
    },
    "netgen": {
        "triangle": "12 02 01",
        "quad": "01 32 03 12 *",
        "tetra": "01 02 03 12 13 23",
        "hexahedron": "01 23 30 12 45 67 74 56 04 15 26 37",
        "wedge": "01 02 12 03 14 25 34 35 45",
        "pyramid": "01 32 30 12 04 14 24 34",
    },
}


@dataclass(frozen=True)
class Kind:
    """A kind of element.

    Attributes:
        cell: Its shape.
        degree: The number of steps between the nodes along an edge.
        columns: Where the file lists each node, for the nodes in Basix's order. A serendipity cell
            lacks the last of those, and a triangle of 7 nodes has its centre besides.
    """

    cell: CellType
    degree: int
    columns: tuple[int, ...]

    @staticmethod
    @cache
    def named(name: str, order: str = "vtk") -> "Kind":
        """Look up one of meshio's names, such as `tetra` or `triangle6`, in a format's order."""
        shape = name.rstrip("0123456789")
        if shape not in _SHAPES:
            raise unsupported(f"cells of type {name}")
        cell, plural, corners = _SHAPES[shape]
        size = int(name[len(shape) :] or len(corners))
        if size == len(corners):
            return Kind(cell, 1, tuple(corners))
        if (shape, size) == ("triangle", 7):
            return Kind(cell, 2, (*Kind.named("triangle6", order).columns, 6))
        degrees = {_size(shape, q): q for q in range(2, _HIGHEST + 1)}
        degree = 2 if size == _SERENDIPITY.get(shape) else degrees.get(size, 0)
        if not degree or len(lattice := _lattice(shape, degree, order)) < size:
            raise unsupported(f"{plural} of {size} nodes")
        return Kind.at(cell, degree, lattice[:size])

    @staticmethod
    def from_size(dim: int, num_nodes: int, order: str = "vtk") -> "Kind":
        """Look up a kind of order 1 or 2 by its dimension and its number of nodes."""
        shape = _BY_SIZE[dim].get(num_nodes)
        if shape is None:
            raise unsupported(f"{dim}D elements of {num_nodes} nodes")
        return Kind.named(f"{shape}{num_nodes}", order)

    @staticmethod
    def at(cell: CellType, degree: int, lattice: Array) -> "Kind":
        """Make the kind whose nodes lie at `lattice / degree` in Basix's reference cell."""
        wanted = np.rint(degree * nodes_of(cell, degree)[: len(lattice)])
        node, column = np.nonzero((wanted[:, None] == lattice).all(axis=2))
        if not np.array_equal(node, np.arange(len(lattice))):
            raise unsupported(f"elements whose {len(lattice)} nodes are in an unknown order")
        return Kind(cell, degree, tuple(column.tolist()))

    @staticmethod
    @cache
    def linear(cell: CellType) -> "Kind":
        """Return the kind that has only vertices, in Basix's order."""
        return Kind(cell, 1, tuple(range(len(_SHAPES[_NAMES[cell]][2]))))

    @property
    def name(self) -> str:
        """The plural, as a message would give it."""
        return _SHAPES[_NAMES[self.cell]][1]

    @cached_property
    def dim(self) -> int:
        """The topological dimension."""
        return len(basix.topology(self.cell)) - 1

    @property
    def num_nodes(self) -> int:
        """How many nodes the file lists for an element."""
        return len(self.columns)

    @property
    def num_vertices(self) -> int:
        """How many of those are corners."""
        return Kind.linear(self.cell).num_nodes

    @property
    def closures(self) -> list[list[list[int]]]:
        """The Lagrange nodes on each entity, by its dimension and number. Its own come last."""
        return lagrange(self.cell, self.degree).entity_closure_dofs


def unsupported(cells: str, remedy: str = "mesh the domain with those") -> ValueError:
    """Make the error for a mesh that has `cells`."""
    return ValueError(
        f"it has {cells}, but only triangles, quadrilaterals, tetrahedra, hexahedra, prisms and "
        f"pyramids with Lagrange nodes are supported; {remedy}"
    )


def _size(shape: str, degree: int) -> int:
    """Count the nodes of a Lagrange cell."""
    n, triangle, tetra = degree + 1, comb(degree + 2, 2), comb(degree + 3, 3)
    sizes = (1, n, triangle, n**2, tetra, n**3, n * triangle, 2 * tetra - triangle)
    return dict(zip(_SHAPES, sizes, strict=True))[shape]


def _lattice(shape: str, degree: int, order: str) -> Longs:
    """List the nodes in a format's order, as `degree` times their reference coordinates."""
    cell, _, vertices = _SHAPES[shape]
    corners = np.asarray(basix.geometry(cell)).astype(np.int64)[vertices]
    if degree <= 0:
        return corners[: int(degree == 0)]
    # VTK goes through these cells and their faces row by row, and through others shell by shell.
    by_rows = order != "gmsh" and shape in ("quad", "hexahedron", "wedge")
    parts = [degree * corners]
    for word in (_ORDERS["vtk"] | _ORDERS[order])[shape].split():
        if word == "*":
            parts.append(_inside(shape, degree, order, by_rows))
            continue
        origin, *others = corners[[int(digit) for digit in word]]
        axes = np.array([others[0], others[-1]][: len(others)]) - origin
        inside = _inside(("line", "triangle", "quad")[len(word) - 2], degree, order, by_rows)
        parts.append(degree * origin + inside @ axes)
    return np.concatenate(parts)


def _inside(shape: str, degree: int, order: str, by_rows: bool) -> Longs:
    """List the nodes that are not on the boundary. Shell by shell, they form a smaller cell."""
    if by_rows or shape == "line":
        dim = Kind.named(shape).dim
        rows = np.array([*product(range(1, degree), repeat=dim)], np.int64).reshape(-1, dim)[
            :, ::-1
        ]
        return rows[rows[:, :2].sum(axis=1) < degree] if shape in ("triangle", "wedge") else rows
    if shape == "wedge":
        pairs = product(
            _lattice("triangle", degree - 3, order), _lattice("line", degree - 2, order)
        )
        return 1 + np.array([[*xy, *z] for xy, z in pairs], np.int64).reshape(-1, 3)
    shrink = {"triangle": 3, "tetra": 4, "pyramid": 3}.get(shape, 2)
    return 1 + _lattice(shape, degree - shrink, order)
