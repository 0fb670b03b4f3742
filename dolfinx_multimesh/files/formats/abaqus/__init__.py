"""Abaqus input files of one part, as Abaqus/CAE, CalculiX, Gmsh and others write them.

meshio is not used here: it ends a list at a comment, keeps only the last `*NODE` and the last part,
and gives sets to the wrong elements.
"""

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from dolfinx_multimesh.common.arrays import Floats, Longs
from dolfinx_multimesh.common.rows import facets_of, unshared
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.raw import Block, Kind, RawMesh, number_by_row, unsupported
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
# The vertex opposite face 1, 2, ... Those of a triangle are 1-2, 2-3 and 3-1, and those of a
# tetrahedron 1-2-3, 1-4-2, 2-4-3 and 3-4-1.
_OPPOSITE = {2: (2, 0, 1), 3: (3, 2, 0, 1)}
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
            kind = Kind.from_size(dim, int(match[1]))
            if kind.num_nodes != dim + 1 and dim > 1:
                raise unsupported(f"{kind.name} (type {name})")
            values = scan.integers(text, where)
            if len(values) % (1 + kind.num_nodes):
                raise ValueError(f"its {where} is cut off, or has the wrong number of nodes")
            return kind, values.reshape(-1, 1 + kind.num_nodes)
    # Beams, springs, masses and the like. A beam's further nodes are its middle or its normal.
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
            faces = _faces(found, cells, raw.notes)
            parts = [Block(Kind.from_size(f.shape[1] - 1, f.shape[1]), f) for f in faces]
        else:
            members = found.members()
            parts = [b.select(np.isin(labels, members)) for b, labels in cells if b.kind.is_simplex]
        raw.add_group(tag, name, parts)


def _faces(surface: Set, cells: _Labelled, notes: list[str]) -> list[Longs]:
    """Return the nodes of a surface's faces. With no face named, it takes the free ones."""
    top = max((block.kind.dim for block, _ in cells), default=0)
    parts = []
    for face in surface.labels:
        members = surface.members(face)
        solid, chosen = [np.empty((0, top + 1), np.int64)], [NONE.astype(bool)]
        for block, labels in cells:
            if block.kind.dim == top:
                solid.append(block.nodes)
                chosen.append(np.isin(labels, members))
            elif block.kind.dim == top - 1 and block.kind.is_simplex and face[:1] != "E":
                parts.append(block.nodes[np.isin(labels, members)])
        nodes, inside = np.concatenate(solid), np.concatenate(chosen)
        if top < 2 or not inside.any():
            continue
        if not face:
            facets = facets_of(nodes)
            parts.append(facets[unshared(facets) & np.repeat(inside, top + 1)])
        elif re.fullmatch(rf"[SE][1-{top + 1}]", face):
            parts.append(np.delete(nodes[inside], _OPPOSITE[top][int(face[1]) - 1], axis=1))
        elif face in ("SPOS", "SNEG") and top == 2:
            parts.append(nodes[inside])
        else:
            notes.append(f"the faces {face} of the surface {surface.name!r} were left out")
    return parts
