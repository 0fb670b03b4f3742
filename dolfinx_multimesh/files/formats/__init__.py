"""Which format a file is in: by its content, and by its extension only where that says nothing."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from dolfinx_multimesh.files.contents.raw import GMSH_CONVERTS, RawMesh
from dolfinx_multimesh.files.formats.abaqus import read_abaqus
from dolfinx_multimesh.files.formats.dolfin import read_dolfin
from dolfinx_multimesh.files.formats.exodus import read_exodus
from dolfinx_multimesh.files.formats.gmsh import read_gmsh
from dolfinx_multimesh.files.formats.med import read_med
from dolfinx_multimesh.files.formats.medit import read_medit
from dolfinx_multimesh.files.formats.netgen import read_netgen
from dolfinx_multimesh.files.formats.vtk import read_legacy_vtk, read_vtk
from dolfinx_multimesh.files.formats.with_meshio import formats_for, read_unchecked
from dolfinx_multimesh.files.formats.xdmf import read_xdmf

Reader = Callable[[bytes, Path], RawMesh]

_COMMENTS = rb"\A(?:\s|#[^\r\n]*+)*+"
_XML = rb"\A(?:\s|<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^\[>]*+(?:\[.*?\]\s*)?>)*+<"
_END = rb"[ \t]*[\r\n]"
_GEOMETRY = "a geometry, not a mesh; mesh it with gmsh -2 or gmsh -3 first"
_EXODUS = (".e", ".exo", ".ex2", ".g", ".gen")
_EXPORT = "export it as Gmsh, XDMF, MED, Abaqus or VTU"

# How each format starts, with its reader or with what to say of it.
_BY_CONTENT: list[tuple[bytes, Reader | str]] = [
    (rb"\A\s*\$(MeshFormat|Comments)", read_gmsh),
    (rb"\ACDF[\x01\x02]", read_exodus),
    (rb"\ACDF\x05", "in netCDF's CDF-5 format; convert it with nccopy -k netCDF-4 FILE new.e"),
    (_XML + rb"Xdmf", read_xdmf),
    (_XML + rb"dolfin", read_dolfin),
    (_XML + rb"VTKFile", read_vtk),
    (rb"\A\s*# vtk DataFile", read_legacy_vtk),
    (_COMMENTS + rb"mesh3d\s", read_netgen),
    (_COMMENTS + rb"MeshVersionFormatted", read_medit),
    (rb"\A\s*\$NO[DE]\s", f"in Gmsh format 1; {GMSH_CONVERTS}"),
    (rb"\A\s*MFEM ", "in MFEM's format; save it as .vtk with MFEM's Mesh::PrintVTK"),
    (
        rb"(?i)\A(?:\s|%[^\r\n]*+)*+BEGIN\s+POINTS\s+LIST",
        "in GetFEM's format; save it as .vtk with GetFEM's export_to_vtk",
    ),
    (rb"\A\s*-1\s+\d+" + _END, f"an I-DEAS universal file; export MED, or {GMSH_CONVERTS}"),
    (rb"\A\s*CONTROL INFO", "a Gambit neutral file; export it from its mesher as Abaqus"),
    (rb"\A# Created by COMSOL", "in COMSOL's format; export it from COMSOL as Nastran"),
    (rb"(?i)" + _COMMENTS + rb"MESH\s[^\n]*dimension", "in GiD's format; export it as Abaqus"),
    (rb"(?i)\A(?:\s|\$[^\r\n]*+)*+\*KEYWORD", "in LS-DYNA's format; export it as Abaqus"),
    (rb"\A\s*(ISO-10303|DBRep_Drawable|CASCADE Topology)", _GEOMETRY),
    (rb"\Aversion https://git-lfs", "a Git LFS pointer; fetch the mesh with git lfs pull"),
    (rb"(?i)\A\s*<(!doctype )?html", "a web page; download the raw file"),
    (rb"\A(PK\x03\x04|BZh\d1AY|\xfd7zXZ|.{257}ustar)", "an archive; unpack it first"),
    (rb"(?i)(\A|[\r\n])[ \t]*\* ?(heading|node|part|include)[ \t]*[,\r\n]", read_abaqus),
]
# Starts that only tell apart the formats that share an extension.
_BY_BOTH: list[tuple[str, bytes, Reader | str]] = [
    (".msh", rb"\A\s*\(", partial(read_unchecked, formats=["ansys"])),
    (
        ".msh",
        rb"\A\s*\d+[ \t]+\d+[ \t]+\d+" + _END,
        'in the format of FreeFEM; save it there as Medit, with savemesh(Th, "name.mesh")',
    ),
    (".mesh", rb"\A\s*\d+" + _END, "in Netgen's neutral format; save it from Netgen as .vol"),
    (".inp", _COMMENTS + rb"(\d+\s+){5}", partial(read_unchecked, formats=["avsucd"])),
    *(
        (
            suffix,
            _COMMENTS + rb"\d+[ \t]+" + second + rb"\s",
            "in the format of Triangle; convert it to DOLFIN XML with dolfin-convert, or to .off "
            "with triangle -rg",
        )
        for suffix, second in ((".node", b"2"), (".ele", b"[36]"))
    ),
]
_BY_EXTENSION: dict[str, Reader | str] = {
    ".msh": read_gmsh,
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".xml": read_dolfin,
    ".inp": read_abaqus,
    ".mesh": read_medit,
    ".vol": read_netgen,
    **dict.fromkeys(_EXODUS, read_exodus),
    ".geo": "a Gmsh script, not a mesh; mesh it with gmsh -2 or gmsh -3 first",
    ".h5": "a file that holds only arrays; give the .xdmf file that describes them",
    ".poly": "a geometry, not a mesh; mesh it with Triangle or TetGen first",
    **dict.fromkeys((".igs", ".iges"), _GEOMETRY),
}


def read_contents(data: bytes, path: Path) -> RawMesh:
    """Read the contents of the file at `path`, which also tells where the files it names are."""
    reader = _recognise(data[:65536], path.name.lower().removesuffix(".gz"))
    if isinstance(reader, str):
        raise ValueError(f"it is {reader}")
    return reader(data, path)


def _recognise(start: bytes, name: str) -> Reader | str:
    suffix, formats = Path(name).suffix, formats_for(name)
    if start.startswith(b"\x89HDF") and not {"cgns", "h5m", "hmf"} & {*formats}:
        exodus = suffix in _EXODUS or b"floating_point_word_size" in start
        return read_exodus if exodus else read_med
    if name.endswith(".vol.bin"):
        return "in Netgen's binary format; save it from Netgen as .vol"
    for extension, pattern, reader in [*(("", *row) for row in _BY_CONTENT), *_BY_BOTH]:
        if extension in ("", suffix) and re.search(pattern, start, re.DOTALL):
            return reader
    if suffix in _BY_EXTENSION:
        reader = _BY_EXTENSION[suffix]
        return reader if isinstance(reader, str) else partial(_read_on_trust, reader, suffix)
    if formats:
        return partial(read_unchecked, formats=formats)
    return f"in no known mesh format, by its content or by the extension {suffix!r}; {_EXPORT}"


def _read_on_trust(reader: Reader, suffix: str, data: bytes, path: Path) -> RawMesh:
    """Read a file by its extension alone, which the files of other programs may have too."""
    try:
        return reader(data, path)
    except ValueError as error:
        raise ValueError(
            f"it does not start as any known mesh format does; {_EXPORT}. Read as a {suffix} "
            f"file all the same, {error}"
        ) from error
