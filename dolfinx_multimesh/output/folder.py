"""Writing a result to a folder."""

import gc
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx_multimesh.adaptive.records.outcome import Outcome
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.output.staging import check_writable, staged
from dolfinx_multimesh.output.summary import write_history, write_summary
from dolfinx_multimesh.output.vtu import write_vtu

# The summary arrives last, so that it vouches for the others.
FILES = ("solution.vtu", "history.csv", "summary.png", "summary.json")


def check_output(
    directory: str | os.PathLike[str], *, overwrite: bool = False, comm: MPI.Comm = MPI.COMM_WORLD
) -> None:
    """Raise before a solve what `write_result` would after it, and create nothing. Collective."""
    with shared_errors(comm):
        if comm.rank == 0:
            check_writable(_as_path(directory), FILES, overwrite=overwrite)


def write_result(
    result: Outcome,
    directory: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    stop_reason: str | None = None,
    inputs: Mapping[str, Any] | None = None,
) -> None:
    """Write `solution.vtu`, `history.csv`, `summary.png` and `summary.json`: all four, or none.

    The call is collective: rank 0 writes, and an error is raised on every rank.

    Args:
        result: What to write.
        directory: The folder, which is made if need be. Its other files are left alone.
        overwrite: Whether to replace files of these names.
        stop_reason: Why the caller left `iterate` before its end, for the summary.
        inputs: A description of the problem in JSON's types, for the summary.

    Raises:
        FileExistsError: If one of the files exists and `overwrite` is false.
        OSError: If the folder cannot be written. It is then left as it was.
    """
    comm = result.internals.coarse.comm
    with shared_errors(comm):
        if comm.rank == 0:
            with staged(_as_path(directory), FILES, overwrite=overwrite) as folder:
                write_summary(folder / "summary.json", result, stop_reason, inputs)
                write_history(folder / "history.csv", result)
                write_vtu(folder / "solution.vtu", result.internals.u, "u")
                write_picture(folder / "summary.png", result)


def write_picture(path: Path, result: Outcome) -> None:
    """Write the overview."""
    # Matplotlib makes countless objects, and each collection would walk over all of Numba's too.
    collecting = gc.isenabled()
    gc.disable()
    try:
        from dolfinx_multimesh.plot import overview

        overview(result).savefig(path, pil_kwargs={"compress_level": 1})
    finally:
        if collecting:
            gc.enable()


def _as_path(directory: str | os.PathLike[str]) -> Path:
    # Path("") is the working directory, but an empty name is more likely an unset variable.
    if not os.fspath(directory):
        raise ValueError("the name of the output folder is empty")
    return Path(directory)
