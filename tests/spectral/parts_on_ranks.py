"""Run under MPI: weights, matrices, varying fields, levels and kriging, on any partition."""

from mpi4py import MPI

# isort: split
import runpy
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from operators import SELF, boundary_dofs, interpolate, laplacian, mass, sphere, square, times
from petsc4py import PETSc
from ranks import RTOL, WORLD, assert_agree, assert_all_raise, assert_each_fault_is_shared, lopsided

import dolfinx_multimesh as dmm

warnings.simplefilter("error")
warnings.filterwarnings("ignore", "the mesh is too coarse")
POINTS = np.array([[0.5, 0.5], [0.1, 0.93], [0, 1], [0.77, 0.25], [0.3, 0.2], [0.3, 0.2]])
VALUES, NOISE = np.array([1, 2, -1, 0, 0.5, 0.7]), np.array([0, 0, 0.1, 0.3, 0, 0.2])


def products(V, *matrices):
    x, size = interpolate(V, lambda x: np.cos(5 * x[0]) + x[1]), V.dofmap.index_map.size_local
    for matrix in matrices:
        y = fem.Function(V)
        y.x.array[:size] = times(matrix, x.x.array[:size])
        y.x.scatter_forward()
        yield y


def operator(comm):
    V = lopsided(6, comm, 2)
    w = interpolate(V, lambda x: 1 + x[0])
    w.x.array[V.dofmap.index_map.size_local :] = np.nan  # Stale ghosts are not read.
    m = w * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    bcs = [fem.dirichletbc(1.0, boundary_dofs(V), V)]
    L = dmm.SpectralOperator(laplacian(V), bcs, mass=m, rtol=RTOL / 10)
    functions = L.solve(w * w, 0.5), L.apply_function(w * w, lambda lam: np.log(lam / 100))
    return [*functions, *products(V, L.matrix(np.sqrt), L.inverse_matrix(np.sqrt))]


def conditioned(field, points):
    post = field.condition(points, VALUES, NOISE)
    return [post.mean, post.sample(1), post.covariance(points[3]), post.log_likelihood]


def varying(comm):
    V = lopsided(6, comm, 2)
    sigma = interpolate(fem.functionspace(V.mesh, ("DG", 0)), lambda x: 1 + (x[1] > 0.5))
    x = ufl.SpatialCoordinate(V.mesh)
    A = ufl.Identity(2) + ufl.outer(x, x)
    field = dmm.MaternField(V, 1, lambda x: 0.3 + x[0] / 5, sigma, anisotropy=A, rtol=RTOL / 10)
    matrices = products(V, field.covariance_matrix(), field.precision_matrix())
    return [field.sample(field.noise(2)), *matrices, *conditioned(field, POINTS)]


def surface(comm):
    V = fem.functionspace(sphere(4, comm), ("P", 1))
    field = dmm.MaternField(V, 1, 0.8, anisotropy=np.diag([1, 2, 3]), rtol=RTOL / 10)
    points = np.column_stack([POINTS - 0.5, VALUES.clip(-1, 0.5)])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return [*products(V, field.precision_matrix()), *conditioned(field, points)]


def levels(comm):
    """The meshes are split in unrelated ways, and each has a rank without cells in turn."""
    refined = square(3, comm=comm).mesh
    refined.topology.create_entities(1)
    spaces = lopsided(3, comm), fem.functionspace(dmesh.refine(refined)[0], ("P", 1))
    spaces += square(6, comm=comm), lopsided(12, comm)
    fields = [dmm.MaternField(V, 1, 0.5, rtol=RTOL) for V in spaces]
    return [fields[a].sample(7, noise_of=fields[b]) for a, b in [(0, 1), (2, 3), (0, 3)]]


def check_that_no_rank_is_left_waiting():
    V = lopsided(6, WORLD)
    a, x = laplacian(V) + mass(V), ufl.SpatialCoordinate(V.mesh)
    L, field = dmm.SpectralOperator(a), dmm.MaternField(V, 1, 0.5)
    fine, finer = (dmm.MaternField(square(n, comm=WORLD), 1, 0.5) for n in (12, 18))
    post, noise = field.condition(POINTS, VALUES, NOISE), field.noise(0)
    functions = [None, np.cbrt, lambda lam: 1 / 0, lambda lam: np.nan]
    parameters = [-1, 2 + x[0], x, lambda x: 1 + x[0]]
    given = {"points": POINTS, "values": VALUES, "noise": NOISE}
    assert_each_fault_is_shared(
        [
            (dmm.SpectralOperator, {"a": a, "mass": mass(V)}, {"mass": [None, 1, a]}),
            (L.apply_function, {"u": 1.0, "g": np.sqrt}, {"u": [2.0, "1"], "g": functions}),
            (L.matrix, {"g": np.sqrt}, {"g": functions}),
            (L.inverse_matrix, {"g": np.sqrt}, {"g": functions}),
            (
                dmm.MaternField,
                {"V": V, "nu": 1, "length_scale": 0.5},
                {"length_scale": parameters, "sigma": parameters, "anisotropy": [ufl.outer(x, x)]},
            ),
            (field.noise, {"seed": 1}, {"seed": [2, -1]}),
            (field.sample, {"seed": noise}, {"seed": [1, np.append(noise, 0)]}),
            (field.sample, {"seed": 1, "noise_of": fine}, {"noise_of": [None, finer, V]}),
            (
                field.condition,
                given,
                {name: [2 * array, np.nan * array, array[:2]] for name, array in given.items()},
            ),
            (post.sample, {"seed": 1}, {"seed": [2, -1]}),
            (post.covariance, {"point": [0.5, 0.5]}, {"point": [[0.1, 0.5], [2, 2], 1]}),
        ]
    )
    # These faults show only on the ranks that have certain cells, or on rank 0.
    assert_all_raise(dmm.MaternField, V, 1, 0.5, lambda x: 1.9 - x[0] - x[1])
    assert_all_raise(
        dmm.SpectralOperator,
        a,
        mass=(1.7 - x[0] - x[1]) * mass(V).integrals()[0].integrand() * ufl.dx,
    )
    assert_all_raise(field.condition, [[0.1, 0.1], [1.1, 1]], [1, 2])
    assert_all_raise(field.condition, [[0.01, 0], [0.02, 0], [0.03, 0]], [1, 2, 4])
    assert_all_raise(fine.sample, 1, noise_of=finer)
    assert_all_raise(field.sample, 1, noise_of=dmm.MaternField(square(12, comm=SELF), 1, 0.5))
    for matrix in L.matrix(np.sqrt), field.covariance_matrix():
        with pytest.raises(PETSc.Error) as caught:
            times(matrix, np.nan if WORLD.rank == 0 else 1)
        assert "not finite" in str(caught.value.__cause__)


def check_the_multipliers_demo():
    matplotlib.use("agg")
    with warnings.catch_warnings(action="ignore"):
        demo = Path(__file__).parents[2] / "demos" / "demo_10_multiplier_preconditioner.py"
        assert max(runpy.run_path(str(demo))["fractional"]) < 40


for compute in operator, varying, surface, levels:
    assert_agree(compute)
check_that_no_rank_is_left_waiting()
if MPI.COMM_WORLD.size == 2:
    check_the_multipliers_demo()
print("done")
