"""The sections of a Gmsh file, and the numbers in them, whether ASCII or binary."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type

from dolfinx_multimesh.common.arrays import Array, Longs
from dolfinx_multimesh.files.contents import scan
from dolfinx_multimesh.files.contents.kinds import Kind, unsupported
from dolfinx_multimesh.files.contents.raw import GMSH_CONVERTS

# meshio lacks the pyramids of order 3 to 9.
_TYPES = gmsh_to_meshio_type | {
    115 + order: f"pyramid{sum(k * k for k in range(order + 2))}" for order in range(3, 10)
}


@dataclass(frozen=True)
class Encoding:
    """What `$MeshFormat` declares: major version, and NumPy's codes for binary numbers."""

    version: int
    binary: bool
    byte_order: Literal["<", ">"]
    size_type: str


class Section:
    """A cursor over the numbers of one section, which never reads or allocates past its end."""

    def __init__(self, name: str, body: bytes, encoding: Encoding) -> None:
        self.name = f"${name}"
        self.body = body
        self.encoding = encoding
        self._numbers = np.empty(0) if encoding.binary else scan.floats(body, self.name)
        self._position = 0

    def take(self, code: str, count: int) -> Array:
        """Read `count` numbers, which a binary file stores with the NumPy type `code`."""
        dtype = np.dtype(code).newbyteorder(self.encoding.byte_order)
        binary = self.encoding.binary
        start = self._position
        self._position += int(count) * (dtype.itemsize if binary else 1)
        if not start <= self._position <= len(self.body if binary else self._numbers):
            raise ValueError(f"{self.name} is cut off: it holds less than its header claims")
        if binary:
            return np.frombuffer(self.body, dtype, count, start)
        return self._numbers[start : self._position]

    def ints(self, count: int) -> Longs:
        """Read `count` values of C type `int`."""
        return scan.as_integers(self.take("i4", count), self.name)

    def sizes(self, count: int) -> Longs:
        """Read `count` values of C type `size_t`."""
        return scan.as_integers(self.take(self.encoding.size_type, count), self.name)

    def count(self, what: str) -> int:
        """Read a number of `what`, and check it against the size limit."""
        if self.encoding.binary and self.encoding.version == 2:
            # Format 2 writes a section's leading count as text even in a binary file.
            self._position = self.body.find(b"\n") + 1
            return scan.leading_count(self.body[: self._position], self.name, what)
        return scan.check_count(self.sizes(1)[0], what)

    def remaining_ints(self) -> Longs:
        """Read all that is left of a binary section as values of C type `int`."""
        return self.ints((len(self.body) - self._position) // 4)

    def finish(self) -> None:
        """Check that the whole section has been read."""
        binary, start = self.encoding.binary, self._position
        if len(self.body[start:].strip() if binary else self._numbers[start:]):
            raise ValueError(f"{self.name} holds more than its header claims")


def split_sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the body of each section."""
    opening = re.compile(rb"\$(\w+)[ \t]*(?:\r\n|\n|\r|\Z)")
    position = 0
    while match := opening.search(data, position):
        name, closing = match[1].decode(), b"$End" + match[1]
        end = data.find(closing, match.end())
        if end < 0:
            raise ValueError(f"it is cut off: ${name} has no $End{name}")
        yield name, data[match.end() : end]
        position = end + len(closing)


def parse_encoding(body: bytes) -> Encoding:
    """Read the body of `$MeshFormat`."""
    match = re.match(rb"\s*([\d.]+)\s+([01])\s+([48])\s+(.{4})?", body, re.DOTALL)
    if not match:
        raise ValueError("its $MeshFormat is not a version, a file type and a data size")
    version, binary = match[1].decode(), match[2] == b"1"
    if version != "4.1" and version.split(".")[0] != "2":
        raise ValueError(f"Gmsh format {version} is not supported; {GMSH_CONVERTS}")
    if binary and match[4] not in (b"\1\0\0\0", b"\0\0\0\1"):
        raise ValueError("its $MeshFormat says binary, but does not give the byte order")
    big_endian = match[4] == b"\0\0\0\1"
    return Encoding(int(version[0]), binary, ">" if big_endian else "<", f"u{match[3].decode()}")


def element_kind(code: int) -> Kind:
    """Look up one of Gmsh's element types."""
    if code not in _TYPES:
        remedy = "above order 2, set Mesh.SecondOrderIncomplete = 0"
        raise unsupported(f"elements of Gmsh type {code}", remedy)
    return Kind.named(_TYPES[code], "gmsh")
