"""Exodus II files, as Cubit, MOOSE and VTK write them, in classic netCDF or in netCDF-4.

meshio is not used here: it needs the package netCDF4, and loses the blocks and the side sets.
"""

import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import netcdf_file

from dolfinx_multimesh.common.arrays import Array, Longs
from dolfinx_multimesh.common.rows import unshared
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.kinds import Kind, unsupported
from dolfinx_multimesh.files.contents.raw import Block, RawMesh
from dolfinx_multimesh.files.contents.text import decode
from dolfinx_multimesh.files.workers import read_hdf5_trees

# Each variable by its name: its "values", and its attributes by "@" and their name.
Variables = dict[str, dict[str, Any]]

_WANTED = (
    r"coord[xyz]?|(connect|elem_ss|side_ss|node_ns)\d+|(eb|ss|ns)_(prop1|names|status)"
    r"|el_blk_cnt_global"
)
# The first three letters of a type decide, as in the Exodus library.
_DIMENSIONS = (
    dict.fromkeys(("SPH", "CIR", "POI", "NOD"), 0)
    | dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), 1)
    | dict.fromkeys(("TRI", "QUA", "SHE"), 2)
    | dict.fromkeys(("TET", "HEX", "WED", "PYR"), 3)
)
# The corners of the sides 1, 2, ..., counted from 0. A shell's two faces come before its edges.
_SIDES = {
    "triangles": "01 12 20",
    "quadrilaterals": "01 12 23 30",
    "tetrahedra": "013 123 032 021",
    "hexahedra": "0154 1265 2376 0473 0321 4567",
    "prisms": "0143 1254 0352 021 345",
    "pyramids": "014 124 234 043 0321",
}


class _Part(NamedTuple):
    """An element block with its type, and how many elements the blocks before it have."""

    block: Block
    type: str
    start: int


class _Group(NamedTuple):
    noun: str
    number: int
    name: str
    members: list[Block]


def read_exodus(data: bytes, path: Path) -> RawMesh:
    """Read the mesh. Blocks and side sets keep their numbers, and node sets have only names."""
    file = _variables(data, path)
    axes = [file[name]["values"] for name in ("coordx", "coordy", "coordz") if name in file]
    if not axes and "coord" not in file:
        raise ValueError("it is a netCDF file with no Exodus coordinates")
    points = np.column_stack(axes) if axes else file["coord"]["values"].T
    parts, groups, count = [], [], 0
    for key, number, name in _listed(file, "eb", "connect"):
        parts.append(_part(file[f"connect{key}"], count))
        groups.append(_Group("block", number, name, [parts[-1].block]))
        count += len(parts[-1].block.nodes)
    if "el_blk_cnt_global" in file and file["el_blk_cnt_global"]["values"].sum() > count:
        raise ValueError("it is one piece of a decomposed mesh; join the pieces with SEACAS's epu")
    raw = RawMesh(points, [part.block for part in parts])

    listed = _listed(file, "ss", "elem_ss")
    pairs = [(_indices(file, f"elem_ss{k}"), _indices(file, f"side_ss{k}")) for k, _, _ in listed]
    if points.shape[1] == 3 and _triangles_are_shells(parts, pairs, raw.notes):
        parts = [p._replace(type="SHELL") if p.type[:3] == "TRI" else p for p in parts]
    for (_, number, name), (elements, sides) in zip(listed, pairs, strict=True):
        if ((elements < 0) | (elements >= count)).any():
            raise ValueError(f"its side set {number} has an element that the mesh lacks")
        members = [block for part in parts for block in _sides(part, elements, sides, number)]
        groups.append(_Group("side set", number, name, members))
    _add_groups(raw, groups)

    for key, number, name in _listed(file, "ns", "node_ns"):
        nodes = _indices(file, f"node_ns{key}")
        if ((nodes < 0) | (nodes >= len(points))).any():
            raise ValueError(f"its node set {number} has a node that the mesh lacks")
        name = name or f"nodeset_{number}"
        raw.node_sets[name] = np.append(raw.node_sets.get(name, nodes[:0]), nodes)
    return raw


def _variables(data: bytes, path: Path) -> Variables:
    if data.startswith(b"\x89HDF"):
        return read_hdf5_trees(data, path.name, _WANTED)
    try:
        with netcdf_file(io.BytesIO(data)) as file:
            return {
                name: {"values": variable.data, "@elem_type": getattr(variable, "elem_type", b"")}
                for name, variable in file.variables.items()
                if re.fullmatch(_WANTED, name)
            }
    except (ValueError, TypeError, LookupError, OverflowError) as error:
        raise ValueError(f"it is cut off, or is not netCDF: {error}") from None


def _listed(file: Variables, prefix: str, array: str) -> list[tuple[int, int, str]]:
    """Return the place, from 1, the number and the name of each block or set that has members."""
    places = sorted(int(name[len(array) :]) for name in file if re.fullmatch(rf"{array}\d+", name))
    numbers = file.get(f"{prefix}_prop1", {}).get("values", [])
    if places and not 1 <= places[0] <= places[-1] <= len(numbers):
        raise ValueError(f"it is damaged: {prefix}_prop1 does not number each {array}")
    for place in np.flatnonzero(file.get(f"{prefix}_status", {}).get("values", [])) + 1:
        if place not in places and prefix == "eb":
            raise unsupported(f"a block with no {array}{place}, as for polyhedra")
    rows = file.get(f"{prefix}_names", {}).get("values", [])
    names = {k: decode(row.tobytes().partition(b"\0")[0]).strip() for k, row in enumerate(rows, 1)}
    return [(place, int(numbers[place - 1]), names.get(place, "")) for place in places]


def _indices(file: Variables, name: str) -> Longs:
    if name not in file:
        raise ValueError(f"it is damaged: it has no {name}")
    return scan.as_integers(file[name]["values"], name) - 1


def _part(variable: dict[str, Any], start: int) -> _Part:
    stated, nodes = variable.get("@elem_type", b""), variable["values"]
    name = (decode(stated) if isinstance(stated, bytes) else stated).strip("\0 ").upper()
    if name[:3] not in _DIMENSIONS or nodes.ndim != 2 or name.startswith("HEXSHELL"):
        raise unsupported(f"elements of the Exodus type {name!r}")
    # A shell in the plane is a line.
    dim = 1 if name[:3] == "SHE" and nodes.shape[1] == 2 else _DIMENSIONS[name[:3]]
    kind = Kind.from_size(dim, nodes.shape[1], "exodus")
    if dim > 1 and name[:3] != "SHE" and kind.name[:3] != name[:3].lower().replace("wed", "pri"):
        raise unsupported(f"elements of the Exodus type {name} with {kind.num_nodes} nodes")
    return _Part(Block(kind, scan.as_integers(nodes, "a block") - 1), name, start)


def _sides(part: _Part, elements: Array, sides: Array, number: int) -> list[Block]:
    """Return the sides, counted from 0, that a side set takes of one block's elements."""
    block, rows = part.block, elements - part.start
    own = (rows >= 0) & (rows < len(block.nodes))
    if block.kind.dim < 2:
        return [block.select(rows[own])]
    words = _SIDES[block.kind.name].split()
    if "SHELL" in part.type:
        words = ["0123"[: len(words)]] * 2 + words
    if ((sides[own] < 0) | (sides[own] >= len(words))).any():
        raise ValueError(f"its side set {number} has a side that a {part.type} lacks")
    return [block.select(rows[own & (sides == k)]).side(word) for k, word in enumerate(words)]


def _triangles_are_shells(
    parts: list[_Part], sets: list[tuple[Longs, Longs]], notes: list[str]
) -> bool:
    """Tell whether the edges of triangles in space are the sides 3 to 5, or else 1 to 3."""
    if not sets or any(part.block.kind.dim == 3 for part in parts):
        return True
    elements, sides = (np.concatenate(arrays) for arrays in zip(*sets, strict=True))
    edges, listed = [], []
    for block, name, start in (part for part in parts if part.block.kind.dim == 2):
        rows = elements - start
        own = (rows >= 0) & (rows < len(block.nodes)) & (name[:3] == "TRI" and "SHELL" not in name)
        if (sides[own] > 2).any():
            return True
        for k, word in enumerate(_SIDES[block.kind.name].split()):
            edges.append(block.side(word).nodes)
            listed.append(np.isin(np.arange(len(block.nodes)), rows[own & (sides == k)]))
    if not any(flags.any() for flags in listed):
        return True
    shells = bool(unshared(np.concatenate(edges))[np.concatenate(listed)].mean() <= 0.5)
    notes.append(
        f"the edges of triangles were taken to be the sides {'3 to 5' if shells else '1 to 3'}, "
        "as programs differ in that for nodes in space; check where the side sets lie"
    )
    return shells


def _add_groups(raw: RawMesh, groups: list[_Group]) -> None:
    """Add groups. Blocks have the first claim to a number among cells, and side sets elsewhere."""
    top = max((block.kind.dim for block in raw.blocks), default=0)
    spare, taken = max((group.number for group in groups), default=0), set()
    claims = [
        (dim, group)
        for group in groups
        for dim in sorted({block.kind.dim for block in group.members if len(block.nodes)})
    ]
    claims.sort(key=lambda claim: (claim[0] == top) != (claim[1].noun == "block"))
    for dim, (noun, tag, name, members) in claims:
        if (dim, tag) in taken:
            spare += 1
            raw.notes.append(f"the {noun} {tag} is group {spare}, since its number is taken")
            tag = spare
        taken.add((dim, tag))
        if name:
            raw.names[dim, tag] = name
        raw.blocks.extend(
            replace(block, tags=np.full(len(block.nodes), tag), tags_only=True)
            for block in members
            if block.kind.dim == dim
        )
