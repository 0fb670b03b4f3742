"""The global estimates of the finite element error, and the solution that they are about."""

import numpy as np

from dolfinx_multimesh._mpi import shared_errors
from dolfinx_multimesh.adaptive.family import Family
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.forest.reference import Floats
from dolfinx_multimesh.term.error import mean_squares
from dolfinx_multimesh.term.mesh import TermMesh
from dolfinx_multimesh.term.union_errors import summed_local_errors


def triangle(family: Family) -> float:
    """Return Σ |a_l| ‖e_l‖."""
    return float(np.abs(family.coefficients[0]) @ family.estimates)


def summed(family: Family) -> float:
    """Return ‖Σ a_l e_l‖, with each e_l from its term's own mesh. Collective."""
    setting = family.setting
    polynomials = reference.restrictions(setting.forest.dim, setting.top, modal=True)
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


def on_shared_mesh(family: Family) -> Floats:
    """Return the coefficients of Σ a_l e_l on the one mesh that all terms have. Collective."""
    a, errors = family.coefficients[0], {t: s.error for t, s in family.solutions.items()}
    return family.comm.allreduce(sum(a[t] * e.scale * e.shape for t, e in errors.items()))


def on_union(family: Family, *, shared: bool = False) -> Floats:
    """Return ‖Σ a_l e_l‖² on each union cell, from local problems on those cells. Collective.

    If all terms have the one `shared` mesh, those are the problems that they have solved.
    """
    if shared:
        volumes = family.setting.forest.volumes(family.union.tree.cut)
        return mean_squares(on_shared_mesh(family)) * volumes
    solutions, tree = family.solutions, family.union.tree
    with shared_errors(family.comm):
        mesh, functions = TermMesh(family.setting, tree.cut), [s.w for s in solutions.values()]
        scaled = (x[list(solutions)] for x in family.coefficients)
        total = summed_local_errors(mesh, tree, functions, *scaled)
    return mean_squares(family.comm.allreduce(total)) * mesh.cells.volumes


def solution(family: Family) -> Floats:
    """Return the (cells, n) nodal values of Σ a_l w_l on this rank's union cells. Collective."""
    a, setting = family.coefficients[0], family.setting
    parts = ((a[term], s.w.cut, s.w.on_cells()) for term, s in family.solutions.items())
    return family.union.sum(parts, reference.restrictions(setting.forest.dim, setting.degree))


def solution_norm(family: Family) -> float:
    """Return ‖Σ a_l w_l‖. Collective."""
    modal = reference.nodal_to_modal(family.setting.forest.dim, family.setting.degree)
    return family.union.norm(solution(family) @ modal.T)
