"""Solve one term, b L w + c w = f, and estimate its error."""

from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.forest.reference import Floats
from dolfinx_multimesh.forest.transfer import prolong
from dolfinx_multimesh.term import bank_weiser
from dolfinx_multimesh.term.error import Beyond, Error, corrected_error, mean_squares, plain_error
from dolfinx_multimesh.term.ksp import Solver
from dolfinx_multimesh.term.mesh import TermMesh
from dolfinx_multimesh.term.preconditioner import System
from dolfinx_multimesh.term.softening import add_softening
from dolfinx_multimesh.term.space import Nodal, Space

# From a guess, the first error is about one discretisation error. A solve leaves this share of it,
# and the corrected estimate counts what is left. The paper's estimators cannot, so they get less.
_WARM_RTOL = 1e-2
_PAPER_RTOL = 1e-4
# An estimate needs few digits, and takes two solves, of which the second also mends the first.
_ESTIMATE_RTOL = 0.1
_COLD_RTOL = 1e-11


@dataclass(frozen=True)
class TermSolution:
    """A term's solution and its error."""

    w: Nodal
    error: Error

    @property
    def dofs(self) -> int:
        """The number of free unknowns."""
        return len(self.w.x) - 1


def solve_term(mesh: TermMesh, b: float, c: float, guess: Nodal | None) -> TermSolution:
    """Solve, starting from a `guess` on a coarser mesh if there is one, and estimate."""
    setting, space = mesh.setting, mesh.space(mesh.setting.degree)
    with ExitStack() as shared:
        system = System(mesh, b, c, shared)
        with ExitStack() as stack:
            solver = Solver(system, space, stack)
            if guess is None:
                x = solver.solve(space.rhs, _COLD_RTOL)
            else:
                rtol = _tighten(mesh, _WARM_RTOL if setting.richer else _PAPER_RTOL)
                matrices = reference.restrictions(space.dim, space.degree)
                start = prolong(setting.forest, guess.cut, guess.on_cells(), mesh.cut, matrices)
                x = _improve(space, solver, start, rtol)
            solution = space.function(x)
            w = solution.on_cells()
            if not setting.operator.guaranteed:
                _check_spectrum(mesh, b, c, w, float(x @ solver.apply(x)))
        if not setting.richer:
            return TermSolution(solution, plain_error(mesh, b, c, w))
        beyond = _solve_richer(system, mesh.space(setting.richer), b, c, w)
    return TermSolution(solution, corrected_error(mesh, b, c, beyond))


def _solve_richer(system: System, space: Space, b: float, c: float, w: Floats) -> Beyond:
    """Find w's error in the richer `space`, the local errors beyond that, and their pollution."""
    mesh, setting, rtol = system.mesh, system.mesh.setting, _tighten(system.mesh, _ESTIMATE_RTOL)
    raising = reference.raising(space.dim, setting.degree, space.degree).T
    with ExitStack() as stack:
        solver = Solver(system, space, stack)
        x = _improve(space, solver, w @ raising, rtol)
        better = space.function(x).on_cells()
        energies = b * bank_weiser.diffusion_energies(mesh, better - w @ raising)
        local = bank_weiser.local_errors(mesh, b, c, better)
        load = bank_weiser.pollution_load(mesh, b, local)
        add_softening(mesh, b, better, load, energies)
        pollution_load = space.assemble(load)
        del better, load  # The next solve is the peak of memory.
        x += solver.solve(pollution_load, rtol)
    gain = space.function(x).on_cells() - w @ raising
    return Beyond(gain, local.values, energies + np.abs(local.energies))


def _improve(space: Space, solver: Solver, guess: Floats, rtol: float) -> Floats:
    x = space.from_cells(guess)
    return x + solver.solve(space.rhs - solver.apply(x), rtol)


def _tighten(mesh: TermMesh, rtol: float) -> float:
    """Return the tolerance at which the KSP really leaves the share `rtol` of the error.

    Multigrid understates the error by the square of the cells' stretch, and by the contrast of an A
    that its coarse levels do not follow.
    """
    strength = mesh.cells.strength
    contrast = 1 if mesh.setting.operator.materials else strength.max() / strength.min()
    return max(rtol / (mesh.distortion**2 * contrast), 1e-8)


def _check_spectrum(mesh: TermMesh, b: float, c: float, w: Floats, energy: float) -> None:
    """Refuse a lambda_min that w's Rayleigh quotient disproves: the scheme would be wrong."""
    setting = mesh.setting
    modal = w @ reference.nodal_to_modal(setting.forest.dim, setting.degree).T
    square, bound = mesh.cells.volumes @ mean_squares(modal), setting.operator.lambda_min
    if energy < (1 - 1e-6) * (b * bound + c) * square:
        raise ValueError(
            f"lambda_min = {bound:.6g}, given or found from samples of A and c, "
            "is not a lower bound of the spectrum, which reaches down to "
            f"{(energy / square - c) / b:.6g} or below. Give a smaller lambda_min."
        )
