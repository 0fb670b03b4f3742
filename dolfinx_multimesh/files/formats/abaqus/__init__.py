"""Abaqus input files of one part, as Abaqus/CAE, CalculiX, Gmsh and others write them.

meshio is not used here: it ends a list at a comment, keeps only the last `*NODE` and the last part,
and gives sets to the wrong elements.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_multimesh.common.arrays import Floats, Longs
from dolfinx_multimesh.common.rows import unshared
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.kinds import Kind, unsupported
from dolfinx_multimesh.files.contents.raw import Block, RawMesh, number_by_row
from dolfinx_multimesh.files.formats.abaqus.deck import Card, read_deck
from dolfinx_multimesh.files.formats.abaqus.sets import NONE, Set, Sets

# A type is a family, the number of nodes, and letters for the physics.
_FAMILIES = {
    1: r"T[23]D|DC1D",
    2: r"CP[ES]G?|CG?AX|(?:DC|DCC|AC|EMC)(?:2D|AX)|WARP2D|M3D|SFM3D|R3D|ACIN3D|DS|STRI|S",
    3: r"(?:C|DC|DCC|AC|EMC|FC|EC|QC|Q)3D|SC|CSS",
}
# Keywords that make or move nodes and elements.
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM", "IMPORT")
_FLATTEN = "import it into Abaqus/CAE and write it again, which lists each node and element"
# The corners of the faces S1, S2, ..., counted from 0.
_FACES = {
    "triangles": "01 12 20",
    "quadrilaterals": "01 12 23 30",
    "tetrahedra": "012 031 132 230",
    "hexahedra": "0123 4765 0451 1562 2673 3740",
    "prisms": "012 354 0341 1452 2530",
    "pyramids": "0123 041 142 243 340",
}
# Blocks, each with the labels of its elements.
_Labelled = list[tuple[Block, Longs]]


def read_abaqus(data: bytes, path: Path) -> RawMesh:
    """Read the mesh, with its element sets, surfaces and node sets as groups."""
    notes: list[str] = []
    deck = read_deck(data, path, notes)
    sets = Sets(deck, notes)
    nodes: list[Floats] = []
    kinds: list[Kind] = []
    elements: list[Longs] = []
    for in_part, card in [(True, c) for c in deck.part] + [(False, c) for c in deck.assembly]:
        if card.keyword in _GENERATORS and (card.body.strip() or card.keyword != "SYSTEM"):
            raise ValueError(f"it uses *{card.keyword}; {_FLATTEN}")
        if card.keyword == "NODE":
            nodes += [_nodes(card)] * in_part
            if "NSET" in card.parameters:
                labels = scan.as_integers(nodes[-1][:, 0], "*NODE") if in_part else NONE
                sets.add("NSET", card.required("NSET"), labels, in_part)
        elif card.keyword == "ELEMENT":
            kind, rows = _elements(card)
            if kind.dim > 1 and not in_part:
                raise ValueError("it has cells both in a part and outside; merge them into one")
            kinds, elements = kinds + [kind] * in_part, elements + [rows] * in_part
            if "ELSET" in card.parameters:
                sets.add("ELSET", card.required("ELSET"), rows[:, 0] if in_part else NONE, in_part)
        elif card.keyword in ("NSET", "ELSET"):
            sets.read_set(card, in_part, elements)
        elif card.keyword == "SURFACE":
            sets.read_surface(card, in_part, np.concatenate([NONE, *(e[:, 0] for e in elements)]))
    table = np.concatenate([np.empty((0, 4)), *nodes])
    if not len(table):
        raise ValueError("it has no *NODE: it is not an Abaqus file, or holds no mesh")

    numbers = scan.as_integers(table[:, 0], "*NODE")
    blocks = [Block(kind, rows[:, 1:]) for kind, rows in zip(kinds, elements, strict=True)]
    cells = list(
        zip(number_by_row(blocks, numbers), (rows[:, 0] for rows in elements), strict=True)
    )
    explicit = {
        c.required("ELSET").upper() for c in deck.part + deck.assembly if c.keyword == "ELSET"
    }
    node_sets = {
        name: np.flatnonzero(np.isin(numbers, found.members()))
        for name, found in sets.named("NSET") + sets.named("NODESURFACE")
    }
    points = _placed(table[:, 1:], deck.placement)
    raw = RawMesh(points, [block for block, _ in cells], notes=notes, node_sets=node_sets)
    _add_groups(raw, sets, explicit, cells)
    return raw


def _numbers(body: bytes) -> bytes:
    """Put spaces for commas, zeros in empty fields, and e for Fortran's exponent."""
    return re.sub(rb",[ \t]*(?=,)", b",0", body).translate(bytes.maketrans(b",dD", b" ee"))


def _nodes(card: Card) -> Floats:
    if card.parameters.get("SYSTEM", "R").upper() != "R":
        raise ValueError(f"its *NODE has cylindrical or spherical coordinates; {_FLATTEN}")
    return scan.table(_numbers(card.body), 4, "*NODE")


def _elements(card: Card) -> tuple[Kind, Longs]:
    """Return the kind, and for each element its label and those of its nodes."""
    name, text = card.required("TYPE").upper(), card.body.replace(b",", b" ")
    where = f"*ELEMENT, TYPE={name}"
    for dim, family in _FAMILIES.items():
        if match := re.fullmatch(rf"(?:{family})(\d+)(?:[A-Z]+\d?)?", name.replace("I65", "I6")):
            kind = Kind.from_size(dim, int(match[1]), "abaqus")
            if (dim, kind.num_nodes) == (1, 3):
                kind = replace(kind, columns=(0, 2, 1))
            values = scan.integers(text, where)
            # Gmsh writes cells that Abaqus lacks with all their nodes, under a linear type.
            first = text.lstrip().partition(b"\n")[0].split()
            if len(values) % (1 + kind.num_nodes) or len(first) > 1 + kind.num_nodes:
                raise ValueError(f"its {where} is cut off, or has the wrong number of nodes")
            return kind, values.reshape(-1, 1 + kind.num_nodes)
    if re.match(r"B[23]2", name):
        rows = scan.as_integers(scan.table(text, 4, where), where)
        return Kind.from_size(1, 2), rows[:, [0, 1, 3]]
    # Other beams, springs, masses and the like. A beam's further node gives its normal.
    size = min(int(scan.words_per_line(text).max(initial=2)) - 1, 2 if name[0] == "B" else 3)
    if size > 2:
        raise unsupported(f"elements of the Abaqus type {name}")
    rows = scan.as_integers(scan.table(text, size + 1, where), where)
    return Kind.from_size(size - 1, size), rows


def _placed(points: Floats, placement: bytes) -> Floats:
    """Translate, and then rotate by an angle in degrees about the axis through two points."""
    lines = scan.table(_numbers(placement), 7, "*INSTANCE")
    points = points + lines[:1, :3].sum(axis=0)
    for line in lines[1:2]:
        start, axis = line[:3], line[3:6] - line[:3]
        if line[6]:
            turn = Rotation.from_rotvec(line[6] * axis / np.linalg.norm(axis), degrees=True)
            points = start + turn.apply(points - start)
    return points


def _add_groups(raw: RawMesh, sets: Sets, explicit: set[str], cells: _Labelled) -> None:
    """Number from 1 the sets of `*ELSET`, then those of `*ELEMENT`, then the surfaces."""
    ordered = sorted(sets.named("ELSET"), key=lambda item: item[1].name.upper() not in explicit)
    for tag, (name, found) in enumerate(ordered + sets.named("SURFACE"), 1):
        if found.helper:
            continue
        if tag > len(ordered):
            parts = _faces(found, cells, raw.notes)
        else:
            members = found.members()
            parts = [b.select(np.isin(labels, members)) for b, labels in cells]
        raw.add_group(tag, name, parts)


def _faces(surface: Set, cells: _Labelled, notes: list[str]) -> list[Block]:
    """Return a surface's faces. With no face named, it takes the free ones."""
    top = max((block.kind.dim for block, _ in cells), default=0)
    parts = []
    for face in surface.labels:
        members = surface.members(face)
        if not face and top > 1:
            parts += _free_faces([pair for pair in cells if pair[0].kind.dim == top], members)
        for block, labels in cells:
            chosen = block.select(np.isin(labels, members))
            if block.kind.dim == top - 1 and face[:1] != "E":
                parts.append(chosen)
            if not face or block.kind.dim < max(top, 2) or not len(chosen.nodes):
                continue
            sides = _FACES[block.kind.name].split()
            if re.fullmatch(rf"[SE][1-{len(sides)}]", face):
                parts.append(chosen.side(sides[int(face[1]) - 1]))
            elif face in ("SPOS", "SNEG") and top == 2:
                parts.append(chosen)
            else:
                notes.append(f"the faces {face} of the surface {surface.name!r} were left out")
    return parts


def _free_faces(cells: _Labelled, members: Longs) -> list[Block]:
    """Return the faces of the elements with these labels that no other element has."""
    sides = [
        (block.side(corners), np.isin(labels, members))
        for block, labels in cells
        for corners in _FACES[block.kind.name].split()
    ]
    parts = []
    for kind in dict.fromkeys(side.kind for side, _ in sides):
        nodes = np.concatenate([side.nodes for side, _ in sides if side.kind == kind])
        chosen = np.concatenate([flags for side, flags in sides if side.kind == kind])
        parts.append(Block(kind, nodes[unshared(nodes) & chosen]))
    return parts
