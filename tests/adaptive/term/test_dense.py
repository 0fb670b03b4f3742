"""The sum of terms on a fixed mesh is the discrete fractional power."""

import numpy as np
import pytest
import ufl
from dense import dense_solution, distance, norm
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_multimesh as dmm
from benchmarks.meshes import box

pytestmark = pytest.mark.filterwarnings("ignore::dolfinx_multimesh.ConvergenceWarning")


def source(mesh):
    x = ufl.SpatialCoordinate(mesh)
    return 1 + x[0] * x[1] - 3 * x[1]


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("dim", [2, 3])
def test_within_the_bound_of_the_scheme(dim, degree):
    mesh = box(dim, 8 - 2 * dim, "unstructured")
    space, f = fem.functionspace(mesh, ("Lagrange", degree)), source(mesh)
    for s, scheme in [
        (0.1, dmm.sinc(0.1, kappa=0.4)),
        (0.6, dmm.bura(0.6, tol=1e-8, lambda_min=10)),
        (0.5, dmm.RationalScheme(0.5, [0.02, 2.0], [0.0, 0.5], [1.0, 4.0])),
    ]:
        expected, lowest = dense_solution(space, s, f)
        problem = dmm.FractionalProblem(mesh, s, f, degree=degree)
        result = problem.solve(scheme=scheme, max_iterations=1)
        assert distance(result, expected) <= scheme.error(lowest) * norm(f, mesh)


@pytest.mark.parametrize("varying", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_a_matrix_a_reaction_and_a_mixed_boundary(dim, varying):
    def data(mesh):
        x = ufl.SpatialCoordinate(mesh)
        diffusion, reaction = ufl.as_matrix((np.eye(dim) + 0.4).tolist()), fem.Constant(mesh, 2.0)
        if varying:
            diffusion, reaction = diffusion + ufl.outer(x, x), reaction * x[0]
        facets = dmesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] < 1e-9)
        return {
            "f": source(mesh),
            "diffusion": diffusion,
            "reaction": reaction,
            "dirichlet": facets,
        }

    mesh = box(dim, 8 - 2 * dim, "unstructured")
    result = dmm.FractionalProblem(mesh, 0.4, degree=2, **data(mesh)).solve(1e-9, max_iterations=1)
    space = result.u.function_space  # The first mesh is graded where the conditions meet.
    expected, lowest = dense_solution(space, 0.4, *data(space.mesh).values())
    assert lowest / 20 < result.internals.lambda_min <= lowest
    assert distance(result, expected) < 1e-9


@pytest.mark.parametrize("contrast", [1e4, 1e-4])
@pytest.mark.parametrize("degree", [1, 2])
def test_converged_with_an_inclusion_of_high_contrast(degree, contrast):
    mesh = box(2, 4)
    diffusion = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    diffusion.interpolate(lambda x: np.where(np.abs(x[:2] - 0.5).max(axis=0) < 0.25, contrast, 1))
    problem = dmm.FractionalProblem(mesh, 0.7, 1.0, degree=degree, diffusion=diffusion)
    result = problem.solve(rtol=[0.15, 0.03][degree - 1])
    # The reference has a degree of 5 on the union mesh, and its own error is far smaller.
    union = result.u.function_space.mesh
    carried = fem.Function(fem.functionspace(union, ("DG", 0)))
    tags = dmesh.meshtags(mesh, 2, np.arange(32, dtype=np.int32), diffusion.x.array)
    carried.x.array[:] = result.transfer_tags(tags).values
    expected, _ = dense_solution(fem.functionspace(union, ("Lagrange", 5)), 0.7, 1.0, carried)
    error = distance(result, expected)
    assert result.converged and len(result.history) > 1
    assert error <= result.error_estimate <= min(result.tolerance, 2.5 * error)
