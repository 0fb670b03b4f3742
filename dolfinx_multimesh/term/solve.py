"""Solve one term, b L w + c w = f, and estimate its error."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.forest.reference import Floats
from dolfinx_multimesh.term import assembly, bank_weiser
from dolfinx_multimesh.term.ksp import Solver
from dolfinx_multimesh.term.mesh import TermMesh

# From the last mesh's solution, the first error is about one discretisation error. This share of
# it is left, and the estimate counts what is left.
_WARM_RTOL = 1e-2
_COLD_RTOL = 1e-11
_POLLUTION_RTOL = 3e-2


@dataclass(frozen=True)
class TermSolution:
    """A term on its mesh.

    Attributes:
        w: The (cells, n) nodal values.
        dofs: The number of free unknowns.
        error: The estimated error, of shape (cells, m + 1): its coefficients in the orthonormal
            basis, and then the root mean square of its part beyond those polynomials.
        squares: The squared indicator of each cell.
        estimate: The L2 norm of the estimated error.
    """

    w: Floats
    dofs: int
    error: Floats
    squares: Floats
    estimate: float


def solve_term(mesh: TermMesh, b: float, c: float, guess: Floats | None) -> TermSolution:
    """Solve from the (cells, n) nodal values `guess`, if there are any."""
    whole = mesh.tables.nodal > 0
    if mesh.size == 0:
        w = np.zeros(mesh.dofs.shape)
        return _estimate(
            mesh, b, c, w, bank_weiser.local_errors(mesh, b, c, w), w if whole else None
        )

    setting = mesh.setting
    with Solver(mesh.matrices, b, c, setting.forest.dim, mesh.levels, setting.petsc) as solver:
        if guess is None:
            x = solver.solve(mesh.rhs, _COLD_RTOL)
        else:
            x = assembly.from_cells(mesh.dofs, mesh.size, guess)
            x += solver.solve(mesh.rhs - solver.apply(x), _WARM_RTOL if whole else _WARM_RTOL**2)
        w = assembly.on_cells(mesh.dofs, x)
        local, pollution = bank_weiser.local_errors(mesh, b, c, w), None
        if whole:
            load = bank_weiser.pollution_load(mesh, b, local)
            pollution = assembly.on_cells(mesh.dofs, solver.solve(load, _POLLUTION_RTOL))
    return _estimate(mesh, b, c, w, local, pollution)


def _estimate(
    mesh: TermMesh,
    b: float,
    c: float,
    w: Floats,
    local: bank_weiser.LocalErrors,
    pollution: Floats | None,
) -> TermSolution:
    """Put the error together, and share its square out among the cells that cause it."""
    cells, load, moments = mesh.cells, mesh.load, mesh.tables.moments
    if pollution is None:
        squares = cells.volumes * np.einsum("ci,ci->c", local.values, local.values)
        return TermSolution(w, mesh.size, local.values, squares, float(np.sqrt(squares.sum())))

    error = local.values @ np.vstack([moments, np.zeros(moments.shape[1])]).T
    squares = np.einsum("ci,ci->c", error, error)
    if mesh.setting.enrichment == "h":
        rest = np.maximum(bank_weiser.mean_squares(mesh, local.values) - squares, 0)
        error[:, -1] = np.sqrt(rest)
        squares += rest
    if load.remainder.any():
        damping = c + b * (cells.strength * load.frequency + cells.means[:, -1] / cells.volumes)
        unseen = (load.remainder / (damping + np.finfo(float).tiny)) ** 2
        error[:, -1] = np.sqrt(error[:, -1] ** 2 + unseen)
        squares += unseen
    squares *= cells.volumes
    error[:, : w.shape[1]] += pollution @ mesh.nodal_moments.T
    total, own = cells.volumes @ np.einsum("ci,ci->c", error, error), squares.sum()
    if total > own:
        # Pollution shows far from where it is made, which is where the energy error is.
        squares += (total - own) / (local.energies.sum() or 1) * local.energies
    elif own > 0:
        squares *= total / own
    return TermSolution(w, mesh.size, error, squares, float(np.sqrt(total)))
