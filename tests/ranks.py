"""What the scripts share that run operators and fields under MPI."""

from mpi4py import MPI

# isort: split
import numpy as np
import pytest
from dolfinx import graph
from dolfinx import mesh as dmesh
from operators import SELF, square, values_at

WORLD, RTOL = MPI.COMM_WORLD, 1e-4


def lopsided(n, comm, degree=1):
    """A square's space in which the last of several ranks has no cells."""

    def deal(comm, ranks, cells, ghosting):
        owners = np.arange(cells.num_nodes) * max(ranks - 1, 1) // max(cells.num_nodes, 1)
        return graph.adjacencylist(owners.astype(np.int32)[:, None])._cpp_object

    V = square(
        n, degree, comm, partitioner=dmesh.create_cell_partitioner(deal, dmesh.GhostMode.none, 2)
    )
    empty = V.mesh.topology.index_map(2).size_local == 0
    assert empty == (0 < comm.rank == comm.size - 1)
    return V


def assert_agree(compute):
    """Compare the functions from all ranks, ghosts included, with those from one."""
    for shared, alone in zip(compute(WORLD), compute(SELF), strict=True):
        if isinstance(alone, float):
            assert shared == pytest.approx(alone, rel=2 * RTOL)
            continue
        expected = values_at(alone, shared.function_space.tabulate_dof_coordinates())
        gap = np.linalg.norm(shared.x.array - expected) / np.linalg.norm(alone.x.array)
        assert gap < 2 * RTOL, gap


def assert_all_raise(call, *arguments, **keywords):
    with pytest.raises((ValueError, TypeError, ZeroDivisionError, RuntimeWarning)) as caught:
        call(*arguments, **keywords)
    assert len(set(WORLD.allgather(str(caught.value)))) == 1


def assert_each_fault_is_shared(cases):
    """A case is a call, its usual arguments, and other values for the first or the last rank."""
    for odd in WORLD.rank == 0, WORLD.rank == WORLD.size - 1:
        for call, usual, changes in cases:
            for name, values in changes.items():
                for value in values:
                    assert_all_raise(call, **usual | ({name: value} if odd else {}))
