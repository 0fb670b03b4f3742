"""The live display of a solve."""

from typing import Self

from mpi4py import MPI

from dolfinx_multimesh.adaptive.loop import Record


class Progress:
    """One line that updates in place, on rank 0."""

    def __init__(self, comm: MPI.Comm, wanted: bool | None) -> None:
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def update(self, record: Record, tolerance: float) -> None:
        """Show an iteration."""
