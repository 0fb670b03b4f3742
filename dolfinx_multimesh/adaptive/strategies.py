"""The step mark: which cells of which terms to bisect."""

import numpy as np

from dolfinx_multimesh import marking
from dolfinx_multimesh.adaptive import estimates
from dolfinx_multimesh.adaptive.family import Family, Marks
from dolfinx_multimesh.forest.reference import Floats


def mark(family: Family, strategy: str, theta: float) -> Marks:
    """Mark by Dörfler's rule, with all cells that tie with the last one. Collective."""
    forest, squares = family.setting.forest, indicators(family, strategy)
    if strategy == "multimesh":
        mine = np.concatenate([np.empty(0), *squares.values()])
        everything = np.concatenate(family.comm.allgather(mine)) if family.comm.size > 1 else mine
    else:
        everything = next(iter(squares.values()), np.empty(0))
    least = marking.threshold(everything, theta)[0] * (1 - marking.TIE)
    marks = {}
    for term, values in squares.items():
        marked = values >= least
        if marked.any():
            marked[marked] = forest.divisible(family.local[term].cut[marked])
        if marked.any():
            marks[term] = marked.view(np.int8)
    return marks


def indicators(family: Family, strategy: str) -> dict[int, Floats]:
    """Return the squared, weighted indicators of this rank's terms. Collective."""
    weights, solutions = np.abs(family.coefficients[0]), family.solutions
    if strategy == "multimesh":
        return {term: weights[term] ** 2 * solution.squares for term, solution in solutions.items()}
    if strategy == "uniform":
        shared = np.ones(len(family.union.tree.cut))
    elif family.setting.corrected:
        # A corrected error shows where it arrives, and only the indicators tell where it is made.
        total = sum(
            weights[term] * np.sqrt(solution.squares) for term, solution in solutions.items()
        )
        shared = family.comm.allreduce(total) ** 2
    else:
        shared = estimates.on_shared_mesh(family)
    return dict.fromkeys(solutions, shared)
