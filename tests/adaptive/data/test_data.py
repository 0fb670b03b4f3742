"""The forms that f, A and c may take, and coefficients that vary."""

import basix.ufl
import numpy as np
import pytest
import scipy.special
import ufl
from dense import norm
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks.meshes import box
from dolfinx_multimesh.adaptive.data.field import Field
from dolfinx_multimesh.adaptive.data.sampling import sample
from dolfinx_multimesh.adaptive.forest.export import domain
from dolfinx_multimesh.adaptive.geometry.coarse import CoarseMesh

POINTS = np.random.default_rng(0).random((20, 2))


def values(mesh, f, **data):
    return dmm.FractionalProblem(mesh, 0.6, f, **data).solve(rtol=1e-2).evaluate(POINTS)


def interpolated(mesh, element, function):
    result = fem.Function(fem.functionspace(mesh, element))
    result.interpolate(function)
    return result


def test_all_forms_of_a_constant_source():
    mesh = box(2, 4, "unstructured")
    expected, two = values(mesh, 2.0), fem.Constant(mesh, 2.0)
    per_cell = interpolated(mesh, ("DG", 0), lambda x: 2 + 0 * x[0])
    for f in [2, np.float32(2), two, two**2 - per_cell, per_cell, ufl.as_ufl(2), lambda x: 2.0]:
        assert values(mesh, f) == pytest.approx(expected, rel=1e-6)


def test_all_forms_of_a_source_that_varies():
    mesh = box(2, 4, "unstructured")
    x, three = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, (0.0, 3.0))
    expected = values(mesh, lambda x: x[0] ** 3 + 3 * x[1])
    cubic = interpolated(mesh, ("Lagrange", 3), lambda x: x[0] ** 3 + 3 * x[1])
    vector = interpolated(mesh, ("Lagrange", 2, (2,)), lambda x: [x[0] ** 2, 1.5 * x[1] ** 2])
    edges = interpolated(mesh, ("N1curl", 2), lambda x: [x[0], x[1]])
    for f in [
        cubic,
        x[0] ** 3 + ufl.dot(three, x),
        vector[0] * x[0] + vector[1].dx(1),
        edges[0] ** 3 + ufl.ln(ufl.exp(3 * edges[1])),
    ]:
        assert values(mesh, f) == pytest.approx(expected, rel=1e-6)


def test_an_expression_is_not_interpolated_on_the_coarse_mesh():
    mesh = box(2, 1)
    x = ufl.SpatialCoordinate(mesh)
    f = ufl.sin(5 * np.pi * x[0]) * ufl.sin(4 * np.pi * x[1])
    result = dmm.FractionalProblem(mesh, 0.5, f, degree=3).solve(rtol=1e-3)
    union = result.u.function_space.mesh
    exact = ufl.replace(f, {x: ufl.SpatialCoordinate(union)}) / np.sqrt(41) / np.pi
    assert norm(result.u - exact, union) <= result.error_estimate <= 1e-3 * norm(exact, union)


def test_all_forms_of_a_matrix():
    mesh, matrix = box(2, 4), np.array([[2.0, 0.5], [0.5, 1.0]])
    expected = values(mesh, 1, diffusion=matrix.tolist())

    def flat(x):
        return np.outer(matrix, np.ones(x.shape[1]))

    for diffusion in [fem.Constant(mesh, matrix), interpolated(mesh, ("DG", 0, (2, 2)), flat)]:
        assert values(mesh, 1, diffusion=diffusion) == pytest.approx(expected, rel=1e-6)
    # A callable may vary, so it gets another bound of the spectrum, and so another scheme.
    assert values(mesh, 1, diffusion=flat) == pytest.approx(expected, abs=0.02 * expected.max())


def test_a_matrix_with_three_rows_on_a_plane_mesh_with_three_coordinates():
    flat, matrix = box(2, 4), np.array([[2.0, 0.5, 0.3], [0.5, 1.0, 0.0], [0.3, 0.0, 9.0]])
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(3,))
    mesh = dmesh.create_mesh(MPI.COMM_SELF, flat.geometry.dofmaps[0], element, flat.geometry.x)
    expected = values(flat, 1, diffusion=matrix[:2, :2])
    for diffusion in matrix, matrix[:2, :2], fem.Constant(mesh, matrix):
        assert values(mesh, 1, diffusion=diffusion) == pytest.approx(expected, rel=1e-6)
    varying = values(mesh, 1, diffusion=lambda x: np.outer(matrix, np.ones(x.shape[1])))
    assert varying == pytest.approx(expected, abs=0.02 * expected.max())


def test_each_solve_reads_the_current_values_and_changes_nothing():
    mesh = box(2, 4)
    f, diffusion = interpolated(mesh, ("Lagrange", 1), lambda x: x[0]), fem.Constant(mesh, 1.0)
    problem = dmm.FractionalProblem(mesh, 0.5, f, diffusion=diffusion)
    points, given = mesh.geometry.x.copy(), f.x.array.copy()
    first = problem.solve(rtol=1e-2)
    assert np.array_equal(mesh.geometry.x, points) and np.array_equal(f.x.array, given)
    f.x.array[:] *= 6
    diffusion.value = 4.0
    assert problem.solve(rtol=1e-2).evaluate(POINTS) == pytest.approx(3 * first.evaluate(POINTS))


def test_a_mesh_in_single_precision():
    mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 4, 4, dtype=np.float32)
    f = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)), dtype=np.float32)
    f.x.array[:] = 1
    assert values(mesh, f) == pytest.approx(values(box(2, 4), 1), rel=1e-4)


@pytest.mark.parametrize("degree", [1, 3])
def test_a_smooth_matrix_and_reaction_against_a_manufactured_solution(degree):
    def data(mesh):
        x = ufl.SpatialCoordinate(mesh)
        u = ufl.sin(np.pi * x[0]) * x[1] * (1 - x[1]) * ufl.exp(x[0])
        return u, ufl.as_matrix([[2 + ufl.sin(5 * x[1]), x[0] / 2], [x[0] / 2, 1]]), 9 * x[0] ** 2

    mesh = box(2, 3, "unstructured")
    u, A, c = data(mesh)
    f = -ufl.div(A * ufl.grad(u)) + c * u
    problem = dmm.FractionalProblem(mesh, 1, f, degree=degree, diffusion=A, reaction=c)
    result = problem.solve(rtol=10.0 ** (-2 - degree))
    union = result.u.function_space.mesh
    error = norm(result.u - data(union)[0], union)
    assert result.converged and error <= result.error_estimate <= 2.5 * error


def test_a_diffusion_that_varies_at_a_fractional_power():
    """With A = (1 + x)², sin(π log₂(1 + x)) / sqrt(1 + x) is an eigenfunction."""

    def mode(mesh):
        x = ufl.SpatialCoordinate(mesh)[0]
        return ufl.sin(np.pi * ufl.ln(1 + x) / np.log(2)) / ufl.sqrt(1 + x)

    mesh = box(2, 3, "unstructured")
    result = dmm.FractionalProblem(
        mesh,
        0.4,
        mode(mesh),
        degree=2,
        diffusion=lambda x: (1 + x[0]) ** 2,
        dirichlet=lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1),
    ).solve(rtol=1e-4)
    union = result.u.function_space.mesh
    error = norm(result.u - (0.25 + (np.pi / np.log(2)) ** 2) ** -0.4 * mode(union), union)
    assert result.converged and error <= result.error_estimate <= 2.5 * error


@pytest.mark.parametrize("contrast", [0.01, 3, 1e4])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_jump_of_the_diffusion_that_no_edge_follows(degree, contrast):
    at = 0.3

    def exact(x):  # -(A u')' = 1, with u(0) = 0 and no flux at x = 1.
        def primitive(x):
            return x - x**2 / 2

        return (
            primitive(np.minimum(x, at)) + (primitive(np.maximum(x, at)) - primitive(at)) / contrast
        )

    result = dmm.FractionalProblem(
        box(2, 4),
        1,
        1,
        degree=degree,
        diffusion=lambda x: np.where(x[0] < at, 1, contrast),
        dirichlet=lambda x: x[0] < 1e-9,
    ).solve(rtol=1e-2)
    x = np.random.default_rng(0).random((20_000, 2))
    error = np.sqrt(np.mean((result.evaluate(x) - exact(x[:, 0])) ** 2))
    assert result.converged and error <= result.error_estimate


@pytest.mark.parametrize("dim", [2, 3])
def test_quadrature_across_a_jump_is_unbiased_and_its_variance_is_covered(dim):
    n, at = {2: 400, 3: 16}[dim], 0.37
    create = dmesh.create_rectangle if dim == 2 else dmesh.create_box
    # One layer of equal cells, which the jump cuts alike: a fixed rule would err alike in all.
    corners = [np.zeros(dim), np.r_[1, [n] * (dim - 1)]]
    forest = CoarseMesh(create(MPI.COMM_SELF, corners, [1, *[n] * (dim - 1)])).plant()
    step = Field("f", lambda x, _: 1.0 * (x[0] < at), None)
    found = sample(step, forest, forest.roots, 3)
    # The cells with k vertices on the far side have the Beta distribution of x.
    far = forest.coordinates(forest.roots)[:, :, 0].sum(axis=1)
    errors = found.moments[:, 0] - scipy.special.betainc(far, dim + 1 - far, at)
    assert abs(errors.sum()) < 3 * np.sqrt(found.variance.sum())
    assert 0.02 < (errors**2).sum() / found.variance.sum() < 1


def test_a_jump_of_the_reaction_that_no_edge_follows():
    """-u'' + c u = 1 with zero flux, where c is k² up to x = at and 0 beyond."""
    at, k = 0.3, 5.0

    def exact(x):
        left = 1 / k**2 + (1 - at) * np.cosh(k * np.minimum(x, at)) / (k * np.sinh(k * at))
        return left + ((1 - at) ** 2 - (1 - np.maximum(x, at)) ** 2) / 2

    problem = dmm.FractionalProblem(
        box(2, 4), 1, 1, degree=2, reaction=lambda x: k**2 * (x[0] < at), dirichlet=[]
    )
    result, x = problem.solve(rtol=3e-3), np.random.default_rng(0).random((20_000, 2))
    error = np.sqrt(np.mean((result.evaluate(x) - exact(x[:, 0])) ** 2))
    assert result.converged and error <= result.error_estimate


@pytest.mark.parametrize(("degree", "start"), [(1, 0.3), (1, 0.41), (2, 0.41)])
def test_an_insulating_wall_between_the_quadrature_points(degree, start):
    def exact(x):  # The integral of (1 - x) / A.
        inside = np.clip(x, start, start + 0.01)
        return x - x**2 / 2 + 999 * (inside - start) * (1 - (inside + start) / 2)

    result = dmm.FractionalProblem(
        box(2, 4),
        1,
        1,
        degree=degree,
        diffusion=lambda x: np.where(np.abs(x[0] - start - 0.005) < 0.005, 1e-3, 1),
        dirichlet=lambda x: x[0] < 1e-9,
    ).solve(rtol=0.1)
    x = np.random.default_rng(0).random((20_000, 2))
    error = np.sqrt(np.mean((result.evaluate(x) - exact(x[:, 0])) ** 2))
    assert result.converged and error <= result.error_estimate


def test_a_small_sink_between_the_quadrature_points():
    def sink(x):
        return 1e4 * (np.abs(x[:2].T - [0.55, 0.36]).max(axis=1) < 0.01)

    fitted = box(2, 100)
    per_cell = interpolated(fitted, ("DG", 0), sink)
    expected = dmm.FractionalProblem(
        fitted, 1, 1, degree=2, reaction=per_cell, dirichlet=[]
    ).solve()
    result = dmm.FractionalProblem(box(2, 4), 1, 1, degree=2, reaction=sink, dirichlet=[]).solve(
        rtol=0.03
    )
    x = np.random.default_rng(0).random((5_000, 2))
    error = np.sqrt(np.mean((result.evaluate(x) - expected.evaluate(x)) ** 2))
    assert result.converged and error <= result.error_estimate


def test_nothing_flows_through_a_single_point():
    points = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [2, 1], [2, 2], [1, 2]], float)
    cells = np.array([[0, 1, 2], [0, 2, 3], [2, 4, 5], [2, 5, 6]])
    mesh = dmesh.create_mesh(MPI.COMM_SELF, cells, domain(2), points)
    f = interpolated(mesh, ("DG", 0), lambda x: x[0] < 1)
    result = dmm.FractionalProblem(mesh, 0.5, f, reaction=1, dirichlet=[]).solve(rtol=1e-2)
    assert result.converged
    assert result.evaluate([[0.99, 0.99], [1.01, 1.01]]) == pytest.approx([1, 0], abs=1e-8)
