"""The global estimates of the finite element error, and the solution that they are about."""

import numpy as np

from dolfinx_multimesh.adaptive.family import Family
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.estimate.bank_weiser import LocalProblems
from dolfinx_multimesh.estimate.union_errors import summed_local_errors
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.forest.reference import mean_squares
from dolfinx_multimesh.term.mesh import TermMesh


def triangle(family: Family) -> float:
    """Return Σ |a_l| ‖e_l‖."""
    return float(np.abs(family.coefficients[0]) @ family.estimates)


def summed(family: Family) -> float:
    """Return ‖Σ a_l e_l‖, with each e_l from its term's own mesh. Collective."""
    discretisation = family.discretisation
    polynomials = reference.restrictions(discretisation.forest.dim, discretisation.top, modal=True)
    # The last coefficient, the size of what no polynomial holds, passes unchanged to both halves.
    matrices = np.pad(polynomials, [(0, 0), (0, 0), (0, 1), (0, 1)])
    matrices[:, :, -1, -1] = 1
    a, parts = family.coefficients[0], []
    for term, solution in family.solutions.items():
        error = solution.error.shape
        if a[term] < 0:  # Sizes have no sign to cancel.
            error = np.column_stack([error[:, :-1], -error[:, -1]])
        parts.append((a[term] * solution.error.scale, family.local[term].cut, error))
    return family.union.norm(family.union.sum(parts, matrices))


def on_union(family: Family, *, shared: bool = False) -> Floats:
    """Return ‖Σ a_l e_l‖² on each union cell, from local problems on those cells. Collective.

    If all terms have the one `shared` mesh, those are the problems that they have solved.
    """
    if shared:
        volumes = family.discretisation.forest.volumes(family.union.tree.cut)
        return mean_squares(family.shared_error) * volumes
    solutions, tree = family.solutions, family.union.tree
    with shared_errors(family.comm):
        mesh = TermMesh(family.discretisation, tree.cut)
        functions = [s.w for s in solutions.values()]
        scaled = (x[list(solutions)] for x in family.coefficients)
        total = summed_local_errors(
            LocalProblems(mesh, family.estimator.tables), tree, functions, *scaled
        )
    return mean_squares(family.comm.allreduce(total)) * mesh.cells.volumes


def solution_norm(family: Family) -> float:
    """Return ‖Σ a_l w_l‖. Collective."""
    modal = reference.nodal_to_modal(family.discretisation.forest.dim, family.discretisation.degree)
    return family.union.norm(family.sum @ modal.T)
