"""Messages: one line each, from one rank."""

import io
import re
import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import Any, TextIO

from mpi4py import MPI

from dolfinx_multimesh.cli.arguments import PROGRAM

# Where a message of the API names an argument: at its start, or by a name that is no English word.
_ARGUMENT = re.compile(
    r"^(f|s|degree|layers|diffusion|reaction|dirichlet|r?tol|theta|kappa)(?= )"
    r"|(?<!\S)(lambda_min|check_every|max_iterations|max_dofs)(?=[ =])"
    r"|(overwrite)=True$"
)
# How long a rank with an error waits for the others to have it too.
_PATIENCE_SECONDS = 30


@contextmanager
def one_voice(comm: MPI.Comm) -> Iterator[None]:
    """Show warnings as one line, and drop them and standard output on all ranks but the first."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        complain(comm, f"warning: {message}")

    with warnings.catch_warnings(), ExitStack() as stack:
        warnings.showwarning = show
        if comm.rank > 0:
            stack.enter_context(redirect_stdout(io.StringIO()))
        yield


@contextmanager
def abort_if_alone(comm: MPI.Comm) -> Iterator[None]:
    """End the whole job if the block raises on some ranks only, which would hang it. Collective."""
    if comm.size == 1:
        yield
        return
    private = comm.Dup()
    try:
        yield
    except Exception:
        everyone, deadline = private.Ibarrier(), time.monotonic() + _PATIENCE_SECONDS
        while not everyone.Test():
            if time.monotonic() > deadline:
                traceback.print_exc()
                comm.Abort(1)
            time.sleep(0.01)
        raise
    finally:
        private.Free()


def report(message: str) -> None:
    """Print a line on standard output."""
    _print(message, sys.stdout)


def complain(comm: MPI.Comm, message: str) -> None:
    """Print a line on the first rank's standard error."""
    if comm.rank == 0:
        _print(f"{PROGRAM}: {message}", sys.stderr)


def with_flags(message: str) -> str:
    """Return a message of the API with its arguments spelled as flags."""

    def flag(match: re.Match[str]) -> str:
        name = match[1] or match[2] or match[3]
        return "--source" if name == "f" else "--" + name.replace("_", "-")

    return _ARGUMENT.sub(flag, message)


def _print(message: str, stream: TextIO) -> None:
    # Neither a file name that the terminal cannot show nor a closed pipe may change the status.
    encoding = stream.encoding or "utf-8"
    line = " ".join(message.splitlines()).encode(encoding, "backslashreplace").decode(encoding)
    with suppress(BrokenPipeError):
        print(line, file=stream, flush=True)
