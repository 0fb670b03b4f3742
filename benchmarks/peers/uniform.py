"""The Dirichlet Laplacian on a uniform mesh of the unit square or cube, in plain DOLFINx."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

# isort: split
import basix.ufl
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

Source = float | Callable[[np.ndarray], np.ndarray]

# Past these numbers of CG iterations, the stronger or a fresh preconditioner costs less.
_MOST_WITH_ICC = {2: 25, 3: 60}
_MOST_WITH_OLD_FACTOR = 5


@dataclass(frozen=True)
class UniformSystem:
    """The matrices and the load, with zero boundary values built in.

    Attributes:
        space: The Lagrange space.
        stiffness: The matrix K of the Laplacian.
        mass: The mass matrix M, with the same pattern.
        load: The integrals of f against the basis.
        source_norm: The L2 norm of f.
        lambda_min: The lowest eigenvalue of the continuous problem.
    """

    space: fem.FunctionSpace
    stiffness: PETSc.Mat
    mass: PETSc.Mat
    load: PETSc.Vec
    source_norm: float
    lambda_min: float


@contextmanager
def uniform_system(
    f: Source, side: int, degree: int, dim: int, quadrature_degree: int | None = None
) -> Iterator[UniformSystem]:
    """Assemble on one process, and destroy the PETSc objects afterwards.

    Args:
        f: A number, or a callable on points of shape (3, n).
        side: Cells a side.
        degree: The Lagrange degree.
        dim: 2 or 3.
        quadrature_degree: The degree of the rule for a callable f; by default ``2 * degree + 4``.
    """
    create = {2: mesh.create_unit_square, 3: mesh.create_unit_cube}[dim]
    box = create(MPI.COMM_SELF, *[side] * dim)
    space = fem.functionspace(box, ("Lagrange", degree))
    box.topology.create_connectivity(dim - 1, dim)
    fixed = fem.locate_dofs_topological(space, dim - 1, mesh.exterior_facet_indices(box.topology))
    bcs = [fem.dirichletbc(0.0, fixed, space)]
    if callable(f):
        rule = 2 * degree + 4 if quadrature_degree is None else quadrature_degree
        element = basix.ufl.quadrature_element(box.basix_cell(), degree=rule)
        source = fem.Function(fem.functionspace(box, element))
        source.interpolate(f)
    else:
        source = fem.Constant(box, float(f))

    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    stiffness = petsc.assemble_matrix(fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), bcs)
    mass = petsc.assemble_matrix(fem.form(u * v * ufl.dx), bcs)
    load = petsc.assemble_vector(fem.form(source * v * ufl.dx))
    try:
        stiffness.assemble()
        mass.assemble()
        petsc.set_bc(load, bcs)
        source_norm = np.sqrt(fem.assemble_scalar(fem.form(source**2 * ufl.dx)))
        yield UniformSystem(space, stiffness, mass, load, source_norm, dim * np.pi**2)
    finally:
        for owned in (stiffness, mass, load):
            owned.destroy()


def sweep(system: UniformSystem, b: np.ndarray, rtol: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the solution w of ``(M + b K) w = load`` for each of the ascending `b`.

    CG starts from the previous solution. Incomplete Cholesky preconditions it while the mass matrix
    dominates. After that, 3D uses algebraic multigrid, and 2D uses a Cholesky factor that keeps its
    ordering and is renewed only when it has become a poor fit.

    Raises:
        RuntimeError: If a solve does not reach its relative tolerance in `rtol`.
    """
    dim = system.space.mesh.topology.dim
    matrix, solution = system.mass.duplicate(), system.mass.createVecRight()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    ksp = PETSc.KSP().create(MPI.COMM_SELF)
    try:
        ksp.setType("cg")
        ksp.setInitialGuessNonzero(True)
        pc = ksp.getPC()
        pc.setType("icc")
        for weight, tolerance in zip(b, rtol, strict=True):
            # This scaling keeps the solution of one term close to that of the next.
            scale = 1 / (1 + weight * system.lambda_min)
            system.mass.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.axpy(weight, system.stiffness, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.scale(scale)
            ksp.setOperators(matrix)
            ksp.setTolerances(rtol=tolerance)
            ksp.solve(system.load, solution)
            if ksp.getConvergedReason() < 0:
                raise RuntimeError(f"CG failed at b = {weight}: reason {ksp.getConvergedReason()}")
            yield scale * solution.array_r

            iterations = ksp.getIterationNumber()
            if pc.getType() == "cholesky":
                pc.setReusePreconditioner(iterations <= _MOST_WITH_OLD_FACTOR)
            elif pc.getType() == "icc" and iterations > _MOST_WITH_ICC[dim]:
                pc.setType("cholesky" if dim == 2 else "gamg")
                if dim == 2:
                    pc.setFactorSolverType("mumps")
    finally:
        for owned in (ksp, matrix, solution):
            owned.destroy()
