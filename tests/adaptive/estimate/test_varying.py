"""The estimate where the coefficients vary inside the cells."""

import numpy as np
import pytest
import ufl
from dense import norm
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks.effectivity import every_ratio, measure
from benchmarks.exact import BoxSolution, One
from benchmarks.meshes import box
from benchmarks.varying import Bump, Twist, Twisted, VaryingProblem


def twisted(s, centre, radius, angle):
    twist = Twist(Bump(np.array(centre), radius, angle, 6))
    return Twisted(BoxSolution(s, [(1.0, [One()] * 2)], [0, 0], [1, 1]), np.ones(2), [twist])


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", ["two twists", "lens"])
def test_the_exact_solutions_solve_their_equation(dim, kind):
    """By central differences, at s = 1."""
    problem, exact = VaryingProblem(dim, 1, 1.0, kind, 3).build()
    x = np.pad(np.random.default_rng(0).uniform(0.2, 0.8, (dim, 50)), [(0, 3 - dim), (0, 0)])
    steps = 1e-4 * np.eye(3)[:dim, :, None]

    def flux(x):
        slopes, A = np.array([exact(x + h) - exact(x - h) for h in steps]), exact.diffusion(x)
        return A * slopes if kind == "lens" else np.einsum("ijn,jn->in", A, slopes)

    divergence = sum(flux(x + h)[i] - flux(x - h)[i] for i, h in enumerate(steps)) / 4e-8
    c = problem.internals.operator.reaction.given
    reaction = c(x) if callable(c) else c
    assert reaction * exact(x) - divergence == pytest.approx(exact.f(x), abs=2e-3)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_a_strong_twist_ends_within_the_tolerance(n):
    exact, mesh = twisted(0.8, [0.5, 0.5], 0.45, 7), dmesh.create_unit_square(MPI.COMM_SELF, n, n)
    problem = dmm.FractionalProblem(mesh, 0.8, 1.0, degree="auto", diffusion=exact.diffusion)
    run = measure(problem, exact, tol=1e-4)
    assert run["of_tolerance"] <= 1 <= run["effectivity"]


@pytest.mark.parametrize(
    "spec",
    [
        VaryingProblem(2, 1, 0.8, "twist", 2144),
        VaryingProblem(2, 2, 0.7, "narrow twist", 2136),
        VaryingProblem(2, 3, 0.5, "lens", 2128),
        VaryingProblem(2, 8, 1.0, "twist", 2160),
        VaryingProblem(3, 2, 1.0, "two twists", 3001),
        VaryingProblem(3, 3, 1.0, "lens", 3026),
    ],
    ids=str,
)
def test_no_iteration_is_below_the_error(spec):
    assert min(every_ratio(*spec.build(), rtol=1e-3, max_dofs=2000)) >= 1


def test_turning_axes_between_the_quadrature_points_are_found():
    """The trace of A is constant, and so are its eigenvalues."""

    def diffusion(x):
        turned = np.hypot(x[0] - 0.37, x[1] - 0.58) < 0.02
        return np.eye(2)[:, :, None] + 0.9 * (1 - 2 * turned) * np.eye(2)[::-1, :, None]

    problem = dmm.FractionalProblem(box(2, 2), 1, 1.0, diffusion=diffusion)
    mesh = next(problem.iterate()).u.function_space.mesh
    sampled = fem.functionspace(mesh, ("Lagrange", 2)).tabulate_dof_coordinates()
    assert np.linalg.norm(sampled[:, :2] - [0.37, 0.58], axis=1).min() < 0.02


def test_a_weak_jump_that_only_the_quadrature_gets_wrong():
    mesh = box(2, 4)
    diffusion = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.3, 1, 1.02)
    problem = dmm.FractionalProblem(
        mesh, 1, 1.0, degree=3, diffusion=diffusion, dirichlet=lambda x: x[0] < 1e-9
    )
    result = next(problem.iterate())
    x = ufl.SpatialCoordinate(union := result.u.function_space.mesh)[0]
    before, whole = (y - y**2 / 2 for y in (ufl.min_value(x, 0.3), x))
    assert norm(result.u - before - (whole - before) / 1.02, union) <= result.error_estimate
