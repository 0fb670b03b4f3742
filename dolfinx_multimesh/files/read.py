"""Reading a mesh file on any number of ranks."""

import os
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from dolfinx_multimesh.files.distribute import distribute
from dolfinx_multimesh.files.gmsh import read_gmsh
from dolfinx_multimesh.files.mesh_data import MeshData
from dolfinx_multimesh.files.meshio_formats import read_with_meshio
from dolfinx_multimesh.files.raw import MAX_BYTES, RawMesh, without_bom
from dolfinx_multimesh.files.simplices import SimplexMesh, extract_simplices
from dolfinx_multimesh.files.xdmf import read_xdmf


def read_mesh(path: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD) -> MeshData:
    """Read a mesh of triangles or tetrahedra, with its groups of cells and facets.

    The call is collective: rank 0 reads and checks the file, the mesh is distributed over `comm`,
    and an error is raised on every rank. Tags that cannot be used are left out with a warning.

    Args:
        path: A Gmsh file (2.2 or 4.1), an XDMF file, or any other file that meshio reads, of at
            most 1 GiB, five million nodes and five million elements.
        comm: The communicator of the mesh.

    Returns:
        The mesh, its tags, and the names of its groups.

    Raises:
        FileNotFoundError: If the file, or a data file that it refers to, does not exist.
        ValueError: If it is unreadable, too large, or not a conforming mesh of straight simplices.
    """
    path = Path(path)
    outcome: SimplexMesh | Exception | None = None
    if comm.rank == 0:
        try:
            source = _load(path)
            outcome = replace(
                source, points=source.points[:0], cells=source.cells[:0], facets=source.facets[:0]
            )
        except FileNotFoundError as error:
            outcome = error
        except Exception as error:
            # Whatever went wrong, the other ranks are waiting to hear of it.
            cause = str(error) if isinstance(error, ValueError | OSError) else repr(error)
            outcome = ValueError(f"Cannot read the mesh {path}: {cause}")
            outcome.__cause__ = error
    shared = comm.bcast(outcome)
    if isinstance(shared, Exception):
        raise outcome if isinstance(outcome, Exception) else shared
    data = distribute(comm, source if comm.rank == 0 else shared)
    for note in shared.notes:
        warnings.warn(f"In the mesh {path}, {note}", stacklevel=2)
    return data


def _load(path: Path) -> SimplexMesh:
    if not path.exists():
        raise FileNotFoundError(f"The mesh file {path} does not exist")
    if not path.is_file():
        raise ValueError("it is a folder" if path.is_dir() else "it is not a regular file")
    if (size := path.stat().st_size) > MAX_BYTES:
        raise ValueError(f"it has {size:,} bytes, and the limit is {MAX_BYTES:,}")
    # Absurd numbers in a damaged file end in an error, and need no warning besides.
    with np.errstate(all="ignore"):
        return extract_simplices(_read_format(path))


def _read_format(path: Path) -> RawMesh:
    with path.open("rb") as file:
        beginning = file.read(4096)
    start = without_bom(beginning).lstrip()
    if not start and len(beginning) < 4096:
        raise ValueError("it is empty")
    suffix = path.suffix.lower()
    if suffix == ".geo":
        raise ValueError("it is a Gmsh script, not a mesh; mesh it with gmsh -2 or gmsh -3 first")
    if suffix == ".h5":
        raise ValueError("it holds only arrays; give the .xdmf file that describes them")
    if suffix in (".xdmf", ".xmf"):
        return read_xdmf(path)
    # ANSYS uses .msh too, for files of parenthesised lists.
    if start.startswith(b"$MeshFormat") or (suffix == ".msh" and not start.startswith(b"(")):
        return read_gmsh(without_bom(path.read_bytes()))
    return read_with_meshio(path)
