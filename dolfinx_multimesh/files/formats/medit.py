"""Medit's ASCII format, as Mmg, FreeFEM and CGAL write it.

meshio is not used here: it rounds version 1 to single precision, and stops at most keywords.
"""

import re
from pathlib import Path

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.raw import Block, Kind, RawMesh, unsupported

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
    for name, body in zip(map(bytes.decode, parts[::2]), parts[1::2], strict=True):
        if name == "End":
            break
        if name == "Dimension":
            dim = int(_records(name, b"1 " + body, 1)[0, 0])
        elif name == "Vertices":
            if dim not in (2, 3):
                raise ValueError("its Vertices do not follow a Dimension of 2 or 3")
            points = _records(name, body, dim + 1)[:, :dim]
        elif name in _SHAPES:
            kind = Kind.from_meshio(_SHAPES[name])
            rows = scan.as_integers(_records(name, body, kind.num_nodes + 1), name)
            blocks.append(Block(kind, rows[:, :-1] - 1, rows[:, -1]))
        elif re.fullmatch(rf"({'|'.join(_SHAPES)})[PQ][2-9]", name):
            raise unsupported(f"curved elements ({name})")
        elif name in ("Polygons", "Polyhedra"):
            raise unsupported(name.lower())
    if points is None:
        raise ValueError("it has no Vertices: it is cut off, or is not a Medit mesh")
    notes = (
        [] if b"End" in parts else ["there is no End: if the file is cut off, groups are missing"]
    )
    return RawMesh(points, blocks, notes=notes)


def _records(name: str, body: bytes, width: int) -> Floats:
    values = scan.floats(body, name)
    count = scan.check_count(int(scan.as_integers(values[:1], name).sum()), name)
    if len(values) != 1 + count * width:
        raise ValueError(f"{name} is cut off or damaged: it does not hold {count} records")
    return np.reshape(values[1:], (count, width))
