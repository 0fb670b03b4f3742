"""Reading through meshio, and the formats that are passed to it unchecked."""

import pickle
import re
import signal
import tempfile
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np

from dolfinx_multimesh.files.contents.raw import Block, Kind, RawMesh
from dolfinx_multimesh.files.contents.tags import choose_tags
from dolfinx_multimesh.files.contents.text import load, plain_lines
from dolfinx_multimesh.files.workers import last_words, run_worker

# What meshio may use: a fixed allowance, and more for each byte of the file.
_SECONDS, _SECONDS_PER_BYTE = 5.0, 5e-6
_MEMORY, _MEMORY_PER_BYTE = 2**30, 200
# Text formats in which the kind and amount of white space mean nothing, except to meshio.
_FREE_FORM = ("ansys", "avsucd", "mdpa", "off", "permas", "ply", "stl", "su2", "tecplot", "tetgen")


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
    blocks = [Block(Kind.from_meshio(cells.type), cells.data) for cells in mesh.cells]
    if not blocks:
        return RawMesh(mesh.points, [])
    sizes = [len(block.nodes) for block in blocks]
    arrays = {
        name: np.concatenate([part.ravel() for part in parts])
        for name, parts in mesh.cell_data.items()
        if [part.size for part in parts] == sizes
    }
    tags = choose_tags(arrays, notes)
    if tags is None:
        return _with_cell_sets(mesh, blocks, notes)
    parts = np.split(tags, np.cumsum(sizes)[:-1])
    blocks = [replace(block, tags=part) for block, part in zip(blocks, parts, strict=True)]
    names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu"
    }
    return RawMesh(mesh.points, blocks, names, notes)


def _with_cell_sets(mesh: meshio.Mesh, blocks: list[Block], notes: list[str]) -> RawMesh:
    """Make a group of each named set of elements, numbered from 1 in the file's order."""
    names, groups = {}, []
    for tag, (name, parts) in enumerate(mesh.cell_sets.items(), start=1):
        if len(parts) != len(blocks) or any(np.ndim(part) > 1 for part in parts):
            notes.append(f"the set {name!r} was left out, since meshio does not place its elements")
            continue
        for block, rows in zip(blocks, parts, strict=True):
            if rows is not None and len(rows):
                names[block.kind.dim, tag] = name
                groups.append(Block.group(block.kind, block.nodes[rows], tag))
    return RawMesh(mesh.points, blocks + groups, names, notes)


def run_meshio(files: dict[str, bytes], form: str) -> tuple[meshio.Mesh, str]:
    """Read the first of some files, given by name and contents. Return also meshio's warnings."""
    size = sum(map(len, files.values()))
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            Path(folder, name).write_bytes(data)
        source, target = Path(folder, next(iter(files))), Path(folder, "result")
        limits = [_SECONDS + _SECONDS_PER_BYTE * size, _MEMORY + _MEMORY_PER_BYTE * size]
        worker = run_worker("meshio_worker.py", source, form, target, *limits)
        if worker.returncode == -signal.SIGPROF:
            result = "meshio does not come to its end"
        elif worker.returncode:
            result = f"meshio stopped with status {worker.returncode}. {last_words(worker)}"
        else:
            result = pickle.loads(target.read_bytes())
    if isinstance(result, str):
        # meshio prints the reason before it exits.
        reason = " ".join(worker.stdout.decode(errors="replace").split())
        raise ValueError(
            f"{result}{f' ({reason})' if reason else ''}. Either it is incomplete, or it uses a "
            f"part of the format {form} that meshio lacks; export it as Gmsh, MED or Abaqus, or "
            "open and save it in Gmsh or ParaView"
        )
    plain = re.sub(r"\x1b\[[\d;]*m", "", worker.stderr.decode(errors="replace"))
    return result, " ".join(plain.split())
