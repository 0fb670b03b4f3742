"""Keeping ranks in step: shared errors, equal input, and one compiler at a time."""

import pickle
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from mpi4py import MPI

T = TypeVar("T")


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks whatever the block raises on any. The block must not communicate."""
    if comm.size == 1:
        yield
        return
    try:
        yield
    except BaseException as error:
        comm.allgather(_portable(error))
        raise
    errors = comm.allgather(None)
    for rank in range(comm.size):
        if errors[rank] is not None:
            errors[rank].add_note(f"Raised on rank {rank}.")
            # A name for it would make a cycle, so that ranks free their solvers at different times.
            raise errors.pop(rank)


def _portable(error: BaseException) -> BaseException:
    """Return `error`, or a stand-in if it would not survive the trip to another rank."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def root_first(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run `task` on rank 0 and then on the others, which find what it left in a cache on disk."""
    with shared_errors(comm):
        if comm.rank == 0:
            result = task()
    with shared_errors(comm):
        if comm.rank > 0:
            result = task()
    return result


def warn(comm: MPI.Comm, message: str, stacklevel: int) -> None:
    """Give a `RuntimeWarning`. If one rank's filters make it an error, all ranks raise."""
    with shared_errors(comm):
        warnings.warn(message, RuntimeWarning, stacklevel + 1)


def require_same(comm: MPI.Comm, what: str, value: object) -> None:
    """Refuse input on which ranks disagree."""
    if any(other != value for other in comm.allgather(value)):
        raise ValueError(f"{what} differ between ranks; all must give the same")
