"""Medit's ASCII format, as Mmg, FreeFEM and CGAL write it.

meshio is not used here: it rounds version 1 to single precision, and stops at most keywords.
"""

import re
from pathlib import Path

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.cells import nodes_of
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.kinds import Kind, unsupported
from dolfinx_multimesh.files.contents.raw import Block, RawMesh

_SHAPES = {
    "Edges": "line",
    "Triangles": "triangle",
    "Quadrilaterals": "quad",
    "Tetrahedra": "tetra",
    "Prisms": "wedge",
    "Pentahedra": "wedge",
    "Pyramids": "pyramid",
    "Hexahedra": "hexahedron",
    "Hexaedra": "hexahedron",
}


def read_medit(data: bytes, path: Path) -> RawMesh:
    """Read the elements, whose references are their groups."""
    text = re.sub(rb'"[^"\r\n]*"|#[^\r\n]*', b" ", data)
    _, *parts = re.split(rb"(?<!\S)([A-Z][a-z]\w+)", text)
    dim, points, blocks = 0, None, []
    sections = dict(zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True))
    for name, body in zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True):
        if name == "End":
            break
        if name == "Dimension":
            dim = int(_records(name, b"1 " + body, 1)[0, 0])
        elif name == "Vertices":
            if dim not in (2, 3):
                raise ValueError("its Vertices do not follow a Dimension of 2 or 3")
            points = _records(name, body, dim + 1)[:, :dim]
        elif match := re.fullmatch(rf"({'|'.join(_SHAPES)})(?:[PQ]([1-9]))?", name):
            shape, degree = _SHAPES[match[1]], int(match[2] or 1)
            kind = _kind(name, shape, degree, body, sections.get(f"{name}Ordering"))
            rows = scan.as_integers(_records(name, body, kind.num_nodes + 1), name)
            blocks.append(Block(kind, rows[:, :-1] - 1, rows[:, -1]))
        elif name == "BezierBasis":
            raise unsupported("Bézier elements")
        elif name in ("Polygons", "Polyhedra"):
            raise unsupported(name.lower())
    if points is None:
        raise ValueError("it has no Vertices: it is cut off, or is not a Medit mesh")
    notes = (
        [] if b"End" in parts else ["there is no End: if the file is cut off, groups are missing"]
    )
    return RawMesh(points, blocks, notes=notes)


def _kind(name: str, shape: str, degree: int, body: bytes, ordering: bytes | None) -> Kind:
    """Take the order of the nodes from the file, or else as Gmsh writes it."""
    linear = Kind.named(shape)
    if degree == 1:
        # Gmsh lists all nodes of a second-order quadrilateral or hexahedron under the plain name.
        for size in {"quad": (8, 9), "hexahedron": (20, 27)}.get(shape, ()):
            widths = scan.words_per_line(body)
            if set(widths[1:].tolist()) == {size + 1} and int(body.split(None, 1)[0]) < len(widths):
                return Kind.named(f"{shape}{size}", "gmsh")
        return linear
    size, simplex = len(nodes_of(linear.cell, degree)), linear.num_nodes == linear.dim + 1
    if ordering is not None and shape not in ("wedge", "pyramid"):
        # Triangles and tetrahedra have barycentric coordinates there, and the others Cartesian.
        lattice = _records(f"{name}Ordering", ordering, linear.dim + (simplex and linear.dim > 1))
        if len(lattice) == size:
            return Kind.at(linear.cell, degree, lattice[:, -linear.dim :])
    elif simplex or (shape, degree) == ("quad", 2):
        return Kind.named(f"{shape}{size}", "vtk" if degree == 2 else "gmsh")
    raise unsupported(f"{name} with nodes in an unknown order", "save it as Gmsh or VTU")


def _records(name: str, body: bytes, width: int) -> Floats:
    values = scan.floats(body, name)
    count = scan.check_count(int(scan.as_integers(values[:1], name).sum()), name)
    if len(values) != 1 + count * width:
        raise ValueError(f"{name} is cut off or damaged: it does not hold {count} records")
    return np.reshape(values[1:], (count, width))
