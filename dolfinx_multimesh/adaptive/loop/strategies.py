"""The step mark: which cells of which terms to bisect."""

import numpy as np
from mpi4py import MPI

from dolfinx_multimesh import marking
from dolfinx_multimesh.adaptive.forest.reference import mean_squares
from dolfinx_multimesh.adaptive.loop.estimates import Estimate
from dolfinx_multimesh.adaptive.loop.family import Family, Marks
from dolfinx_multimesh.adaptive.loop.forecast import Indicated
from dolfinx_multimesh.adaptive.loop.pacing import Pacer
from dolfinx_multimesh.adaptive.records.options import Options
from dolfinx_multimesh.common.arrays import Ints


class Marker:
    """Marks by the strategy and θ of one solve, on the forest of one family."""

    def __init__(self, options: Options, family: Family) -> None:
        self._strategy, self._theta = options.strategy, options.theta or 0.5
        self.paced = options.theta is None and options.estimator == "summed"
        self.paced &= options.check_every == 1 and options.strategy != "uniform"
        # With one mesh for all terms, each rank has it whole and marks it alone.
        self._comm = family.comm if options.strategy == "multimesh" else MPI.COMM_SELF
        self._pacer = Pacer(self._comm, family.discretisation)

    def __call__(self, family: Family, estimate: Estimate, room: float) -> Marks:
        """Return the marks of this rank's terms. Paced ones grow by at most `room`. Collective."""
        if self._strategy == "uniform":
            return dict.fromkeys(family.local, family.union.tree.cut)
        apart = self._strategy == "multimesh"
        meshes = own_meshes(family) if apart else {0: _shared_mesh(family)}
        if self.paced:
            # If the other errors leave the meshes no room, they are yet to be improved.
            target = max(estimate.allowance, estimate.target / 2)
            count = len(family.scheme) if apart else 1
            marked = self._pacer.plan(meshes, count, estimate.meshes, target, room)
        else:
            marked = self._doerfler(family, meshes)
        marked = marked if apart else dict.fromkeys(family.local, marked[0])
        return {term: cells for term, cells in marked.items() if len(cells)}

    def _doerfler(self, family: Family, meshes: dict[int, Indicated]) -> dict[int, Ints]:
        """Mark by Dörfler's rule, with all cells that tie with the last one."""
        squares = np.concatenate([np.empty(0), *(mesh.squares for mesh in meshes.values())])
        if self._comm.size > 1:
            squares = np.concatenate(self._comm.allgather(squares))
        least = marking.least_marked(squares, self._theta)
        marked = {index: mesh.cut[mesh.squares >= least] for index, mesh in meshes.items()}
        divisible = family.discretisation.forest.divisible
        return {index: cells[divisible(cells)] for index, cells in marked.items()}


def own_meshes(family: Family) -> dict[int, Indicated]:
    """Return this rank's terms' meshes, with squared indicators that are weighted by a_l²."""
    a = family.coefficients[0]
    return {
        term: Indicated(solution.w.cut, a[term] ** 2 * solution.error.squares, solution.error.shape)
        for term, solution in family.solutions.items()
    }


def _shared_mesh(family: Family) -> Indicated:
    """Return the one mesh of all terms, with the indicators of their sum. Collective."""
    cut, error = family.union.tree.cut, family.shared_error
    if not family.discretisation.summed:
        squares = family.discretisation.forest.volumes(cut) * mean_squares(error)
    else:
        # The error function shows where it arrives, and only the indicators tell where it is made.
        a, solutions = np.abs(family.coefficients[0]), family.solutions.items()
        squares = (
            family.comm.allreduce(sum(a[t] * np.sqrt(s.error.squares) for t, s in solutions)) ** 2
        )
    return Indicated(cut, squares, (error / (np.abs(error).max() or 1)).astype(np.float32))
