"""How much memory a rank can have."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

# A container's limit, in the two versions of Linux's control groups.
_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def bytes_per_rank(comm: MPI.Comm) -> float:
    """Return the least share that a rank has of its machine's or container's memory. Collective."""
    total = float("inf")
    with suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for path in _LIMITS:
        with suppress(OSError, ValueError):
            total = min(total, int(Path(path).read_text()))
    machines = comm.allgather(MPI.Get_processor_name())
    return comm.allreduce(total / machines.count(machines[comm.rank]), MPI.MIN)
