"""Netgen's `.vol` files.

meshio is not used here: it knows neither the sections nor the edge segments of current versions,
and keeps one side of each name. The columns are those of `Mesh::Load` in Netgen's meshclass.cpp.
"""

import re
from pathlib import Path

import numpy as np

from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.kinds import Kind, unsupported
from dolfinx_multimesh.files.contents.raw import Block, RawMesh
from dolfinx_multimesh.files.contents.text import decode, plain_lines

_CODIMENSIONS = {"materials": 0, "bcnames": 1, "cd2names": 2}
# The dimension of a section's elements, and the columns of their group and their number of nodes.
_CELLS = {
    "volumeelements": (3, 0, 1),
    **{f"surfaceelements{extra}": (2, 1, 4) for extra in ("", "gi", "uv")},
}
_SEGMENTS = [f"edgesegments{extra}" for extra in ("", "gi", "gi2", "gi3")]
# The geometry types whose edges in space have a number of their own: CSG and Open CASCADE.
_SOLIDS = (11, 12)


def read_netgen(data: bytes, path: Path) -> RawMesh:
    """Read the elements, with their materials and boundary conditions as groups."""
    text, end, _ = plain_lines(data, b"#").partition(b"\nendmesh")
    _, *parts = re.split(rb"\n([a-z].*)", text)
    sections: dict[str, bytes] = {}
    for heading, body in zip(parts[::2], parts[1::2], strict=True):
        sections.setdefault(decode(heading).strip(), body)
    if "points" not in sections or not (end or data[-1:].isspace()):
        raise ValueError("it is cut off, or is not a Netgen mesh: it lacks points or endmesh")
    if "curvedelements" in sections:
        remedy = "call SecondOrder() on the Netgen mesh in the place of Curve(), and save it again"
        raise unsupported("elements that are curved by Netgen's own coefficients", remedy)
    dim, geometry = (
        int(scan.floats(sections.get(name, default), name).sum())
        for name, default in (("dimension", b"3"), ("geomtype", b"0"))
    )
    blocks = []
    for name, body in sections.items():
        if name in _SEGMENTS:
            blocks += _segments(name, body, dim == 3 and geometry in _SOLIDS)
        elif name in _CELLS:
            blocks += _cells(name, body)
        elif re.search("(surface|volume)elements|edgesegments", name):
            raise ValueError(f"its section {name} is unknown; export it from Netgen as Gmsh2")
    points = scan.table(_lines("points", sections["points"]), 3, "points")
    used = {(block.kind.dim, int(tag)) for block in blocks for tag in np.unique(block.numbers)}
    names = {key: name for key, name in _names(sections, dim).items() if key in used}
    notes = [] if end else ["there is no endmesh: if the file is cut off, names may be missing"]
    return RawMesh(points, blocks, names, notes)


def _counted(name: str, body: bytes) -> tuple[int, bytes]:
    first, _, rest = body.strip().partition(b"\n")
    return scan.leading_count(first, name), rest


def _lines(name: str, body: bytes) -> bytes:
    count, rest = _counted(name, body)
    if (found := len(scan.words_per_line(rest))) != count:
        raise ValueError(f"{name} is cut off or damaged: it claims {count} and holds {found}")
    return rest


def _cells(name: str, body: bytes) -> list[Block]:
    dim, group, size = _CELLS[name]
    lines = _lines(name, body)
    rows = scan.table(lines, size + dim + 2, name)
    sizes = scan.as_integers(rows[:, size], name)
    kinds = {number: Kind.from_size(dim, number or 3, "netgen") for number in np.unique(sizes)}
    if sizes.max(initial=0) > dim + 1:
        rows = scan.table(lines, size + 1 + int(sizes.max()), name)
    blocks = []
    for number, kind in kinds.items():
        chosen = scan.as_integers(rows[sizes == number, : size + 1 + kind.num_nodes], name)
        blocks.append(Block(kind, chosen[:, size + 1 :] - 1, chosen[:, group]))
    return blocks


def _segments(name: str, body: bytes, of_solid: bool) -> list[Block]:
    count, rest = _counted(name, body)
    values = scan.floats(rest, name)
    if not count:
        return []
    if len(values) % count or len(values) < count * (7 if name.endswith("3") else 4):
        raise ValueError(f"{name} is cut off or damaged: it does not hold {count} segments")
    rows = values.reshape(count, -1)
    if name == "edgesegmentsgi3":
        nodes, tags = rows[:, :2], rows[:, 6] + 1
    else:
        nodes, tags = rows[:, 2:4], rows[:, 8 if of_solid and rows.shape[1] > 8 else 0]
    return [
        Block(Kind.from_size(1, 2), scan.as_integers(nodes, name) - 1, scan.as_integers(tags, name))
    ]


def _names(sections: dict[str, bytes], dim: int) -> dict[tuple[int, int], str]:
    names = {}
    edges = decode(sections.get("edgedescriptors", b"")).strip().splitlines()[1:]
    for number, line in enumerate(edges, 1):
        if match := re.fullmatch(r"(?:[-+.\de]+\s+){6,8}(.*\S)\s*", line):
            names[1, number] = match[1]
    for section, codim in _CODIMENSIONS.items():
        for number, name in re.findall(r"\n(\d+)[ \t]+(.*\S)", decode(sections.get(section, b""))):
            names[dim - codim, int(number)] = name
    return names
