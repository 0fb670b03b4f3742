"""The values of a space's functions at points that all ranks know."""

from typing import Any

import numpy as np
from dolfinx import fem, la
from mpi4py import MPI
from scipy.sparse import csr_array

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.common.mpi import require_same, shared_errors
from dolfinx_multimesh.spectral.fields.cells import oriented
from dolfinx_multimesh.spectral.fields.locate import SLACK, SLACK_ON_SURFACES, Locator
from dolfinx_multimesh.spectral.ghosts import spread, summed
from dolfinx_multimesh.spectral.pencil import Pencil


class Evaluation:
    """The matrix of the basis functions at some places in this rank's cells. All is collective.

    Attributes:
        dofs: The unknowns of each place's cell, of shape (places, unknowns of a cell).
        weights: The values of their basis functions, of the same shape.
    """

    def __init__(self, space: fem.FunctionSpace, cells: Ints, references: Floats) -> None:
        self._work = la.vector(space.dofmap.index_map, dtype=np.float64)
        self.dofs = space.dofmap.list[cells]
        basis = np.array(space.element.basix_element.tabulate(0, references)).reshape(
            self.dofs.shape
        )
        self.weights = oriented(space, cells, basis)
        starts = np.arange(len(cells) + 1) * self.dofs.shape[1]
        shape = len(cells), len(self._work.array)
        self._matrix = csr_array((self.weights.ravel(), self.dofs.ravel(), starts), shape)

    def values(self, x: Floats) -> Floats:
        """Return the values at the places, of the function with the owned coefficients x."""
        return self._matrix @ spread(self._work, x)

    def load(self, strengths: Floats) -> Floats:
        """Return the owned entries of the load of a point source at each place."""
        self._work.array[:] = self._matrix.T @ strengths
        return summed(self._work).copy()


class Points:
    """The same for points anywhere in the mesh, with a number for each point on every rank.

    Attributes:
        x: The points, of shape (points, geometric dimension).
        rows: Those that this rank stands for. Each has one such rank.
        own: The evaluation at those.
    """

    def __init__(self, space: fem.FunctionSpace, locator: Locator, x: Floats, name: str) -> None:
        """`x` may have three columns. In messages, `name` is formatted with a point's row."""
        mesh, self._comm = space.mesh, space.mesh.comm
        self.x, flat = x[:, : mesh.geometry.dim], mesh.topology.dim == mesh.geometry.dim
        with shared_errors(self._comm):
            found = locator.find(self.x, SLACK if flat else SLACK_ON_SURFACES)
        least = self._reduced(found.distances, MPI.MIN)
        if len(outside := np.flatnonzero(np.isinf(least) | x[:, mesh.geometry.dim :].any(axis=1))):
            more = f", and so are {len(outside) - 1} more" * (len(outside) > 1)
            raise ValueError(
                f"{name.format(outside[0])} {x[outside[0]].tolist()} is outside the mesh{more}"
            )
        ranks = np.where(found.distances == least, self._comm.rank, self._comm.size)
        self.rows = np.flatnonzero(self._reduced(ranks, MPI.MIN) == self._comm.rank)
        self.own = Evaluation(space, found.cells[self.rows], found.references[self.rows])

    def values(self, x: Floats) -> Floats:
        """Return the values at all points, of the function with the owned coefficients x."""
        values = np.zeros(len(self.x))
        values[self.rows] = self.own.values(x)
        return self._reduced(values, MPI.SUM)

    def load(self, strengths: Floats) -> Floats:
        """Return the owned entries of the load of a source at each point."""
        return self.own.load(strengths[self.rows])

    def _reduced(self, local: Any, operation: MPI.Op) -> Any:
        self._comm.Allreduce(local, result := np.empty_like(local), operation)
        return result


def point_load(pencil: Pencil, locator: Locator, point: Any, caller: str) -> Floats:
    """Return the values of the owned basis functions at the user's point. Collective."""
    space = pencil.assembler.space
    with shared_errors(pencil.comm):
        x, dim = np.atleast_1d(checks.real_array("point", point)), space.mesh.geometry.dim
        if not np.isfinite(x).all():
            raise ValueError("point must be finite")
        if x.shape not in ((dim,), (3,)):
            raise ValueError(f"point must have {dim} coordinates, but has the shape {x.shape}")
        pencil.require_unmoved("the point")
    require_same(pencil.comm, "the points", (caller, x.tolist()))
    return Points(space, locator, x[None], "the point").load(np.ones(1))
