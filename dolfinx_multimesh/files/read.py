"""Reading a mesh file on any number of ranks."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.files.contents.raw import naming
from dolfinx_multimesh.files.contents.text import load
from dolfinx_multimesh.files.distribute import distribute
from dolfinx_multimesh.files.elements import elements_of
from dolfinx_multimesh.files.formats import read_contents
from dolfinx_multimesh.files.groups import GroupedMesh, with_groups
from dolfinx_multimesh.files.mesh_data import MeshData
from dolfinx_multimesh.files.tag_files import with_tags

FileName = str | os.PathLike[str]


def read_mesh(
    path: FileName,
    comm: MPI.Comm = MPI.COMM_WORLD,
    *,
    tags: FileName | Sequence[FileName] | None = None,
    slits: bool = False,
) -> MeshData:
    """Read a mesh in the plane, in space or on a surface, with its groups of cells and facets.

    Triangles, quadrilaterals, tetrahedra and hexahedra of any order keep their kind. Mixed cells,
    prisms and pyramids are split into simplices that cover the same domain.

    The call is collective: rank 0 reads and checks the file, the mesh is distributed over `comm`,
    and an error is raised on every rank. Tags that cannot be used are left out with a warning.

    Args:
        path: A file of Gmsh, XDMF, VTK, legacy DOLFIN, MED, Netgen, Abaqus, Exodus or Medit, of at
            most 1 GiB, five million nodes and five million elements. Other formats that meshio
            knows are passed to it unchecked, with a warning.
        comm: The communicator of the mesh.
        tags: A file, or a list of files, with more groups for the same mesh.
        slits: Whether duplicated nodes are meant. Both banks of such a slit are boundary.

    Returns:
        The mesh, its tags, and the names of its groups.

    Raises:
        FileNotFoundError: If the file, or a data file that it refers to, does not exist.
        ValueError: If it is unreadable, too large, tangled, or not a conforming mesh.
    """
    path = Path(path)
    listed = tags if isinstance(tags, Sequence) and not isinstance(tags, str) else [tags]
    if not all(isinstance(name, str | os.PathLike) for name in listed) and tags is not None:
        raise TypeError(f"tags must be a file's name or a list of names, not {tags!r:.60}")
    if not isinstance(slits, bool | np.bool_):
        raise TypeError(f"slits must be True or False, not {slits!r:.60}")
    bare = None
    with shared_errors(comm):
        if comm.rank == 0:
            source = _load(path, [Path(name) for name in listed if name is not None], slits)
            cells = replace(
                source.cells, points=source.cells.points[:0], nodes=source.cells.nodes[:0]
            )
            bare = replace(source, cells=cells, facets=source.facets[:0])
    shared = comm.bcast(bare)
    data = distribute(comm, source if comm.rank == 0 else shared)
    for note in dict.fromkeys(shared.notes):
        warnings.warn(f"In the mesh {path}, {note}", stacklevel=2)
    return data


def _load(path: Path, tag_files: list[Path], slits: bool) -> GroupedMesh:
    try:
        # Absurd numbers in a damaged file end in an error, and need no warning besides.
        with np.errstate(all="ignore"):
            raw = read_contents(load(path), path)
            elements = elements_of(raw)
            for file in tag_files:
                with naming(f"the tags {file}"):
                    raw = with_tags(raw, elements, file)
            return with_groups(raw, elements, slits=slits)
    except FileNotFoundError:
        raise
    except Exception as error:
        cause = str(error) if isinstance(error, ValueError | OSError) else repr(error)
        raise ValueError(f"Cannot read the mesh {path}: {cause}") from error
