"""VTK's unstructured grids, which meshio decodes, and the `.pvd` and `.pvtu` files that list them.

meshio keeps only the last piece of a file, skips cells of types that it does not know, and takes
for errors DOLFINx's version number and cell types, and arrays that are empty or hold no numbers.
All that is seen to here.
"""

import re
from base64 import b64encode
from copy import copy
from itertools import pairwise
from pathlib import Path

import meshio
import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.kinds import unsupported
from dolfinx_multimesh.files.contents.raw import FIRST_STEP, PARAVIEW_JOINS, RawMesh, naming
from dolfinx_multimesh.files.contents.text import decode, load, parse_xml
from dolfinx_multimesh.files.formats.with_meshio import as_raw
from dolfinx_multimesh.files.workers import run_meshio

_CONVERT = "save it as .vtu from ParaView, after the filter Append Datasets"
_SKIPPED = {2: "poly-vertices", 4: "poly-lines", 6: "triangle strips"}
_OFFSET = rb"""\soffset\s*=\s*["']\s*(\d+)\s*["']"""
_NO_NUMBERS = (
    rb"""(?s)<((?:Data)?Array)(?=[^>]*\s(?:type\s*=\s*.(?:String|Bit)|NumberOfTuples\s*=\s*.0)\b)"""
    rb"([^>]*?)(?:/>|>.*?</\1>)"
)
_C_TYPES = {b"vtkIdType": b"int32", b"signed_char": b"int8"} | {
    sign + name: short + b"int%d" % bits
    for sign, short in ((b"", b""), (b"unsigned_", b"u"))
    for name, bits in ((b"char", 8), (b"short", 16), (b"int", 32), (b"long", 64))
}
_TYPED = rb"(\n(?:SCALARS \S+|\S+ \d+ \d+) )(%s)(?=\s)" % b"|".join(_C_TYPES)
_IDS = "vtkOriginalPointIds"


def read_vtk(data: bytes, path: Path) -> RawMesh:
    """Read a `.vtu` file, all pieces of a `.pvtu` file, or the first time of a `.pvd` file."""
    if _type(data) != "Collection":
        return _read_grid(data, path)
    meshes = []
    for name in _first_and_last(data):
        with naming(name):
            meshes.append(_read_grid(load(path.parent / name), path.parent / name))
    first, last = (_centres(mesh) for mesh in (meshes[0], meshes[-1]))
    if first.shape != last.shape or not np.allclose(first, last, 1e-6, 1e-6 * np.ptp(first)):
        meshes[0].notes.append(FIRST_STEP)
    return meshes[0]


def read_legacy_vtk(data: bytes, path: Path) -> RawMesh:
    """Read a `.vtk` file."""
    kind = re.search(rb"(?i)[\r\n]\s*DATASET\s+(\w+)", data)
    if kind and kind[1].upper() != b"UNSTRUCTURED_GRID":
        raise ValueError(f"it is VTK's {kind[1].decode()}, not an unstructured grid; {_CONVERT}")
    header = re.match(rb"(?is)\s*# vtk DataFile Version\s*(\d+).*?[\r\n]\s*(ASCII|BINARY)\s", data)
    if not header:
        raise ValueError("it is cut off, or is not a VTK file: it says neither ASCII nor BINARY")
    # meshio takes only UTF-8 titles and Unix line ends, and misreads C's types in version 5.
    body, recent = data[header.end() :], int(header[1]) >= 5
    if header[2].upper() == b"ASCII":
        body = decode(body).replace("\r\n", "\n").replace("\r", "\n").encode()
    if recent:
        body = re.sub(_TYPED, lambda match: match[1] + b"vtktype" + _C_TYPES[match[2]], body)
    start = b"# vtk DataFile Version %s\n\n%s\n" % (b"5.1" if recent else b"4.2", header[2])
    notes: list[str] = []
    mesh = _decode(start + body, "vtk", notes)
    if b"Created by Gmsh" in header[0]:
        _in_order(mesh, "TETRAHEDRON", "GMSH")
    return as_raw(mesh, notes)


def _in_order(mesh: meshio.Mesh, shape: str, order: str) -> None:
    """Mark the Lagrange cells of one shape as having their nodes in another order than VTK's."""
    for block in mesh.cells:
        if block.type == f"VTK_LAGRANGE_{shape}":
            block.type = f"{order}_LAGRANGE_{shape}"


def _type(data: bytes) -> str:
    match = re.search(rb"""<VTKFile[^>]*\stype\s*=\s*["'](\w+)""", data)
    if not match or b"</VTKFile" not in data:
        raise ValueError("it is cut off, or is not a VTK file")
    return match[1].decode()


def _first_and_last(data: bytes) -> list[str]:
    entries = parse_xml(data).findall("Collection/DataSet")
    if not entries:
        raise ValueError("it lists no file")
    time = entries[0].get("timestep")
    files = list({e.get("file", ""): 0 for e in entries if e.get("timestep") == time})
    # DOLFINx lists each call of a write method as part 0, whatever the time.
    if len({e.get("part") for e in entries if e.get("timestep") == time}) > 1 or (
        time is None and len(files) > 1
    ):
        raise ValueError(f"its mesh is in several pieces ({', '.join(files)}); {PARAVIEW_JOINS}")
    return list(dict.fromkeys([files[0], entries[-1].get("file", "")]))


def _centres(mesh: RawMesh) -> Floats:
    """Return the coordinates of the elements' centres, each sorted on its own."""
    parts = [mesh.points.take(b.nodes, axis=0, mode="clip").mean(axis=1) for b in mesh.blocks]
    return np.sort(np.concatenate(parts or [np.zeros((1, 3))]), axis=0)


def _read_grid(data: bytes, path: Path) -> RawMesh:
    notes: list[str] = []
    if _type(data) != "PUnstructuredGrid":
        _check_alone(path)
        pieces = [_read_piece(data, notes)]
    else:
        pieces = []
        for name in _sources(data):
            with naming(f"its piece {name}"):
                pieces.append(_read_piece(load(path.parent / name), notes))
            scan.check_count(sum(len(piece.points) for piece in pieces), "nodes")
    pieces = [piece for piece in pieces if piece.cells]
    if len(pieces) > 1:
        return as_raw(_join(pieces), notes)
    if not pieces:
        return RawMesh(np.empty((0, 3)), [])
    ghosts = [
        *pieces[0].cell_data.get("vtkGhostType", []),
        pieces[0].point_data.get("vtkGhostType"),
    ]
    if any(np.any(flags) for flags in ghosts):
        raise ValueError("it has ghosts, so it is one piece of a mesh; give the .pvtu or .pvd file")
    return as_raw(pieces[0], notes)


def _sources(data: bytes) -> list[str]:
    return [piece.get("Source", "") for piece in parse_xml(data).iter("Piece")]


def _check_alone(path: Path) -> None:
    """Refuse a piece that a `.pvtu` file lists among others, as DOLFINx and VTK name them."""
    if match := re.fullmatch(r"(.*)_p\d+_(\d+)\.vtu|(.*)_\d+\.vtu", path.name):
        name = "".join(filter(None, match.groups())) + ".pvtu"
        for whole in (path.with_name(name), path.absolute().parent.parent / name):
            names = [Path(n).name for n in _sources(load(whole))] if whole.is_file() else []
            if len(names) > 1 and path.name in names:
                raise ValueError(f"it is one of {len(names)} pieces of a mesh; give {whole}")


def _read_piece(data: bytes, notes: list[str]) -> meshio.Mesh:
    if (kind := _type(data)) != "UnstructuredGrid":
        raise ValueError(f"it is VTK's {kind}, not an unstructured grid; {_CONVERT}")
    head, mark, appended = data.partition(b"<AppendedData")
    head = re.sub(rb"<!--.*?-->|<\?xml.*?\?>", b"", head, flags=re.DOTALL).lstrip()
    counts = re.findall(rb"""<Piece[^>]*NumberOfCells\s*=\s*["']\s*(\d+)""", head)
    if len(counts) > 1:
        raise ValueError(f"its mesh is in {len(counts)} pieces; {PARAVIEW_JOINS}")
    if counts == [b"0"]:
        return meshio.Mesh(np.empty((0, 3)), [])
    if b"vtkLZ4" in head:
        raise ValueError("it is compressed with LZ4; save it from ParaView with ZLib")
    version = re.compile(rb"""(<VTKFile[^>]*\sversion\s*=\s*["'])([^"']*)""")
    # Later versions only reorder the nodes of Lagrange hexahedra, from 2.1, and add to polyhedra.
    early = not (stated := version.search(head)) or stated[2] < b"2.1"
    head = version.sub(rb"\g<1>1.0", head, count=1)
    head = _without_other_data(re.sub(_OFFSET, rb' offset="\1"', head), notes)
    if re.match(rb"""[^>]*["']raw["']""", appended):
        mesh = _decode(_as_base64(head, appended.partition(b"_")[2]), "vtu", notes)
    else:
        mesh = _decode(head + mark + appended, "vtu", notes)
    if early:
        _in_order(mesh, "HEXAHEDRON", "VTK8")
    return mesh


def _without_other_data(head: bytes, notes: list[str]) -> bytes:
    """Drop the arrays that are empty or hold text or bits. Only cell data could be groups."""
    cell_data = head.partition(b"<CellData")[2].partition(b"</CellData")[0]
    for _, attributes in re.findall(_NO_NUMBERS, cell_data):
        name = b"".join(re.findall(rb"""\sName\s*=\s*["']([^"']*)""", attributes))
        notes.append(f"the cell data {decode(name)!r} was left out, since it holds no numbers")
    return re.sub(_NO_NUMBERS, b"", head)


def _as_base64(head: bytes, raw: bytes) -> bytes:
    """Recode raw appended data. meshio's own way mixes up arrays whose offsets coincide."""
    order = ">" if b"BigEndian" in head else "<"
    word = np.dtype(order + ("u8" if re.search(rb"header_type\s*=\s*.UInt64", head) else "u4"))
    starts = sorted({int(offset) for offset in re.findall(_OFFSET, head)})
    text, moved = bytearray(), {}
    for start, end in pairwise([*starts, len(raw)]):
        moved[start], array = len(text), raw[start:end]
        # A compressed array starts with three words, and the size of each of its blocks.
        words = 3 + int(np.frombuffer(array, word, 1)[0]) if b"compressor" in head else 1
        size = words * word.itemsize
        text += b64encode(array[:size]) + b64encode(array[size:])
    head = re.sub(_OFFSET, lambda match: b' offset="%d"' % moved[int(match[1])], head)
    return head + b'<AppendedData encoding="base64">_' + text + b"</AppendedData></VTKFile>"


def _decode(data: bytes, form: str, notes: list[str]) -> meshio.Mesh:
    mesh, remarks = run_meshio({f"mesh.{form}": data}, form)
    for code in sorted({int(code) for code in re.findall(r"handle \(type (\d+)\)", remarks)}):
        if code not in (2, 4):
            raise unsupported(_SKIPPED.get(code, f"cells of VTK type {code}"))
        notes.append(f"the {_SKIPPED[code]} were left out")
    given = mesh.cell_data.get("HigherOrderDegrees", [])
    for block, degrees in zip(mesh.cells, given, strict=False):
        if "LAGRANGE" in block.type and np.ptp(degrees[:, : block.dim], axis=1).any():
            raise unsupported("cells whose order differs between their directions")
    return mesh


def _join(pieces: list[meshio.Mesh]) -> meshio.Mesh:
    """Join pieces by the global numbers of their nodes. Positions alone would close a slit."""
    refusal = ValueError(
        f"its {len(pieces)} pieces do not number their nodes alike; {PARAVIEW_JOINS}"
    )
    if any(_IDS not in piece.point_data for piece in pieces):
        raise refusal
    ids = [scan.as_integers(piece.point_data[_IDS].ravel(), _IDS) for piece in pieces]
    x = np.concatenate([piece.points for piece in pieces])
    numbers, first, rows = np.unique(np.concatenate(ids), return_index=True, return_inverse=True)
    if np.abs(x[first][rows] - x).max() > 64 * np.finfo(x.dtype).eps * np.abs(x).max():
        raise refusal
    cells = []
    for piece, own in zip(pieces, ids, strict=True):
        for block in map(copy, piece.cells):
            block.data = np.searchsorted(numbers, own[block.data])
            cells.append(block)
    names = [name for name in pieces[0].cell_data if all(name in p.cell_data for p in pieces)]
    arrays = {name: [part for p in pieces for part in p.cell_data[name]] for name in names}
    return meshio.Mesh(x[first], cells, cell_data=arrays)
