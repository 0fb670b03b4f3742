"""XDMF files. meshio cannot read those of DOLFINx, which have a grid for each set of tags."""

from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from dolfinx_multimesh.common.arrays import Array
from dolfinx_multimesh.files.raw import (
    Block,
    Kind,
    RawMesh,
    as_integers,
    leading_records,
    unsupported,
    without_bom,
)
from dolfinx_multimesh.files.tag_arrays import choose_tags
from dolfinx_multimesh.files.xdmf_arrays import read_array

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
_MIXED_CODES = {
    1: "vertex",
    2: "line",
    4: "triangle",
    5: "quad",
    6: "tetra",
    7: "pyramid",
    8: "wedge",
    9: "hexahedron",
    34: "line3",
    36: "triangle6",
    38: "tetra10",
}


def read_xdmf(path: Path) -> RawMesh:
    """Read the mesh of an XDMF file, and the tags in its cell data or in further grids."""
    data = path.read_bytes()
    text = without_bom(data)
    try:
        # A byte-order mark overrules whatever encoding the first line declares.
        root = ElementTree.fromstring((data if text == data else text.decode()).lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"it is cut off, or is not XML: {error}") from None
    grids = root.findall("Domain/Grid[Topology]") or root.findall(".//Grid[Topology]")[:1]
    if root.find(".//Grid[@CollectionType='Spatial']/Grid[2]") is not None:
        raise ValueError("its mesh is in several pieces; save it as one grid")
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    if not meshes:
        raise ValueError("it has no <Grid> with a <Topology> and a <Geometry>")
    if len(meshes) > 1:
        names = ", ".join(grid.get("Name", "unnamed") for grid in meshes)
        raise ValueError(f"it holds several meshes ({names}); save one in a file of its own")

    folder = path.resolve().parent
    notes: list[str] = []
    points = _read_points(meshes[0].findall("Geometry")[0], folder)
    blocks = _read_topology(meshes[0], folder)
    sizes = [len(block.nodes) for block in blocks]
    tags = choose_tags(_read_cell_data(meshes[0], folder, sum(sizes)), notes)
    if tags is not None and blocks:
        parts = np.split(tags, np.cumsum(sizes)[:-1])
        blocks = [replace(block, tags=part) for block, part in zip(blocks, parts, strict=True)]
    for grid in grids:
        if grid is not meshes[0]:
            blocks += _read_mesh_tags(grid, folder, blocks, notes)
    return RawMesh(points, blocks, notes=notes)


def _read_points(geometry: Element, folder: Path) -> Array:
    layout = geometry.get("GeometryType") or geometry.get("Type", "XYZ")
    if layout not in ("XY", "XYZ"):
        raise ValueError(f"its geometry type is {layout}, and only XY and XYZ are supported")
    return _rows(read_array(geometry, folder), len(layout), "<Geometry>")


def _read_topology(grid: Element, folder: Path) -> list[Block]:
    topology = grid.findall("Topology")[0]
    name = (topology.get("TopologyType") or topology.get("Type", "unknown")).lower()
    shape, _, order = name.partition("_")
    kind = None if name == "mixed" else Kind.from_meshio(_SHAPES.get(shape, shape) + order)
    values = as_integers(read_array(topology, folder), "its <Topology>")
    offset = int(topology.get("BaseOffset", 0))
    if kind is not None:
        return [Block(kind, _rows(values, kind.num_nodes, "<Topology>") - offset)]
    blocks = []
    while len(values):
        if values[0] not in _MIXED_CODES:
            raise unsupported(f"cells of XDMF type {values[0]}")
        kind = Kind.from_meshio(_MIXED_CODES[values[0]])
        # Points and lines give their number of nodes after their type.
        header = 2 if values[0] <= 2 else 1
        records = leading_records(values, header + kind.num_nodes, header)
        if values[0] == 2 and values[1] != 2:
            raise unsupported(f"lines of {values[1]} nodes")
        blocks.append(Block(kind, records[:, header:] - offset))
        values = values[records.size :]
    return blocks


def _rows(values: Array, width: int, where: str) -> Array:
    if len(values) % width:
        raise ValueError(f"its {where} does not divide into rows of {width} values")
    return values.reshape(-1, width)


def _read_cell_data(grid: Element, folder: Path, count: int) -> dict[str, Array]:
    """Read the attributes that have one value for each of the grid's `count` elements."""
    arrays = {
        attribute.get("Name", ""): read_array(attribute, folder)
        for attribute in grid.findall("Attribute[@Center='Cell']")
        if attribute.get("AttributeType", "Scalar") == "Scalar"
    }
    return {name: values for name, values in arrays.items() if len(values) == count}


def _read_mesh_tags(
    grid: Element, folder: Path, earlier: list[Block], notes: list[str]
) -> list[Block]:
    """Read a grid from `XDMFFile.write_meshtags`, unless its numbers are already in use."""
    name = grid.get("Name", "unnamed")
    blocks = _read_topology(grid, folder)
    arrays = _read_cell_data(grid, folder, len(blocks[0].nodes)) if len(blocks) == 1 else {}
    try:
        (tags,) = (as_integers(values, name) for values in arrays.values())
    except ValueError:
        notes.append(f"the grid {name!r} was left out, since it is not one set of integer tags")
        return []
    rivals = (block.tags for block in earlier if block.kind == blocks[0].kind)
    if any(rival is not None and np.isin(tags, rival).any() for rival in rivals):
        notes.append(f"the tags {name!r} were left out, since earlier tags use the same numbers")
        return []
    return [replace(blocks[0], tags=tags, tags_only=True)]
