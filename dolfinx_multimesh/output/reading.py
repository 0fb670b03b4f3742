"""Reading the solution back from an output folder."""

import json
import os
from pathlib import Path
from typing import Any

import dolfinx
from mpi4py import MPI

from dolfinx_multimesh.adaptive.forest import export
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.output.summary import FORMAT_VERSION
from dolfinx_multimesh.output.vtu import Stored, read_vtu


def read_solution(
    directory: str | os.PathLike[str], comm: MPI.Comm = MPI.COMM_WORLD
) -> dolfinx.fem.Function:
    """Return the `result.u` that `Result.write` or the command stored. Collective.

    Args:
        directory: The output folder. Only rank 0 reads it.
        comm: The ranks to distribute the mesh over. Their number need not be the solve's.

    Raises:
        OSError: If the folder or one of its files is missing or cannot be read.
        ValueError: If it is damaged, or in a newer format.
    """
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an MPI communicator, not {type(comm).__name__}")
    with shared_errors(comm):
        stored = _read(Path(directory)) if comm.rank == 0 else None
    points, cells, degree, values, shapes = comm.bcast(stored)
    forest = Forest(points, cells)
    return export.function(export.mesh(comm, forest, forest.roots, shapes), degree, values, "u")


def _read(folder: Path) -> Stored:
    problem = f"Cannot read a solution from {folder}"
    if folder.is_file():
        raise NotADirectoryError(f"{problem}: it is a file. Give the output folder")
    if not folder.is_dir():
        raise FileNotFoundError(f"{problem}: there is no such folder")
    name = "summary.json"
    try:
        summary = _summary(folder / name)
        if summary["format_version"] <= FORMAT_VERSION:
            dim, degree, count = (_count(summary, key) for key in ("dimension", "degree", "cells"))
            if dim not in (2, 3):
                raise ValueError(f"its dimension is {dim}")
            geometry = [dim, 1]
            if summary["format_version"] > 1:
                geometry = [_count(summary, key) for key in ("coordinates", "geometry_degree")]
            if geometry[0] not in (dim, 3):
                raise ValueError(f"it has {geometry[0]} coordinates")
            name = "solution.vtu"
            stored = read_vtu(folder / name, "u", dim, degree, *geometry)
            if len(stored.cells) != count:
                raise ValueError(f"it has {len(stored.cells)} cells, but summary.json says {count}")
            return stored
    except OSError as error:
        cause = "is missing" if isinstance(error, FileNotFoundError) else "cannot be opened"
        raise type(error)(f"{problem}: its {name} {cause}") from error
    except ValueError as error:
        raise ValueError(f"{problem}: its {name} is damaged: {error}") from error
    raise ValueError(
        f"{problem}: it has format version {summary['format_version']}, and this release reads "
        f"only up to {FORMAT_VERSION}. Upgrade dolfinx_multimesh"
    )


def _summary(path: Path) -> dict[str, Any]:
    """Return the summary, which has a format version."""
    try:
        summary = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"it is not JSON ({error})") from error
    _count(summary, "format_version")
    return summary


def _count(summary: Any, key: str) -> int:
    value = summary.get(key) if isinstance(summary, dict) else None
    if type(value) is not int or value < 1:
        raise ValueError(f"it has no positive integer {key!r}")
    return value
