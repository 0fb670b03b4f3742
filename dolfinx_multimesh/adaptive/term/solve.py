"""Solve one term, b L w + c w = f."""

from contextlib import ExitStack

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.transfer import prolong
from dolfinx_multimesh.adaptive.term.block_solver import BlockSolver
from dolfinx_multimesh.adaptive.term.direct_solver import DirectSolver
from dolfinx_multimesh.adaptive.term.ksp import Solver
from dolfinx_multimesh.adaptive.term.preconditioner import System
from dolfinx_multimesh.adaptive.term.space import Nodal, Space
from dolfinx_multimesh.common.arrays import Floats

# From a guess, the first error is about one discretisation error. A solve leaves this share of it,
# and the hierarchical estimate counts what is left. The paper's cannot, so they get less.
_WARM_RTOL = 1e-2
_PAPER_RTOL = 1e-4
COLD_RTOL = 1e-11
# A factorisation is chosen up to so many multiplications for each entry of the cells' matrices. It
# then takes about as long as 20 iterations. No mesh of more cells, by dimension, comes below that.
_DIRECT_WORK, _MOST_DIRECT = 100, {2: 40_000, 3: 600}

AnySolver = Solver | DirectSolver | BlockSolver


def solve_term(system: System, guess: Nodal | None, cold_rtol: float = COLD_RTOL) -> Nodal:
    """Solve, from a `guess` on a coarser mesh if there is one, or else to `cold_rtol`."""
    mesh, discretisation = system.mesh, system.mesh.discretisation
    space = mesh.space(discretisation.degree)
    with ExitStack() as stack:
        solver = solver_for(system, space, stack)
        if guess is None:
            x = solver.solve(space.rhs, cold_rtol)
        else:
            rtol = _WARM_RTOL if discretisation.summed else _PAPER_RTOL
            matrices = reference.restrictions(space.dim, space.degree)
            start = prolong(discretisation.forest, guess.cut, guess.on_cells(), mesh.cut, matrices)
            x = space.from_cells(start)
            x += solver.solve(space.rhs - space.times(system.b, system.c, start), rtol)
    return space.function(x)


def solver_for(system: System, space: Space, stack: ExitStack) -> AnySolver:
    """Return the term's solver on `space`. `stack` destroys its PETSc objects."""
    it, (cells, nodes) = system.mesh.discretisation, space.dofs.shape
    # The user's options may need any of PETSc's own matrix operations.
    if it.model.petsc or space.degree == 1 or (it.degree == 1 and space.dim == 2) or not space.size:
        return Solver(system, space, stack)
    if space.dim == 2 and system.mesh.interfaces.aspect > 1:
        return DirectSolver(system, space)
    if cells <= _MOST_DIRECT[space.dim] and space.tree.work <= _DIRECT_WORK * cells * nodes**2:
        return DirectSolver(system, space)
    return BlockSolver(system, space)


def check_spectrum(system: System, w: Floats) -> None:
    """Refuse a lambda_min that w's Rayleigh quotient disproves: the scheme would be wrong."""
    discretisation, b, c = system.mesh.discretisation, system.b, system.c
    space = system.mesh.space(discretisation.degree)
    square, energy = (np.vdot(w, space.on_each_cell(x, y, w)) for x, y in ((0, 1), (b, c)))
    bound = discretisation.operator.lambda_min
    if energy < (1 - 1e-6) * (b * bound + c) * square:
        raise ValueError(
            f"lambda_min = {bound:.6g}, given or found from samples of A and c, "
            "is not a lower bound of the spectrum, which reaches down to "
            f"{(energy / square - c) / b:.6g} or below. Give a smaller lambda_min."
        )
