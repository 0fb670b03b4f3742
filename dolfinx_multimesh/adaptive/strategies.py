"""The step mark: which cells of which terms to bisect."""

import numpy as np
from numpy.typing import NDArray

from dolfinx_multimesh import marking
from dolfinx_multimesh.adaptive import estimates
from dolfinx_multimesh.adaptive.budget import Estimate
from dolfinx_multimesh.adaptive.family import Family, Marks
from dolfinx_multimesh.adaptive.options import Options
from dolfinx_multimesh.adaptive.pacing import Pacer
from dolfinx_multimesh.forest.reference import Floats


class Marker:
    """Marks by the strategy and θ of one solve."""

    def __init__(self, family: Family, options: Options) -> None:
        self._strategy, self._theta = options.strategy, options.theta or 0.5
        paced = options.theta is None and options.estimator == "summed" and options.check_every == 1
        setting = family.setting
        self._pacer = Pacer(family.comm, setting.forest.dim, setting.degree) if paced else None

    def __call__(self, family: Family, estimate: Estimate, max_dofs: int) -> Marks:
        """Return the marks of this rank's terms. Collective."""
        terms, comm = list(family.local), family.comm
        room = max_dofs / max(family.union.dofs, 1)
        if self._strategy == "multimesh":
            levels = self._levels(family, list(own_squares(family).values()), estimate, room)
        elif self._strategy == "uniform":
            levels = [np.ones(len(family.union.tree.cut), np.int8)] * len(terms)
        else:
            shared = [_shared_squares(family)][: comm.rank == 0]
            levels = comm.bcast(self._levels(family, shared, estimate, room)) * len(terms)

        marks = {}
        for term, wanted in zip(terms, levels, strict=True):
            cells = np.flatnonzero(wanted)
            wanted[cells] *= family.setting.forest.divisible(family.local[term].cut[cells])
            if wanted.any():
                marks[term] = wanted
        return marks

    def _levels(
        self, family: Family, squares: list[Floats], estimate: Estimate, room: float
    ) -> list[NDArray[np.int8]]:
        if self._pacer is not None:
            # If the other errors leave the meshes no room, they are yet to be improved.
            target = max(estimate.allowance, estimate.target / 2)
            return self._pacer.plan(squares, estimate.meshes, target, room**0.5)
        # Dörfler's rule, with all cells that tie with the last one.
        everything = np.concatenate([np.empty(0), *squares])
        if family.comm.size > 1:
            everything = np.concatenate(family.comm.allgather(everything))
        least = marking.threshold(everything, self._theta)[0] * (1 - marking.TIE)
        return [(values >= least).view(np.int8) for values in squares]


def own_squares(family: Family) -> dict[int, Floats]:
    """Return the squared indicators of this rank's terms, weighted by a_l²."""
    a = family.coefficients[0]
    return {
        term: a[term] ** 2 * solution.error.squares for term, solution in family.solutions.items()
    }


def _shared_squares(family: Family) -> Floats:
    """Return the squared indicators of the sum, on the one mesh of all terms. Collective."""
    if family.setting.richer is None:
        return estimates.on_shared_mesh(family)
    # A corrected error shows where it arrives, and only the indicators tell where it is made.
    weights = np.abs(family.coefficients[0])
    total = sum(
        weights[t] * np.sqrt(solution.error.squares) for t, solution in family.solutions.items()
    )
    return family.comm.allreduce(total) ** 2
