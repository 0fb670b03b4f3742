"""Gmsh's formats 2.2 and 4.1.

meshio is not used here: it fails on files where only some entities have a physical group, keeps
one group of each entity, and allocates from headers and from the largest node number.
"""

import re
from pathlib import Path

import numpy as np

from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.raw import GMSH_CONVERTS, UNTAGGED, RawMesh, number_by_row
from dolfinx_multimesh.files.contents.text import decode
from dolfinx_multimesh.files.formats.gmsh import version2, version4
from dolfinx_multimesh.files.formats.gmsh.sections import Section, parse_encoding, split_sections

_ONLY_GROUPS = (
    "once a Gmsh model has a physical group, its surfaces or volumes are saved only if they are in "
    "one too"
)
_SAVE_ALL = "in format 2.2, Gmsh's -save_all or Mesh.SaveAll empties all groups; use format 4.1"


def read_gmsh(data: bytes, path: Path) -> RawMesh:
    """Read the contents of a Gmsh file."""
    bodies: dict[str, list[bytes]] = {}
    for name, body in split_sections(data):
        bodies.setdefault(name, []).append(body)
    if "MeshFormat" not in bodies:
        raise ValueError("it has no $MeshFormat section; save it in Gmsh format 4.1 or 2.2")
    encoding = parse_encoding(bodies["MeshFormat"][0])
    if "ParametricNodes" in bodies:
        raise ValueError(f"it has parametric nodes in Gmsh format 2; {GMSH_CONVERTS}")
    for name in ("Nodes", "Elements"):
        if name not in bodies:
            raise ValueError(f"it has no ${name} section: it is cut off, or holds no mesh")

    def sections(*names: str) -> list[Section]:
        return [Section(name, body, encoding) for name in names for body in bodies.get(name, [])]

    known = version4.Entities()
    if encoding.version == 2:
        nodes = [version2.read_nodes(section) for section in sections("Nodes")]
        blocks = [b for section in sections("Elements") for b in version2.read_elements(section)]
    else:
        known = version4.read_entities(sections("Entities", "PartitionedEntities"))
        nodes = [part for section in sections("Nodes") for part in version4.read_nodes(section)]
        blocks = [b for part in sections("Elements") for b in version4.read_elements(part, known)]
    if not sum(len(numbers) for numbers, _ in nodes):
        raise ValueError("it has no nodes; mesh the geometry before saving it")
    numbers, points = (np.concatenate(parts) for parts in zip(*nodes, strict=True))
    scan.check_count(len(numbers), "nodes")
    scan.check_count(sum(len(block.nodes) for block in blocks), "elements")
    names = _read_names(b"\n".join(bodies.get("PhysicalNames", [])))
    grouped = any((block.numbers != UNTAGGED).any() for block in blocks)
    unsaved = {dim for (dim, _), groups in known.groups.items() if not groups}
    # All faces of a solid are a closed surface, which the user will not take for the solid.
    faces_only = grouped and unsaved >= {2, 3} and all(block.kind.dim < 3 for block in blocks)
    return RawMesh(
        points,
        number_by_row(blocks, numbers),
        names,
        [f"only some faces of the model's solid were read: {_ONLY_GROUPS}"] if faces_only else [],
        why_no_cells=_ONLY_GROUPS if grouped else "",
        why_empty_groups=_SAVE_ALL if encoding.version == 2 and not grouped else "",
    )


def _read_names(body: bytes) -> dict[tuple[int, int], str]:
    text = decode(body)
    lines = (re.fullmatch(r"(\d)\s+-?(\d+)\s+(.+)", line.strip()) for line in text.splitlines())
    return {(int(line[1]), int(line[2])): line[3].strip('"') for line in lines if line}
