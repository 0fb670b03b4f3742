"""Salome's MED files.

Each element and node has one family, and each family lists the groups that it is in. meshio is not
used here: it stops at a family with no group, and at a name that is not ASCII.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dolfinx_multimesh.common.arrays import Longs
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.kinds import Kind, unsupported
from dolfinx_multimesh.files.contents.raw import UNTAGGED, Block, RawMesh
from dolfinx_multimesh.files.contents.text import decode
from dolfinx_multimesh.files.workers import read_hdf5_trees

# An HDF5 group: its members by name, and its attributes by "@" and their name.
Tree = dict[str, Any]

_NAME_LENGTH = 80
_DIMENSIONS = {"PO1": 0, "SE": 1, "TR": 2, "QU": 2, "T": 3, "H": 3, "PY": 3, "PE": 3, "P1": 3}


def read_med(data: bytes, path: Path) -> RawMesh:
    """Read the mesh. Its named groups are numbered from 1, and families keep their numbers."""
    tree = read_hdf5_trees(data, path.name, "ENS_MAA|FAS|JNT")
    notes: list[str] = []
    name, mesh = _only_mesh(tree, notes)
    families = mesh.get("FAS") or tree.get("FAS", {}).get(name, {})
    coordinates = mesh["NOE"]["COO"]
    points = coordinates["values"].reshape(-1, coordinates["@NBR"]).T
    parts = [item for key in ("MAI", "FAC", "ARE") for item in _members(mesh.get(key, {})).items()]
    elements = [_block(*part) for part in parts]

    groups, declared = _groups(families.get("ELEME", {}))
    known = [number for numbers in groups.values() for number in numbers]
    bare = [number for number in (0, *declared) if number not in known] if declared else []
    blocks = [
        replace(b, tags=np.where(np.isin(b.numbers, bare), UNTAGGED, b.numbers)) for b in elements
    ]
    node_sets = {
        group: np.flatnonzero(np.isin(_families(mesh["NOE"], len(points)), members))
        for group, members in _groups(families.get("NOEUD", {}))[0].items()
    }
    raw = RawMesh(points, blocks, notes=notes, node_sets=node_sets)
    first = 1 + max([0, *(int(block.numbers.max(initial=0)) for block in elements)])
    for tag, (group, members) in enumerate(groups.items(), first):
        raw.add_group(tag, group, [b.select(np.isin(b.numbers, members)) for b in elements])
    return raw


def _members(tree: Tree) -> Tree:
    return {name: member for name, member in tree.items() if not name.startswith("@")}


def _only_mesh(tree: Tree, notes: list[str]) -> tuple[str, Tree]:
    meshes = _members(tree.get("ENS_MAA", {}))
    if not meshes:
        raise ValueError(
            "it is an HDF5 file with no MED mesh; give the .xdmf file that describes its arrays, "
            "or export the mesh as MED or VTU"
        )
    if len(meshes) > 1:
        raise ValueError(f"it holds several meshes ({', '.join(meshes)}); export one from Salome")
    ((name, mesh),) = meshes.items()
    if _members(tree.get("JNT") or mesh.get("JNT", {})):
        raise ValueError("it is one part of a partitioned MED mesh; export the whole from Salome")
    if mesh.get("@TYP"):
        raise unsupported("a structured grid")
    if mesh.get("@REP"):
        raise ValueError("its coordinates are cylindrical or spherical; export Cartesian ones")
    if "NOE" in mesh:
        return name, mesh
    steps = [step for _, step in sorted(_members(mesh).items()) if "COO" in step.get("NOE", {})]
    if not steps:
        raise ValueError("it has no nodes; compute the mesh before exporting it")
    if len(steps) > 1:
        notes.append(f"the mesh has {len(steps)} time steps, of which the first was read")
    return name, steps[0]


def _block(name: str, elements: Tree) -> Block:
    dim = next((dim for start, dim in _DIMENSIONS.items() if name.startswith(start)), None)
    if dim is None:
        raise unsupported({"POG": "polygons", "POE": "polyhedra"}.get(name, f"{name} elements"))
    if "NOD" not in elements:
        raise ValueError("its cells are given by their faces; export it with nodal connectivity")
    count = elements["NOD"]["@NBR"]
    nodes = scan.as_integers(elements["NOD"]["values"], name).reshape(-1, count).T - 1
    return Block(Kind.from_size(dim, nodes.shape[1], "med"), nodes, _families(elements, count))


def _families(entities: Tree, count: int) -> Longs:
    if "FAM" not in entities:
        return np.full(count, UNTAGGED)
    return scan.as_integers(entities["FAM"]["values"], "a list of families").reshape(count)


def _groups(families: Tree) -> tuple[dict[str, list[int]], list[int]]:
    """Return the families in each group, by its name, and all families."""
    groups: dict[str, list[int]] = {}
    listed = sorted(_members(families).values(), key=lambda family: abs(family["@NUM"]))
    for family in listed:
        text = family["GRO"]["NOM"]["values"].tobytes() if "GRO" in family else b""
        for start in range(0, len(text), _NAME_LENGTH):
            if name := text[start : start + _NAME_LENGTH].partition(b"\0")[0].strip():
                groups.setdefault(decode(name), []).append(family["@NUM"])
    return groups, [family["@NUM"] for family in listed]
