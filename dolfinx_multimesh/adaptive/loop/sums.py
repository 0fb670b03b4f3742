"""Sums over all terms on the union mesh, shared out over the ranks."""

from collections.abc import Iterable

import numpy as np
from mpi4py import MPI

from dolfinx_multimesh.adaptive.forest import numbering, points, reference, transfer
from dolfinx_multimesh.adaptive.forest.chart import densities
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.forest.union import Tree, decode, union
from dolfinx_multimesh.common.arrays import Flags, Floats, Ints


class UnionMesh:
    """The union of all ranks' cuts. Each rank sweeps the trees of one stretch of coarse cells.

    Creation and all methods are collective.

    Attributes:
        tree: The whole union mesh with its ancestors.
        dofs: Its number of free unknowns.
        volumes: The straight volumes of the cells in this rank's stretch.
    """

    def __init__(
        self, comm: MPI.Comm, forest: Forest, cuts: Iterable[Ints], degree: int, dirichlet: Flags
    ) -> None:
        self._comm, self._forest = comm, forest
        self.tree = union(forest, {id(cut): cut for cut in cuts}.values())
        self._bounds = np.array([0, len(self.tree.cells)])
        self._stretch = self.tree
        if comm.size > 1:
            trees = [
                self.tree if rank == comm.rank else decode(forest, split)
                for rank, split in enumerate(comm.allgather(self.tree.split))
            ]
            self.tree = union(forest, [tree.cut for tree in trees])
            size = len(self.tree.cells)
            starts = np.r_[np.flatnonzero(self.tree.cells < len(forest.roots)), size]
            self._bounds = starts[np.searchsorted(starts, np.linspace(0, size, comm.size + 1))]
            mine = slice(*self._bounds[comm.rank : comm.rank + 2])
            self._stretch = Tree(self.tree.cells[mine], self.tree.split[mine])
        self.dofs = len(numbering.number(forest, self.tree.cut, degree, dirichlet)[1])
        self.volumes = forest.volumes(self._stretch.cut)

    def sum(self, parts: transfer.Parts, matrices: Floats) -> Floats:
        """Return on this rank's cells the sum of all ranks' (weight, cut, values) parts."""
        totals = transfer.deposit(self._forest, self.tree, parts, matrices.shape[2])
        return transfer.sweep(self._forest, self._stretch, self._scatter_sum(totals), matrices)

    def norm(self, degree: int, coefficients: Floats) -> float:
        """Return the L2 norm of a function given on this rank's cells in an orthonormal basis.

        A coefficient beyond those of the `degree` is the size of a rest that is spread evenly.
        """
        forest, cut, squares = self._forest, self._stretch.cut, reference.mean_squares(coefficients)
        if len(bent := np.flatnonzero(forest.bent(cut))):
            nodes, weights = reference.quadrature(forest.dim, 2 * degree + 1)
            basis = reference.orthonormal(degree, nodes)
            for part in np.array_split(bent, len(bent) * len(nodes) // 2**16 + 1):
                modal, rest = np.hsplit(coefficients[part], [basis.shape[1]])
                rho = densities(points.jacobians(forest, cut[part], nodes))
                squares[part] = (
                    rho * ((modal @ basis.T) ** 2 + (rest**2).sum(1)[:, None])
                ) @ weights
        square = squares @ self.volumes
        return float(np.sqrt(sum(self._comm.allgather(square))))

    def gather(self, values: Floats) -> Floats:
        """Return on all cells the values that each rank has on its own."""
        return values if self._comm.size == 1 else np.concatenate(self._comm.allgather(values))

    def _scatter_sum(self, totals: Floats) -> Floats:
        """Return this rank's rows of all ranks' sum. `Reduce_scatter` would copy all rows twice."""
        comm, places = self._comm, self._bounds * totals.shape[1]
        mine = totals[slice(*self._bounds[comm.rank : comm.rank + 2])]
        others, theirs = np.arange(comm.size) != comm.rank, np.empty((comm.size - 1, *mine.shape))
        sent = totals, (np.diff(places) * others, places[:-1])
        comm.Alltoallv(sent, (theirs, mine.size * others))
        for part in theirs:
            mine += part
        return mine
