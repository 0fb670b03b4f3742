"""All formats other than Gmsh and XDMF, through meshio."""

import pickle
import signal
import tempfile
from dataclasses import replace
from pathlib import Path

import meshio
import numpy as np

from dolfinx_multimesh.files.raw import Block, Kind, RawMesh, without_bom
from dolfinx_multimesh.files.tag_arrays import choose_tags
from dolfinx_multimesh.files.workers import last_words, run_worker

# What meshio may use: a fixed allowance, and more for each byte of the file.
_SECONDS, _SECONDS_PER_BYTE = 5.0, 5e-6
_MEMORY, _MEMORY_PER_BYTE = 2**30, 200


def read_with_meshio(path: Path) -> RawMesh:
    """Read a file in the format that its extension stands for."""
    if not path.name.lower().endswith(tuple(meshio.extension_to_filetypes)):
        raise ValueError(
            f"the extension {path.suffix!r} is not that of a known mesh format, "
            "such as .msh, .xdmf, .vtu, .vtk, .mesh or .inp"
        )
    mesh = _run_meshio(path)
    blocks = [Block(Kind.from_meshio(cells.type), cells.data) for cells in mesh.cells]
    if not blocks:
        return RawMesh(mesh.points, [])
    sizes = [len(block.nodes) for block in blocks]
    arrays = {
        name: np.concatenate([part.ravel() for part in parts])
        for name, parts in mesh.cell_data.items()
        if [part.size for part in parts] == sizes
    }
    notes: list[str] = []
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
                groups.append(Block(block.kind, block.nodes[rows], np.full(len(rows), tag), True))
    return RawMesh(mesh.points, blocks + groups, names, notes)


def _run_meshio(path: Path) -> meshio.Mesh:
    data = path.read_bytes()
    plain = without_bom(data)
    # TetGen keeps a mesh in two files, of which the user may name the smaller.
    pair = [path.with_suffix(".node"), path.with_suffix(".ele")]
    size = sum(p.stat().st_size for p in pair) if path in pair else len(data)
    with tempfile.TemporaryDirectory() as folder:
        if plain != data or path.suffix != path.suffix.lower():
            path = Path(folder, path.name.lower())
            path.write_bytes(plain)
        target = Path(folder, "result")
        limits = [_SECONDS + _SECONDS_PER_BYTE * size, _MEMORY + _MEMORY_PER_BYTE * size]
        worker = run_worker("meshio_worker.py", path, target, *limits)
        if worker.returncode == -signal.SIGPROF:
            raise ValueError("it is cut off or damaged: meshio does not come to its end")
        if worker.returncode:
            raise ValueError(
                f"meshio stopped with status {worker.returncode}. {last_words(worker)}"
            )
        result = pickle.loads(target.read_bytes())
    if isinstance(result, str):
        raise ValueError(result)
    return result
