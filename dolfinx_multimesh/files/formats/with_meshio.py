"""What meshio has read as a `RawMesh`, and the formats that are passed to it unchecked."""

import re
from pathlib import Path

import meshio
import numpy as np
from basix import CellType

from dolfinx_multimesh.files.contents.kinds import Kind
from dolfinx_multimesh.files.contents.raw import Block, RawMesh
from dolfinx_multimesh.files.contents.tags import with_cell_data
from dolfinx_multimesh.files.contents.text import load, plain_lines
from dolfinx_multimesh.files.workers import run_meshio

# Text formats in which the kind and amount of white space mean nothing, except to meshio.
_FREE_FORM = ("ansys", "avsucd", "mdpa", "off", "permas", "ply", "stl", "su2", "tecplot", "tetgen")
_ANY_ORDER = {
    "CURVE": "line",
    "TRIANGLE": "triangle",
    "QUADRILATERAL": "quad",
    "TETRAHEDRON": "tetra",
    "HEXAHEDRON": "hexahedron",
    "WEDGE": "wedge",
}


def formats_for(name: str) -> list[str]:
    """Return meshio's formats for a file's name, which is in lower case."""
    known = meshio.extension_to_filetypes
    return [form for suffix in known if name.endswith(suffix) for form in known[suffix]]


def read_unchecked(data: bytes, path: Path, formats: list[str]) -> RawMesh:
    """Read a file in the first of meshio's `formats`, with a note that nothing vouches for it."""
    files = {path.name.lower().removesuffix(".gz"): data}
    if formats == ["tetgen"]:
        pair = [path.with_suffix(suffix) for suffix in (".node", ".ele")]
        files = {file.name: load(file) for file in pair}
    # These formats' binary kinds have counts, and so zero bytes.
    if formats[0] in _FREE_FORM and b"\0" not in data:
        files = {name: _single_spaced(text) for name, text in files.items()}
    mesh, remarks = run_meshio(files, formats[0])
    top = max((block.dim for block in mesh.cells), default=0)
    count = sum(len(block) for block in mesh.cells if block.dim == top)
    note = (
        f"the format {formats[0]} is passed to meshio unchecked, which can lose cells and groups; "
        f"compare the {count:,} cells that it read with your mesher's count. {remarks}"
    )
    return as_raw(mesh, [note.strip()])


def _single_spaced(text: bytes) -> bytes:
    return re.sub(rb"[ \t]+", b" ", plain_lines(text)).lstrip()


def as_raw(mesh: meshio.Mesh, notes: list[str]) -> RawMesh:
    """Take the groups from the cell data, or failing that from the sets of elements."""
    blocks = [Block(_kind(cells), cells.data) for cells in mesh.cells]
    if not blocks:
        return RawMesh(mesh.points, [])
    sizes = [len(block.nodes) for block in blocks]
    arrays = {
        name: np.concatenate([part.ravel() for part in parts])
        for name, parts in mesh.cell_data.items()
        if [part.size for part in parts] == sizes
    }
    if not (tagged := with_cell_data(blocks, arrays, notes)):
        return _with_cell_sets(mesh, blocks, notes)
    names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu"
    }
    return RawMesh(mesh.points, tagged, names, notes)


def _kind(cells: meshio.CellBlock) -> Kind:
    """Look up a type in VTK's order, which is meshio's."""
    name, size = cells.type, cells.data.shape[1] if isinstance(cells.data, np.ndarray) else 0
    if name in ("pixel", "voxel"):
        return Kind.linear(CellType.quadrilateral if name == "pixel" else CellType.hexahedron)
    if name == "polygon" and size in (3, 4):
        return Kind.from_size(2, size)
    version, _, shape = name.partition("_LAGRANGE_")
    if shape in _ANY_ORDER:
        return Kind.named(f"{_ANY_ORDER[shape]}{size}", version.lower())
    return Kind.named(name)


def _with_cell_sets(mesh: meshio.Mesh, blocks: list[Block], notes: list[str]) -> RawMesh:
    """Make a group of each named set of elements, numbered from 1 in the file's order."""
    raw = RawMesh(mesh.points, list(blocks), notes=notes)
    for tag, (name, parts) in enumerate(mesh.cell_sets.items(), start=1):
        if len(parts) != len(blocks) or any(np.ndim(part) > 1 for part in parts):
            notes.append(f"the set {name!r} was left out, since meshio does not place its elements")
            continue
        pairs = zip(blocks, parts, strict=True)
        members = [block.select(rows) for block, rows in pairs if rows is not None and len(rows)]
        raw.add_group(tag, name, members)
    return raw
