"""The keywords of an Abaqus input file, and which of them make up its one part."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.raw import naming
from dolfinx_multimesh.files.contents.text import decode, load, plain_lines

_MOST_FILES = 1000
# A keyword's line goes on after a comma at its end, if a parameter follows.
_KEYWORD = re.compile(rb"\n\*((?:.*,[ \t]*\n(?=[A-Za-z][A-Za-z ]*=|(?i:generate|internal)\b))*.*)")


@dataclass(frozen=True)
class Card:
    """A keyword in capitals without spaces, its parameters named likewise, and its data lines."""

    keyword: str
    parameters: dict[str, str]
    body: bytes

    def required(self, name: str) -> str:
        """Return the value of a parameter that the keyword must have."""
        if not self.parameters.get(name):
            raise ValueError(f"its *{self.keyword} has no {name}=")
        return self.parameters[name]


@dataclass(frozen=True)
class Deck:
    """The cards of the mesh, and those that refer to it from the assembly.

    Attributes:
        part: The cards of the part and its instance, or all if there are no parts.
        assembly: The other cards.
        instance: The name of the instance.
        placement: Its data lines, a translation and a rotation.
    """

    part: list[Card]
    assembly: list[Card] = field(default_factory=list)
    instance: str = ""
    placement: bytes = b""


def fields(line: str) -> list[str]:
    """Split a line at its commas, and take the quotes and outer spaces off each field."""
    found = re.findall(r'((?:"[^"]*"|[^,])*)(?:,|$)', line)[:-1] or [""]
    return [word.replace('"', "").strip() for word in found]


def read_deck(data: bytes, path: Path, notes: list[str]) -> Deck:
    """Find the one meshed part that the model uses, or refuse the model by its parts' names."""
    parts: dict[str, tuple[str, list[Card]]] = {}
    instances: list[tuple[Card, list[Card]]] = []
    outside: list[Card] = []
    current = outside
    for card in _cards(_with_includes(data, path, [])):
        if card.keyword == "PART":
            name, current = card.parameters.get("NAME", ""), []
            parts[name.upper() if name.upper() not in parts else str(len(parts))] = name, current
        elif card.keyword == "INSTANCE":
            if "PART" not in card.parameters or card.required("PART").upper() not in parts:
                raise ValueError(f"its instance {card.required('NAME')} is of no part in the file")
            current = list(parts[card.required("PART").upper()][1])
            instances.append((card, current))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = outside
        else:
            current.append(card)

    meshed = {name: cards for name, cards in parts.values() if _has_elements(cards)}
    placed = [(card, cards) for card, cards in instances if _has_elements(cards)]
    if not meshed and not placed:
        return Deck(outside)
    names = [f"{card.required('NAME')} of part {card.required('PART')}" for card, _ in placed]
    if len(placed or [1 for _, cards in parts.values() if _has_elements(cards)]) > 1:
        raise ValueError(
            f"it is an assembly of several parts ({', '.join(names or meshed)}); merge them into "
            "one part in Abaqus/CAE, with Instance > Merge/Cut"
        )
    if not placed:
        return Deck(next(iter(meshed.values())), outside)
    ((card, cards),) = placed
    unused = [name for name in meshed if name.upper() != card.required("PART").upper()]
    notes += [f"the part {name!r} was left out, since it has no instance" for name in unused]
    return Deck(cards, outside, card.required("NAME"), card.body)


def _has_elements(cards: list[Card]) -> bool:
    return any(card.keyword == "ELEMENT" for card in cards)


def _card(line: bytes, body: bytes) -> Card:
    keyword, *rest = fields(" ".join(decode(line).split("\n")))
    pairs = (word.partition("=") for word in rest)
    parameters = {"".join(key.upper().split()): value.strip() for key, _, value in pairs}
    return Card("".join(keyword.upper().split()), parameters, body)


def _cards(text: bytes) -> Iterator[Card]:
    _, *pieces = _KEYWORD.split(text)
    return map(_card, pieces[::2], pieces[1::2])


def _with_includes(data: bytes, path: Path, read: list[int]) -> bytes:
    """Put the files that `*INCLUDE` and `INPUT=` name in their place. `read` gets their sizes."""

    def insert(match: re.Match[bytes], within: tuple[Path, ...]) -> bytes:
        card = _card(match[1], b"")
        if card.keyword not in ("INCLUDE", "NODE", "ELEMENT") or "INPUT" not in card.parameters:
            return match[0]
        name = card.parameters["INPUT"].replace("\\", "/")
        # Abaqus looks in the job's folder, and other programs beside the including file.
        places = [path.parent / name, within[-1].parent / name, Path(name)]
        file = next((place for place in places if place.exists()), places[0])
        if file.resolve() in within:
            raise ValueError(f"{name} includes itself")
        with naming(f"the included {name}"):
            read.append(len(text := load(file)))
        if len(read) > _MOST_FILES or sum(read) > scan.MAX_BYTES:
            raise ValueError(f"it includes over {_MOST_FILES} files or {scan.MAX_BYTES:,} bytes")
        return (b"" if card.keyword == "INCLUDE" else match[0]) + expand(text, *within, file)

    def expand(text: bytes, *files: Path) -> bytes:
        within = tuple(file.resolve() for file in files)
        return _KEYWORD.sub(lambda match: insert(match, within), plain_lines(text, b"**"))

    return expand(data, path)
