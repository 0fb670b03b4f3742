"""Legacy DOLFIN's XML meshes, with their markers and those of the files beside them.

meshio is not used here: it skips `<domains>`, takes every file with a similar name for cell data,
and cannot place facets. Attributes are gathered by pattern, since a tree of a million elements
would take gigabytes.
"""

import re
from dataclasses import replace
from pathlib import Path
from xml.parsers import expat

import numpy as np
from basix import CellType

from dolfinx_multimesh.common.arrays import Floats, Longs
from dolfinx_multimesh.common.rows import facets_of
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.kinds import Kind, unsupported
from dolfinx_multimesh.files.contents.raw import UNTAGGED, Block, RawMesh, naming
from dolfinx_multimesh.files.contents.tags import as_tags, clashes, could_be_tags
from dolfinx_multimesh.files.contents.text import decode, load
from dolfinx_multimesh.files.formats.dolfin.facets import number_facets

# What dolfin-convert adds to the mesh's name. In those files, 0 means no group.
_BESIDE = ("_physical_region.xml", "_facet_region.xml")
_FROM_MESHIO = ("_gmsh:physical.xml", "_name_to_read.xml", "_cell_tags.xml")
_MARKERS = rb"<(mesh_value_collection|mesh_?function)\b([^>]*\sdim\s*=[^>]*)(?<!/)>(.*?)</\1"


def read_dolfin(data: bytes, path: Path) -> RawMesh:
    """Read a mesh with its `<domains>`, and the `_region` files that dolfin-convert leaves."""
    text = _checked(data)
    if not re.search(rb"<mesh\s", text):
        raise ValueError(
            "it is XML with no DOLFIN <mesh>; give a MeshFunction as tags, beside its DOLFIN mesh"
        )
    mesh = _read_mesh(text)
    if extra := re.search(rb"<data>.*</data>", text, re.DOTALL):
        names = ", ".join(map(decode, re.findall(rb'\sname="([^"]*)', extra[0])))
        mesh.notes.append(f"the <data> ({names}) was left out; save markers as a MeshFunction")
        text = text.replace(extra[0], b"")
    _add_markers(mesh, text, path.name)
    stem = re.sub(r"(?i)(\.xml)?(\.gz)?$", "", path.name)
    for ending in _BESIDE + _FROM_MESHIO:
        files = [path.with_name(stem + ending + zipped) for zipped in ("", ".gz")]
        for file in [file for file in files if file.is_file()][:1]:
            try:
                with naming(f"{file.name} beside it"):
                    _add_markers(mesh, _checked(load(file)), file.name)
            except ValueError as error:
                if ending in _BESIDE:
                    raise
                mesh.notes.append(f"no groups were read from {error}")
    return mesh


def holds_only_markers(data: bytes) -> bool:
    """Return whether a file is a DOLFIN `MeshFunction` that needs its mesh to mean anything."""
    return b"<dolfin" in data[:4096] and not re.search(rb"<mesh\s", data)


def read_markers(data: bytes, path: Path, mesh: RawMesh) -> RawMesh:
    """Read such a file for a mesh from `read_dolfin`."""
    if not mesh.from_dolfin:
        raise ValueError("it numbers the entities as legacy DOLFIN does, so it needs the XML mesh")
    # The groups of cells help to tell how the facets are numbered.
    known = [block for block in mesh.blocks if block.kind == mesh.blocks[0].kind]
    notes: list[str] = []
    blocks = _markers(_checked(data), known, path.name, notes)
    return RawMesh(mesh.points, blocks, notes=notes)


def _checked(data: bytes) -> bytes:
    try:
        expat.ParserCreate("latin-1").Parse(data.lstrip(), True)
    except expat.ExpatError as error:
        raise ValueError(f"it is cut off, or is not XML: {error}") from None
    return re.sub(rb"<!--.*?-->", b"", data, flags=re.DOTALL)


def _attribute(text: bytes, tag: str, name: str) -> list[bytes]:
    return re.findall(rf"""<{tag}(?=\s)[^>]*?\s{name}\s*=\s*["']([^"']*)""".encode(), text)


def _columns(text: bytes, tag: str, *names: str) -> Floats:
    """Return the named attributes of all elements called `tag`, of shape (elements, names)."""
    count = scan.check_count(len(re.findall(rf"<{tag}\s".encode(), text)), f"<{tag}> elements")
    columns = np.empty((len(names), count))
    for column, name in zip(columns, names, strict=True):
        words = b" ".join(_attribute(text, tag, name))
        values = scan.floats(words.replace(b"true", b"1").replace(b"false", b"0"), f"<{tag}>")
        if len(values) != count:
            raise ValueError(f"a <{tag}> has no {name}")
        column[:] = values
    return columns.T


def _by_index(text: bytes, tag: str, size: int, *names: str) -> Floats:
    rows = _columns(text, tag, "index", *names)
    order = np.argsort(rows[:, 0], kind="stable")
    if len(rows) != size or (rows[order, 0] != np.arange(size)).any():
        raise ValueError(f"it needs a <{tag}> for each index below {size}, and has {len(rows)}")
    return rows[order, 1:]


def _read_mesh(text: bytes) -> RawMesh:
    shapes = [decode(shape) for shape in _attribute(text, "mesh", "celltype")]
    if len(shapes) > 1:
        raise ValueError(f"it holds {len(shapes)} meshes; save one in a file of its own")
    if shapes not in (["triangle"], ["quadrilateral"], ["tetrahedron"], ["hexahedron"]):
        raise unsupported(f"{''.join(shapes) or 'unnamed'} cells")
    kind = Kind.linear(CellType[shapes[0]])
    sizes = [int(_columns(text, tag, "size").sum()) for tag in ("vertices", "cells")]
    axes = "xyz" if kind.dim == 3 or _attribute(text, "vertex", "z") else "xy"
    points = _by_index(text, "vertex", sizes[0], *axes)
    cells = _by_index(text, shapes[0], sizes[1], *(f"v{k}" for k in kind.columns))
    block = Block(kind, scan.as_integers(cells, "a cell"))
    return RawMesh(points, [block], from_dolfin=True)


def _add_markers(mesh: RawMesh, text: bytes, name: str) -> None:
    for block in _markers(text, mesh.blocks, name, mesh.notes):
        if clashes([block], mesh.blocks, block.kind.dim):
            mesh.notes.append(f"markers in {name} were left out: earlier ones use the same numbers")
        else:
            mesh.blocks.append(block)


def _markers(text: bytes, earlier: list[Block], name: str, notes: list[str]) -> list[Block]:
    """Read each `MeshFunction` and `MeshValueCollection`. `earlier` starts with the cells."""
    kind, cells, top = earlier[0].kind, earlier[0].nodes, earlier[0].kind.dim
    if simplex := kind.num_nodes == top + 1:
        # DOLFIN sorts each cell's vertices, and its facet i lies opposite vertex i.
        cells = np.sort(cells, axis=1)
    blocks: list[Block] = []
    for tag, header, body in re.findall(_MARKERS, text, re.DOTALL):
        dim = int(_columns(b"<m" + header, "m", "dim").sum())
        listed = tag == b"mesh_value_collection"
        values = _columns(body, "value" if listed else "entity", "value")[:, 0]
        if dim not in (top, top - 1) or not could_be_tags(values):
            notes.append(f"values of dimension {dim} in {name} are no groups of cells or facets")
            continue
        if dim < top and not simplex:
            notes.append(
                f"markers in {name} were left out: facets of {kind.name} have no known order"
            )
            continue
        if listed:
            nodes = _listed_entities(body, cells, dim == top)
        else:
            values = _by_index(body, "entity", len(values), "value")[:, 0]
            nodes = cells if dim == top else number_facets(cells, values, earlier + blocks, notes)
            if len(values) != len(nodes):
                raise ValueError(
                    f"it has {len(values)} values for the mesh's {len(nodes)} entities of "
                    f"dimension {dim}, so it belongs to another mesh"
                )
        marked = kind if dim == top else Kind.from_size(dim, dim + 1)
        block = Block(marked, nodes, as_tags(values, name), tags_only=True)
        if name.removesuffix(".gz").endswith(_BESIDE):
            block = replace(block, tags=np.where(values == 0, UNTAGGED, block.numbers))
        blocks.append(block)
    return blocks


def _listed_entities(body: bytes, cells: Longs, of_cells: bool) -> Longs:
    places = scan.as_integers(_columns(body, "value", "cell_index", "local_entity"), "a <value>")
    if ((places < 0) | (places >= cells.shape)).any():
        raise ValueError("it marks a cell or facet that the mesh lacks: is it for another mesh?")
    cell, local = places.T
    if of_cells:
        return cells[cell]
    return facets_of(cells)[cell * cells.shape[1] + local]
