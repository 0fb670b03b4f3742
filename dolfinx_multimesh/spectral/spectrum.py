"""The choice of a solver, the proof that the form is non-negative, and bounds of the spectrum."""

import math
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import warn
from dolfinx_multimesh.common.petsc import BUILT_IN, KSPError, PetscOptions
from dolfinx_multimesh.spectral.ksp import FACTORISATIONS, Goal
from dolfinx_multimesh.spectral.pencil import NEGATIVE, SINGULAR, Pencil
from dolfinx_multimesh.spectral.resolvents import (
    Multigrid,
    PerPole,
    Resolvents,
    can_factorise,
    is_small,
)

# The bounds lie this factor beyond the extreme Ritz values.
MARGIN = 2.0
# An eigenvalue beyond them would have to have this small a share of its usual part in random noise.
_RISK = 1e-5
# With more iterations than this for eight digits, multigrid does not suit the form.
_SLOW = 120


@dataclass(frozen=True)
class Spectrum:
    """Bounds of the positive eigenvalues."""

    lower: float
    upper: float


def analyse(
    pencil: Pencil, options: PetscOptions, rtol: float, stack: ExitStack
) -> tuple[Spectrum, Resolvents]:
    """Return the bounds, and the solvers for later use, which `stack` will release.

    The bounds come from the built-in solvers, which notice a form that is not positive. The user's
    solver, which may not, finds them only where those do not converge.
    """
    chosen, spectrum = options.steering().get("pc_type"), None
    direct = is_small(pencil) or (chosen in FACTORISATIONS and can_factorise(pencil, any_size=True))
    if not options:
        resolvents = _built_in(pencil, options, direct, stack)
        return _bounds(pencil, resolvents, rtol), resolvents
    with ExitStack() as trial, suppress(KSPError):
        resolvents = _built_in(pencil, BUILT_IN, direct, trial)
        spectrum, direct = _bounds(pencil, resolvents, rtol), isinstance(resolvents, PerPole)
    if chosen == "gamg" or not (chosen or direct):
        resolvents = stack.enter_context(Multigrid(pencil, options))
        resolvents.solver(0.0).calibrate()
    else:
        resolvents = stack.enter_context(PerPole(pencil, options))
    return spectrum or _bounds(pencil, resolvents, rtol), resolvents


def _built_in(pencil: Pencil, options: PetscOptions, direct: bool, stack: ExitStack) -> Resolvents:
    """Return solvers that have shown K to be positive off the constants."""
    if not direct:
        with ExitStack() as trial:
            multigrid = trial.enter_context(Multigrid(pencil, options))
            if _suits(pencil, multigrid):
                stack.push(trial.pop_all())
                return multigrid
    factors = stack.enter_context(PerPole(pencil, options))
    solver = factors.solver(0.0)
    try:
        x, _ = solver.solve(pencil.random_load(), Goal())
    except KSPError:
        raise ValueError(SINGULAR) from None  # A pivot is zero.
    pencil.energy_share(pencil.centred(x))
    pc = solver.ksp.getPC()
    factor = pc.getFactorMatrix()
    if factor.getMumpsInfog(12) if pc.getFactorSolverType() == "mumps" else factor.getInertia()[0]:
        raise ValueError(NEGATIVE)
    return factors


def _suits(pencil: Pencil, multigrid: Multigrid) -> bool:
    """Try multigrid on a random load. Conjugate gradients converge for it only if K is positive."""
    if multigrid.is_negative():
        raise ValueError(NEGATIVE)
    solver = multigrid.solver(0.0)
    try:
        solver.calibrate()
    except KSPError as error:
        if can_factorise(pencil):
            return False
        if 0 < pencil.largest(reached := pencil.free(solver.linear.iterate)) < math.inf:
            pencil.energy_share(pencil.centred(reached))
        if "INDEFINITE" in str(error):
            raise ValueError(f"{NEGATIVE}. Or else {SINGULAR}") from error
        raise KSPError(f"{error}. Multigrid does not suit a, or else {SINGULAR}") from error
    slow = solver.ksp.getIterationNumber() > _SLOW
    return not (slow and pencil.comm.size == 1 and can_factorise(pencil))


def _bounds(pencil: Pencil, resolvents: Resolvents, rtol: float) -> Spectrum:
    def inverse(x: Floats) -> Floats:
        load = pencil.balanced(pencil.times(pencil.M, x))
        return pencil.centred(resolvents.solver(0.0).solve(load, Goal(relative=1e-5))[0])

    def forward(x: Floats) -> Floats:
        return resolvents.solver(math.inf).solve(pencil.times(pencil.K, x), Goal(relative=1e-3))[0]

    # One step of inverse iteration leaves a smooth start, which shows the energy of the low modes.
    start = pencil.centred(pencil.noise(pencil.M_diagonal))
    smooth = inverse(start)
    if (lost := np.finfo(float).eps / pencil.energy_share(smooth)) > rtol:
        message = f"a is so ill-conditioned that round-off may cause a relative error of {lost:.0e}"
        warn(pencil.comm, f"{message}, which is above rtol = {rtol:g}", stacklevel=6)
    return Spectrum(1 / _above(pencil, inverse, start, smooth), _above(pencil, forward, start))


def _above(
    pencil: Pencil, apply: Callable[[Floats], Floats], start: Floats, image: Floats | None = None
) -> float:
    """Bound the largest eigenvalue of a self-adjoint map by Lanczos's method from a random start.

    The k-th Lanczos vector is p(map) times the start, and has the norm one. So the start's part in
    an eigenvector beyond the bound is at most 1 / p(bound), which soon falls far below what random
    noise holds (van Dorsselaer, Hochstenbach and van der Vorst's argument).
    """
    size = pencil.norm(start)
    previous, current, beta = np.zeros_like(start), start / size, 0.0
    following = apply(current) if image is None else image / size
    alphas: list[float] = []
    betas: list[float] = []
    while True:
        alphas.append(pencil.total(following @ pencil.times(pencil.M, current)))
        following = following - alphas[-1] * current - beta * previous
        ritz = eigvalsh_tridiagonal(np.array(alphas), np.array(betas))
        betas.append(beta := pencil.norm(following))
        bound = MARGIN * ritz[-1]
        if np.prod(betas / (bound - ritz)) <= _RISK / math.sqrt(pencil.dimension):
            return float(bound)
        previous, current = current, following / beta
        following = apply(current)
