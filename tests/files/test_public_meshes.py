"""Solves on Gmsh files from PETSc, MFEM and scikit-fem, which the repository does not hold."""

from pathlib import Path

import numpy as np
import pytest
from mesh_samples import size

import dolfinx_multimesh as dmm
from benchmarks.exact import BoxSolution, One, l2_error

FOLDER = Path(__file__).resolve().parents[3] / "shared" / "meshes"
S = 0.5
BOXES = {
    "petsc-square.msh": ([0, 0], [1, 1]),
    "petsc-square-binary.msh": ([0, 0], [1, 1]),
    "petsc-cube.msh": ([0, 0, 0], [1, 1, 1]),
    "mfem-square-in-square.msh": ([-1, -1], [1, 1]),
    "skfem-square.msh": ([0, 0], [1, 1]),
    "skfem-oriented-squares.msh": ([0, 0], [1, 1]),
}
OTHERS = [
    "mfem-compass.msh",
    "petsc-two-tetrahedra.msh",
    "skfem-annulus.msh",
    "skfem-cylinder-stokes.msh",
    CURVED := "skfem-quadratic-tri.msh",
]

pytestmark = pytest.mark.skipif(not FOLDER.is_dir(), reason="the public meshes are not here")


def solve(name, *dirichlet, degree=1):
    data = dmm.read_mesh(FOLDER / name)
    facets = data.facets(*dirichlet) if dirichlet else None
    problem = dmm.FractionalProblem(data.mesh, S, 1.0, degree=degree, dirichlet=facets)
    result = problem.solve(rtol=3e-3 if data.mesh.topology.dim == 2 else 0.1)
    assert result.converged
    return result


def box(lower, upper):
    return BoxSolution(S, [(1.0, [One()] * len(lower))], lower, upper)


def test_every_file_is_covered():
    assert {path.name for path in FOLDER.glob("*.msh")} == {*BOXES, *OTHERS}


@pytest.mark.parametrize("name", BOXES)
def test_box_solution(name):
    result = solve(name)
    assert l2_error(result.u, box(*BOXES[name]), scatter=0.02) <= result.tolerance


def test_ascii_and_binary_give_the_same():
    points = np.random.default_rng(0).random((200, 2))
    text, binary = solve("petsc-square.msh"), solve("petsc-square-binary.msh")
    assert text.history[-1].dofs == binary.history[-1].dofs
    np.testing.assert_allclose(text.evaluate(points), binary.evaluate(points), atol=1e-9)


def test_three_named_sides_give_half_a_box():
    result = solve("skfem-square.msh", "left", "right", "top")
    assert l2_error(result.u, box([0, -1], [1, 1]), scatter=0.02) <= result.tolerance


@pytest.mark.parametrize("name", OTHERS)
def test_two_degrees_converge_to_the_same(name):
    linear, quadratic = solve(name), solve(name, degree=2)
    distance = l2_error(linear.u, lambda x: quadratic.evaluate(x.T), scatter=0.03)
    assert 0 < distance <= linear.tolerance + quadratic.tolerance


@pytest.mark.parametrize("name", [*OTHERS, "mfem-square-in-square.msh", "petsc-cube.msh"])
def test_layers_agree_with_bisection(name):
    mesh, linear = dmm.read_mesh(FOLDER / name).mesh, solve(name)
    problem = dmm.FractionalProblem(mesh, S, 1.0, degree="auto")
    layered = problem.solve(linear.tolerance / 8, layers=True)
    assert layered.converged and layered.internals.u.forest.layers is not None
    assert l2_error(linear.u, layered, scatter=0.03) <= linear.tolerance + layered.tolerance


def test_curved_triangles_cover_their_disc():
    assert size(dmm.read_mesh(FOLDER / CURVED)) == pytest.approx(np.pi / 4, rel=2e-5)
