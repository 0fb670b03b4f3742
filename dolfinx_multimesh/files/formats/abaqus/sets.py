"""The sets and surfaces of an Abaqus model, by the labels of their nodes and elements."""

import re
from dataclasses import dataclass, field

import numpy as np

from dolfinx_multimesh.common.arrays import Longs
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.text import decode
from dolfinx_multimesh.files.formats.abaqus.deck import Card, Deck, fields

NONE = np.empty(0, np.int64)


@dataclass
class Set:
    """A set of nodes or elements, or a surface.

    Attributes:
        name: Its name as first spelt.
        labels: The labels in it, by the face that it takes of them: "" but for a surface.
        helper: Whether Abaqus/CAE made it only to define a surface.
    """

    name: str
    labels: dict[str, list[Longs]] = field(default_factory=dict)
    internal: bool = False
    helper: bool = False

    def members(self, face: str = "") -> Longs:
        """Return the labels for one face."""
        return np.unique(np.concatenate([NONE, *self.labels.get(face, [])]))


class Sets:
    """All sets of a deck. Names ignore case, and the part and the assembly each have their own."""

    def __init__(self, deck: Deck, notes: list[str]) -> None:
        self._deck, self._notes = deck, notes
        # By kind, whether it is the part's, and name in capitals.
        self._sets: dict[tuple[str, bool, str], Set] = {}

    def add(self, kind: str, name: str, labels: Longs, in_part: bool = True, face: str = "") -> Set:
        """Add labels to a set of the kind NSET, ELSET, SURFACE or NODESURFACE."""
        found = self._sets.setdefault((kind, in_part, name.upper()), Set(name))
        found.labels.setdefault(face, []).append(labels)
        return found

    def named(self, kind: str) -> list[tuple[str, Set]]:
        """Return the sets of a kind. A part's set that the assembly's hides gets its full name."""
        hiding = {name for _, in_part, name in self._sets if not in_part}
        prefix = f"{self._deck.instance or 'part'}."
        return [
            (prefix * (in_part and name in hiding) + found.name, found)
            for (its_kind, in_part, name), found in self._sets.items()
            if its_kind == kind
        ]

    def read_set(self, card: Card, in_part: bool, elements: list[Longs]) -> None:
        """Read an `*NSET` or `*ELSET`. `elements` has rows of an element's label and nodes."""
        kind, name = card.keyword, card.required(card.keyword)
        instance = card.parameters.get("INSTANCE", "").upper()
        local = in_part or instance == self._deck.instance.upper()
        numbers = card.body.replace(b",", b" ")
        if instance and not local:
            labels = NONE
        elif kind == "NSET" and "ELSET" in card.parameters:
            chosen = self._look_up("ELSET", card.required("ELSET"), local, name)
            parts = [rows[np.isin(rows[:, 0], chosen), 1:].ravel() for rows in elements]
            labels = np.concatenate([NONE, *parts])
        elif "GENERATE" in card.parameters:
            labels = _ranges(numbers, name) if local else NONE
        elif not re.search(rb"[^\d\s]", numbers):
            labels = scan.integers(numbers, name) if local else NONE
        else:
            words = [word for line in decode(card.body).splitlines() for word in fields(line)]
            parts = [self._look_up(kind, word, local, name) for word in words if word]
            labels = np.concatenate([NONE, *parts])
        self.add(kind, name, labels, in_part).internal = "INTERNAL" in card.parameters

    def read_surface(self, card: Card, in_part: bool, every_element: Longs) -> None:
        """Read a `*SURFACE` of nodes, or of faces of elements."""
        name, kind = card.required("NAME"), card.parameters.get("TYPE", "ELEMENT").upper()
        if kind not in ("ELEMENT", "NODE") or {"COMBINE", "CROP"} & card.parameters.keys():
            self._notes.append(f"the surface {name!r} was left out: it lists no faces or nodes")
            return
        lines = [[*fields(line), ""] for line in decode(card.body).splitlines() if line.strip()]
        for word, face, *_ in lines or [["", ""]]:
            if kind == "NODE":
                self.add("NODESURFACE", name, self._look_up("NSET", word, in_part, name), in_part)
                continue
            labels = self._look_up("ELSET", word, in_part, name, True) if word else every_element
            self.add("SURFACE", name, labels, in_part, face.upper())

    def _look_up(self, kind: str, word: str, local: bool, user: str, face: bool = False) -> Longs:
        """Return the labels that a word of the set `user` stands for: a label or an earlier set."""
        word, prefix = word.upper(), f"{self._deck.instance.upper()}."
        if word.startswith(prefix):
            word, local = word.removeprefix(prefix), True
        if word.isdecimal():
            # The assembly's own nodes and elements are reference points and connectors.
            return np.array([int(word)]) if local else NONE
        for in_part in (local, not local):
            if found := self._sets.get((kind, in_part, word)):
                found.helper |= face and found.internal
                return found.members()
        self._notes.append(
            f"the set {user!r} lacks {word!r}, which the meshed part does not define"
        )
        return NONE


def _ranges(text: bytes, name: str) -> Longs:
    first, last, step = scan.as_integers(scan.table(text, 3, name), name).T
    step = np.maximum(step, 1)
    count = int(np.maximum((last - first) // step + 1, 0).sum())
    scan.check_count(count, f"members of {name}", 10**8)
    return np.concatenate([NONE, *map(np.arange, first, last + 1, step)])
