"""XDMF files. meshio cannot read those of DOLFINx, which have a grid for each set of tags."""

import re
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from meshio.xdmf.common import xdmf_idx_to_meshio_type

from dolfinx_multimesh.common.arrays import Array
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.kinds import Kind, unsupported
from dolfinx_multimesh.files.contents.raw import FIRST_STEP, Block, RawMesh
from dolfinx_multimesh.files.contents.tags import as_tags, clashes, could_be_tags, with_cell_data
from dolfinx_multimesh.files.contents.text import parse_xml
from dolfinx_multimesh.files.formats.xdmf.arrays import read_array
from dolfinx_multimesh.files.formats.xdmf.grids import find_grids

_SHAPES = {
    "polyvertex": "vertex",
    "polyline": "line",
    "edge": "line",
    "tri": "triangle",
    "quadrilateral": "quad",
    "tetrahedron": "tetra",
    "tet": "tetra",
    "hex": "hexahedron",
}


def read_xdmf(data: bytes, path: Path) -> RawMesh:
    """Read the mesh of an XDMF file, and the tags in its cell data or in further grids."""
    root, folder = parse_xml(data), path.resolve().parent
    notes: list[str] = []
    grids = find_grids(root, notes)
    points, blocks = np.empty((0, 3)), list[Block]()
    if grids.mesh is not None:
        points, blocks = _read_mesh(grids.mesh, folder)
        for grid in grids.copies + grids.last_steps:
            if _same_mesh((points, blocks), _read_mesh(grid, folder)):
                continue
            if grid in grids.copies:
                raise ValueError("its series are on several meshes; save one in a file of its own")
            notes.append(FIRST_STEP)
        arrays = _read_cell_data(grids.mesh, folder, sum(len(block.nodes) for block in blocks))
        blocks = with_cell_data(blocks, arrays, notes) or blocks
    for grid in grids.tags:
        blocks += _read_mesh_tags(grid, folder, blocks, notes)
    return RawMesh(points, blocks, _read_names(root, blocks), notes)


def _read_mesh(grid: Element, folder: Path) -> tuple[Array, list[Block]]:
    return _read_points(grid.findall("Geometry")[0], folder), _read_topology(grid, folder)


def _same_mesh(*meshes: tuple[Array, list[Block]]) -> bool:
    one, other = ([points, *(block.nodes for block in blocks)] for points, blocks in meshes)
    return len(one) == len(other) and all(map(np.array_equal, one, other))


def _read_names(root: Element, blocks: list[Block]) -> dict[tuple[int, int], str]:
    """Read the names that meshio keeps as XML within an `<Information>`."""
    names = {}
    for information in root.iter("Information"):
        if "<map " in (text := information.text or ""):
            information = parse_xml(text.encode())
        for entry in information.iter("map"):
            if re.fullmatch(r"\d -?\d+", key := f"{entry.get('dim')} {(entry.text or '').strip()}"):
                names[int(key[0]), int(key[2:])] = entry.get("key", "")
    # A file of cells has the names of the facets too, though another file has those.
    return {key: name for key, name in names.items() if key[0] in {b.kind.dim for b in blocks}}


def _read_points(geometry: Element, folder: Path) -> Array:
    layout = geometry.get("GeometryType") or geometry.get("Type", "XYZ")
    if layout not in ("XY", "XYZ"):
        raise ValueError(
            f"its geometry type is {layout}, not XY or XYZ; save it as .vtu from ParaView"
        )
    return _rows(read_array(geometry, folder), len(layout), "<Geometry>")


def _read_topology(grid: Element, folder: Path) -> list[Block]:
    topology = grid.findall("Topology")[0]
    name = (topology.get("TopologyType") or topology.get("Type", "unknown")).lower()
    shape, _, order = name.partition("_")
    size = topology.get("NodesPerElement")
    if shape == "polygon" and size in ("3", "4"):
        shape = "triangle" if size == "3" else "quad"
    elif shape == "polyline" and size not in (None, "2"):
        raise unsupported(f"lines of {size} nodes")
    kind = None if name == "mixed" else _kind(_SHAPES.get(shape, shape) + order)
    values = scan.as_integers(read_array(topology, folder), "its <Topology>")
    offset = int(topology.get("BaseOffset", 0))
    if kind is not None:
        return [Block(kind, _rows(values, kind.num_nodes, "<Topology>") - offset)]
    blocks = []
    while len(values):
        if values[0] not in xdmf_idx_to_meshio_type:
            raise unsupported(f"cells of XDMF type {values[0]}")
        kind = _kind(xdmf_idx_to_meshio_type[values[0]])
        # Points and lines give their number of nodes after their type.
        header = 2 if values[0] <= 2 else 1
        records = scan.leading_records(values, header + kind.num_nodes, header)
        if values[0] == 2 and values[1] != 2:
            raise unsupported(f"lines of {values[1]} nodes")
        blocks.append(Block(kind, records[:, header:] - offset))
        values = values[records.size :]
    return blocks


def _kind(name: str) -> Kind:
    """Look up a kind. XDMF's order of nodes is VTK's, except in hexahedra above order 2."""
    kind = Kind.named(name)
    if kind.name == "hexahedra" and kind.degree > 2:
        raise unsupported(
            f"XDMF's own hexahedra of {kind.num_nodes} nodes", "save it as Gmsh or VTU"
        )
    return kind


def _rows(values: Array, width: int, where: str) -> Array:
    if len(values) % width:
        raise ValueError(f"its {where} does not divide into rows of {width} values")
    return values.reshape(-1, width)


def _read_cell_data(grid: Element, folder: Path, count: int) -> dict[str, Array]:
    """Read the attributes that have one value for each of the grid's `count` elements."""
    arrays = {
        attribute.get("Name", ""): read_array(attribute, folder)
        for attribute in grid.findall("Attribute[@Center='Cell']")
        if attribute.get("AttributeType", attribute.get("Type", "Scalar")) == "Scalar"
    }
    return {name: values for name, values in arrays.items() if len(values) == count}


def _read_mesh_tags(
    grid: Element, folder: Path, earlier: list[Block], notes: list[str]
) -> list[Block]:
    """Read a grid from `XDMFFile.write_meshtags`, unless its numbers already mean others."""
    name = grid.get("Name", "unnamed")
    blocks = _read_topology(grid, folder)
    # Even without their tags, the elements are checked to be the mesh's.
    blocks = [replace(block, tags_only=True) for block in blocks]
    arrays = _read_cell_data(grid, folder, len(blocks[0].nodes)) if len(blocks) == 1 else {}
    if len(arrays) != 1 or not could_be_tags(values := next(iter(arrays.values()))):
        notes.append(f"the grid {name!r} was left out, since it is not one set of integer tags")
        return blocks
    block = replace(blocks[0], tags=as_tags(values, name))
    if clashes([block], earlier, block.kind.dim):
        notes.append(f"the tags {name!r} were left out, since earlier tags use the same numbers")
        return blocks
    return [block]
