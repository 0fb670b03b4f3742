"""Solve one term, b L w + c w = f."""

from contextlib import ExitStack

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.transfer import prolong
from dolfinx_multimesh.adaptive.term.block_solver import BlockSolver
from dolfinx_multimesh.adaptive.term.condensation import CondensedSolver
from dolfinx_multimesh.adaptive.term.ksp import Solver
from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.adaptive.term.preconditioner import System
from dolfinx_multimesh.adaptive.term.space import Nodal, Space
from dolfinx_multimesh.common.arrays import Floats

# From a guess, the first error is about one discretisation error. A solve leaves this share of it,
# and the hierarchical estimate counts what is left. The paper's cannot, so they get less.
_WARM_RTOL = 1e-2
_PAPER_RTOL = 1e-4
COLD_RTOL = 1e-11

AnySolver = Solver | CondensedSolver | BlockSolver


def solve_term(system: System, guess: Nodal | None, cold_rtol: float = COLD_RTOL) -> Nodal:
    """Solve, from a `guess` on a coarser mesh if there is one, or else to `cold_rtol`."""
    mesh, discretisation = system.mesh, system.mesh.discretisation
    space = mesh.space(discretisation.degree)
    with ExitStack() as stack:
        solver = solver_for(system, space, stack)
        if guess is None:
            x = solver.solve(space.rhs, tighten(mesh, cold_rtol, COLD_RTOL))
        else:
            rtol = tighten(mesh, _WARM_RTOL if discretisation.summed else _PAPER_RTOL)
            matrices = reference.restrictions(space.dim, space.degree)
            start = prolong(discretisation.forest, guess.cut, guess.on_cells(), mesh.cut, matrices)
            x = space.from_cells(start)
            x += solver.solve(space.rhs - solver.apply(x), rtol)
        w = space.function(x)
        if not discretisation.operator.guaranteed:
            _check_spectrum(mesh, system.b, system.c, w.on_cells(), float(x @ solver.apply(x)))
    return w


def solver_for(system: System, space: Space, stack: ExitStack) -> AnySolver:
    """Return the term's solver on `space`. `stack` destroys its PETSc objects."""
    discretisation = system.mesh.discretisation
    if space.dim == 2 and space.degree > 3:
        return CondensedSolver(system, space, stack)
    # The user's options may need any of PETSc's own matrix operations.
    if (
        discretisation.summed
        and space.dim == 3
        and space.degree > 1
        and not discretisation.model.petsc
    ):
        return BlockSolver(system, space, stack)
    return Solver(system, space, stack)


def tighten(mesh: TermMesh, rtol: float, least: float = 1e-8) -> float:
    """Return the tolerance at which the KSP really leaves the share `rtol` of the error.

    Multigrid understates the error by the square of the cells' stretch, and by the contrast of an A
    that its coarse levels do not follow.
    """
    strength = mesh.cells.strength
    contrast = 1 if mesh.discretisation.operator.materials else strength.max() / strength.min()
    return max(rtol / (mesh.distortion**2 * contrast), least)


def _check_spectrum(mesh: TermMesh, b: float, c: float, w: Floats, energy: float) -> None:
    """Refuse a lambda_min that w's Rayleigh quotient disproves: the scheme would be wrong."""
    discretisation = mesh.discretisation
    square = np.vdot(w, mesh.space(discretisation.degree).on_each_cell(0, 1, w))
    bound = discretisation.operator.lambda_min
    if energy < (1 - 1e-6) * (b * bound + c) * square:
        raise ValueError(
            f"lambda_min = {bound:.6g}, given or found from samples of A and c, "
            "is not a lower bound of the spectrum, which reaches down to "
            f"{(energy / square - c) / b:.6g} or below. Give a smaller lambda_min."
        )
