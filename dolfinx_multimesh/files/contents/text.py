"""Bytes, text and XML, as they come from any editor on any system."""

import codecs
import gzip
import re
import zlib
from pathlib import Path
from xml.etree import ElementTree

from dolfinx_multimesh.files.contents import scan


def load(path: Path) -> bytes:
    """Return a file's contents, unzipped and without a byte-order mark."""
    if not path.exists():
        raise FileNotFoundError(f"The mesh file {path} does not exist")
    if path.is_dir() and path.suffix == ".bp":
        raise ValueError("it is a folder in ADIOS2's format; write the mesh with XDMFFile")
    if not path.is_file():
        raise ValueError("it is a folder" if path.is_dir() else "it is not a regular file")
    if (size := path.stat().st_size) > scan.MAX_BYTES:
        raise ValueError(f"it has {size:,} bytes, and the limit is {scan.MAX_BYTES:,}")
    data = path.read_bytes()
    if data.startswith(b"\x1f\x8b\x08"):
        try:
            with gzip.open(path) as file:
                data = file.read(scan.MAX_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ValueError(f"it is cut off or damaged: {error}") from None
        if len(data) > scan.MAX_BYTES:
            raise ValueError(f"unzipped, it has more than the limit of {scan.MAX_BYTES:,} bytes")
    data = _without_bom(data)
    if not data or data.isspace():
        raise ValueError("it is empty")
    return data


def _without_bom(data: bytes) -> bytes:
    """Drop a byte-order mark, and recode the UTF-16 or UTF-32 text after one as UTF-8."""
    for encoding in ("utf-32", "utf-16"):
        if data.startswith(tuple("\ufeff".encode(encoding + end) for end in ("-le", "-be"))):
            return data.decode(encoding, errors="replace").encode()
    return data.removeprefix(codecs.BOM_UTF8)


def decode(data: bytes) -> str:
    """Read names as UTF-8, or else in the code page that Windows editors save in."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


def plain_lines(data: bytes, comment: bytes | None = None) -> bytes:
    """Give all lines one kind of end and no indent, and drop those that start with `comment`."""
    data = b"\n" + data.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a") + b"\n"
    data = re.sub(rb"\n\s+", b"\n", data)
    return re.sub(rb"\n" + re.escape(comment) + rb".*", b"", data) if comment else data


def parse_xml(data: bytes) -> ElementTree.Element:
    """Return the root. The declared encoding is ignored, since editors do not keep it true."""
    try:
        return ElementTree.fromstring(decode(data).lstrip())
    except ElementTree.ParseError as error:
        raise ValueError(f"it is cut off, or is not XML: {error}") from None
