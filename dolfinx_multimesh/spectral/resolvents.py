"""Solvers for K + pole M: one for each pole, or one multigrid hierarchy for them all.

The pole 0 stands for K alone, and infinity for M alone.
"""

import math
from collections import OrderedDict
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_array

from dolfinx_multimesh.common.petsc import (
    BUILT_IN,
    KSPError,
    LinearSolver,
    PetscOptions,
    in_database,
    own,
)
from dolfinx_multimesh.spectral.ksp import FACTORISATIONS, Solver
from dolfinx_multimesh.spectral.pencil import Pencil

# The bytes on each rank for the solvers that are kept for single poles.
BUDGET = 2**30
# Up to so many unknowns, by the mesh's dimension, factorisations soon pay for themselves.
_DIRECT = {1: math.inf, 2: 80_000, 3: 5_000}
# Up to so many, they take over where multigrid is slow or fails.
_RESCUE = {1: math.inf, 2: 500_000, 3: 100_000}
# Beside those of the poles, there are solvers for K, for M and for one shift.
_SPARE = 3
# If K's diagonal is within this factor of the pole times M's, Jacobi's method beats multigrid.
_MASS_LIKE = 10
_MOST_DENSE = 1000
# A smoother diverges if it removes over twice some error. The estimate of that is on the low side.
_MOST_STEP = 1.6

_DIRECT_OPTIONS = {
    "ksp_type": "preonly",
    "pc_type": "cholesky",
    "pc_factor_mat_ordering_type": "nd",
}
# It is faster for large matrices. ScaLAPACK, which the second turns off, counts no negative pivots.
_MUMPS_OPTIONS = _DIRECT_OPTIONS | {"pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_13": 1}
_MULTIGRID_OPTIONS = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,  # With 0, contrasts and thin cells take ten times the iterations.
    "pc_gamg_use_sa_esteig": False,  # Those estimates hold for one pole only.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


class PerPole(ExitStack):
    """A matrix and a KSP for each pole: by default a factorisation. The least recent go first."""

    def __init__(self, pencil: Pencil, options: PetscOptions) -> None:
        super().__init__()
        self._pencil, self._options, self._capacity = pencil, options, _SPARE
        self._solvers: OrderedDict[float, tuple[Solver, ExitStack]] = OrderedDict()
        self.callback(_evict, self._solvers, 0)

    def reserve(self, wanted: int) -> int:
        """Return how many poles to use, where a hierarchy would use `wanted`, and make room."""
        solver = self.solver(0.0)
        entries = solver.linear.matrix.getInfo()["nz_used"]
        pc = solver.ksp.getPC()
        factor = pc.getFactorMatrix().getInfo()["nz_used"] if pc.getType() in FACTORISATIONS else 0
        size = self._pencil.largest(12 * (entries + max(factor, 2 * entries)))
        # A third of the poles need twice the solves, and a factorisation costs a hundred of those.
        fitting = int(BUDGET * self._pencil.comm.size / size) - _SPARE
        count = max(min(math.ceil(wanted / 3), fitting), 3)
        self._capacity = count + _SPARE
        return count

    def solver(self, pole: float) -> Solver:
        """Return the solver for a pole."""
        if pole not in self._solvers:
            _evict(self._solvers, self._capacity - 1)
            with ExitStack() as stack:
                self._solvers[pole] = self._build(pole, stack), stack.pop_all()
        self._solvers.move_to_end(pole)
        return self._solvers[pole][0]

    def _build(self, pole: float, stack: ExitStack) -> Solver:
        pencil = self._pencil
        matrix = own(pencil.K.duplicate(), stack)
        _combine(matrix, pencil.K, pencil.M, pole, pencil.scale(pole))
        if pole == 0 and len(pencil.null):
            _pin(pencil, matrix)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        direct = self._options.steering().get("pc_type", "cholesky") in FACTORISATIONS
        mumps = PETSc.Sys.hasExternalPackage("mumps") and not is_small(pencil)
        defaults = (_MUMPS_OPTIONS if mumps else _DIRECT_OPTIONS) if direct else {}
        solver = Solver(pencil, matrix, pole, defaults, self._options, stack)
        solver.calibrate()
        return solver


class Multigrid(ExitStack):
    """Smoothed aggregation, built once for K. Each level keeps its own K and M, for any pole."""

    def __init__(self, pencil: Pencil, options: PetscOptions) -> None:
        super().__init__()
        self._pencil = pencil
        with ExitStack() as stack:
            self._build(own(pencil.K.duplicate(), stack), options, stack)
            self.push(stack.pop_all())

    def reserve(self, wanted: int) -> int:
        """Return how many poles to use: they cost no memory."""
        return wanted

    def solver(self, pole: float) -> Solver:
        """Return the solver for a pole. It is valid until the next call."""
        if pole == math.inf:
            return self._mass
        ratio = self._pencil.stiffest / pole if pole else math.inf
        if pole != self._cycle.pole:
            self._cycle.pole = math.nan  # An interrupt may leave the levels half done.
            for matrix, K, M in self._levels[: 1 if ratio <= _MASS_LIKE else None]:
                _combine(matrix, K, M, pole, self._cycle.scale)
            self._declare_null_space(PETSc.NullSpace() if pole else self._null)
            self._cycle.pole = self._jacobi.pole = pole
        if ratio > _MASS_LIKE:
            return self._cycle
        self._jacobi.softest = self._mass.softest / (1 + ratio)
        return self._jacobi

    def is_negative(self) -> bool:
        """Tell whether K has a negative eigenvalue on the coarsest level, of some dozen unknowns.

        That level is solved exactly, which can hide such an eigenvalue from conjugate gradients.
        """
        _, K, M = self._levels[-1]
        size = K.getSize()[0]
        if size > _MOST_DENSE:  # GAMG has found nothing to aggregate: the diagonal dominates.
            return False
        rows = (csr_array(A.getValuesCSR()[::-1], (A.getLocalSize()[0], size)) for A in (K, M))
        K, M = (np.vstack(self._pencil.comm.allgather(part.toarray())) for part in rows)
        # A diagonal entry can be mere round-off, of the size of the finest level's.
        root = np.sqrt(np.abs(K.diagonal()) + 1e-6 * self._pencil.stiffest * M.diagonal())
        return self._pencil.largest(np.linalg.eigvalsh(K / root / root[:, None]) < -1e-8) > 0

    def _build(self, matrix: Any, options: PetscOptions, stack: ExitStack) -> None:
        pencil, scale = self._pencil, self._pencil.scale(0.0)
        _combine(matrix, pencil.K, pencil.M, 0.0, scale)
        for option in PETSc.Mat.Option.SYMMETRIC, PETSc.Mat.Option.SYMMETRY_ETERNAL:
            matrix.setOption(option, True)
        if len(pencil.constants) == 1:
            matrix.setNearNullSpace(_span(pencil, pencil.constants, stack))
        self._null = _span(pencil, pencil.null, stack) if len(pencil.null) else PETSc.NullSpace()
        self._cycle = Solver(pencil, matrix, 0.0, _MULTIGRID_OPTIONS, options, stack)
        self._declare_null_space(self._null)

        # GAMG itself would form each coarse matrix anew for each pole. Its smoothers and its coarse
        # solver do notice that their matrices have changed.
        pc = self._cycle.ksp.getPC()
        pc.setReusePreconditioner(True)
        self._levels = [(matrix, pencil.K, pencil.M)]
        for level in range(pc.getMGLevels() - 1, 0, -1):
            coarse = own(pc.getMGSmoother(level - 1).getOperators()[0], stack)
            K, M = own(coarse.copy(), stack), own(coarse.duplicate(), stack)
            K.scale(scale)
            with ExitStack() as work:
                up = own(pc.getMGInterpolation(level), work)
                M.axpy(1.0, own(self._levels[-1][2].ptap(up), work))
            self._levels.append((coarse, K, M))

        if pencil.comm.size > 2:
            for level, (_, K, M) in enumerate(reversed(self._levels[:-1]), 1):
                with ExitStack() as work:
                    _damp(own(pc.getMGSmoother(level), work), K, M, options)

        jacobi = {"pc_type": "jacobi"}
        self._jacobi = Solver(pencil, matrix, 0.0, jacobi, BUILT_IN, stack)
        self._mass = Solver(pencil, pencil.M, math.inf, jacobi, BUILT_IN, stack)
        self._mass.scale = 1.0  # It works on M itself, which saves a copy.
        self._mass.calibrate()

    def _declare_null_space(self, null: Any) -> None:
        self._cycle.linear.matrix.setNullSpace(null)
        self._cycle.linear.matrix.setTransposeNullSpace(null)


Resolvents = PerPole | Multigrid


def is_small(pencil: Pencil) -> bool:
    """Tell whether to factorise. In parallel that is no faster, and gathers vectors on one rank."""
    dim = pencil.assembler.space.mesh.topology.dim
    return pencil.comm.size == 1 and pencil.size <= _DIRECT[dim]


def can_factorise(pencil: Pencil, *, any_size: bool = False) -> bool:
    """Tell whether factorisations can take over from multigrid."""
    dim = pencil.assembler.space.mesh.topology.dim
    available = pencil.comm.size == 1 or PETSc.Sys.hasExternalPackage("mumps")
    return available and (any_size or pencil.total(pencil.size) <= _RESCUE[dim])


def _evict(solvers: OrderedDict[float, tuple[Solver, ExitStack]], keep: int) -> None:
    while len(solvers) > keep:
        _, (_, stack) = solvers.popitem(last=False)
        stack.close()


def _combine(matrix: Any, K: Any, M: Any, pole: float, scale: float) -> None:
    same = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
    (M if pole == math.inf else K).copy(matrix, same)
    if 0 < pole < math.inf:
        matrix.axpy(pole, M, same)
    matrix.scale(1 / scale)


def _damp(smoother: Any, K: Any, M: Any, options: PetscOptions) -> None:
    """Damp a smoother that would diverge for some pole, and so make the cycle indefinite.

    Between ranks SOR is Jacobi's method, which converges for two blocks but not always for more.
    """
    own_scale = "mg_levels_ksp_richardson_scale" in options.steering()
    if own_scale or (smoother.getType(), smoother.getPC().getType()) != ("richardson", "sor"):
        return
    largest = 0.0
    for matrix in K, M:
        with ExitStack() as stack:
            solver = LinearSolver(matrix, BUILT_IN, stack)
            ksp, random = solver.ksp, np.random.default_rng(matrix.comm.rank)
            ksp.setComputeSingularValues(True)
            solver.configure(pc_type="sor", ksp_rtol=1e-12, ksp_divtol=1e300, ksp_max_it=10)
            with suppress(KSPError):
                solver.solve(solver.times(random.random(matrix.getLocalSize()[0])))
            if ksp.getIterationNumber():
                largest = max(largest, ksp.computeExtremeSingularValues()[0])
    if largest > _MOST_STEP:
        scale = {"ksp_richardson_scale": _MOST_STEP / largest}
        with in_database(scale, smoother.getOptionsPrefix()):
            smoother.setFromOptions()


def _pin(pencil: Pencil, matrix: Any) -> None:
    """Make K regular with a spring for each constant. A balanced load leaves the springs slack."""
    with ExitStack() as stack:
        diagonal = own(matrix.getDiagonal(), stack)
        for one in pencil.null:
            energies = one**2 * pencil.K_diagonal
            _, rank = pencil.comm.allreduce((energies.max(initial=0), pencil.comm.rank), MPI.MAXLOC)
            if rank == pencil.comm.rank:
                diagonal.array[energies.argmax()] *= 2
        matrix.setDiagonal(diagonal)


def _span(pencil: Pencil, constants: Any, stack: ExitStack) -> Any:
    """Return PETSc's record of these constants, which share no unknown and so are orthogonal."""
    vectors = [own(pencil.K.createVecRight(), stack) for _ in constants]
    for vector, one in zip(vectors, constants, strict=True):
        vector.array[:] = one / np.sqrt(pencil.total(one @ one))
    return own(PETSc.NullSpace().create(vectors=vectors, comm=pencil.comm), stack)
