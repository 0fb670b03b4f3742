"""Singular corners: their exponents, and the estimate near them."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks.effectivity import every_ratio
from benchmarks.meshes import box
from benchmarks.problems import FanProblem
from dolfinx_multimesh.adaptive.loop.start import Starter
from dolfinx_multimesh.adaptive.records.options import Options


def exponents(mesh, **data):
    problem = dmm.FractionalProblem(mesh, 1, 1, **data)
    found = Starter(problem.internals, Options(), print)._corners.exponents
    return sorted(found[np.isfinite(found)])


def checkerboard(mesh, contrast, centre=0.5):
    diffusion = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    diffusion.interpolate(lambda x: np.where((x[0] - centre) * (x[1] - centre) > 0, contrast, 1))
    return diffusion


@pytest.mark.parametrize("dim", [2, 3])
def test_exponents_match_their_formulas(dim):
    mesh, along = box(dim, 2), dim - 1
    assert (
        exponents(mesh) == exponents(box(dim, 3, "unstructured"), diffusion=np.eye(dim) + 3) == []
    )
    half_a_side = exponents(mesh, dirichlet=lambda x: (x[1] == 0) & (x[0] < 0.51))
    assert half_a_side == pytest.approx([1 / 2] * along, rel=0.03)
    for contrast in (10, 1e4):  # Kellogg's exponent.
        expected = 4 / np.pi * np.arctan(contrast**-0.5)
        found = exponents(mesh, diffusion=checkerboard(mesh, contrast))
        assert found == pytest.approx([expected] * along, rel=0.03)


def test_the_exponent_of_the_lshape():
    assert exponents(dmm.cases.lshape(2)) == pytest.approx([2 / 3], rel=0.03)


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("contrast", [5, 50, 1e4])
def test_the_estimate_covers_a_checkerboard(contrast, degree):
    """The exact solution is Kellogg's r^α ψ(θ), times a cut-off in r."""
    alpha = 4 / np.pi * np.arctan(contrast**-0.5)

    def singular(x):
        r, angle = np.hypot(x[0], x[1]), np.arctan2(x[1], x[0]) - np.pi / 4
        quadrant = np.round(angle / (np.pi / 2))
        offset, sign = angle - quadrant * np.pi / 2, (-1.0) ** (quadrant // 2)
        stiff = np.cos(alpha * offset)
        soft = -np.sin(alpha * offset) / np.tan(alpha * np.pi / 4)
        return r, sign * r**alpha * np.where(quadrant % 2 == 0, stiff, soft)

    def f(x):  # With the cut-off (1 - r²)⁴.
        r, value = singular(x)
        t, diffusion = np.maximum(1 - r**2, 0), np.where(x[0] * x[1] > 0, contrast, 1)
        return -diffusion * value * (48 * r**2 * t**2 - 16 * (1 + alpha) * t**3)

    mesh = dmesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [4, 4])
    problem = dmm.FractionalProblem(
        mesh, 1, f, degree=degree, diffusion=checkerboard(mesh, contrast, 0)
    )
    x = np.random.default_rng(0).uniform(-1, 1, (2, 20_000))
    r, value = singular(x)
    exact = value * np.maximum(1 - r**2, 0) ** 4
    ratios = []
    for result in problem.iterate(rtol=1e-3, max_iterations=6):
        error = 2 * np.sqrt(np.mean((result.evaluate(x.T) - exact) ** 2))
        ratios.append(result.error_estimate / error)
    assert min(ratios) >= 1


@pytest.mark.parametrize("degree", [1, 2, 3, 4, "auto"])
@pytest.mark.parametrize("reach", [1, 0.3])
@pytest.mark.parametrize("corner", ["slit", "slit with a free bank"])
def test_every_estimate_covers_a_slit_whose_tip_one_cell_spans(corner, reach, degree):
    problem, exact = FanProblem(degree, corner, reach).build()
    assert min(every_ratio(problem, exact, rtol=1e-2, max_iterations=4)) >= 1


def test_a_checkerboard_that_no_mesh_resolves_does_not_converge():
    mesh = box(2, 2)
    f = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    f.interpolate(lambda x: x[:2].max(axis=0) < 0.5)
    diffusion = checkerboard(mesh, 1e12)
    diffusion.x.array[:] /= 1e12
    problem = dmm.FractionalProblem(mesh, 0.5, f, diffusion=diffusion, reaction=1, dirichlet=[])
    with pytest.warns(dmm.ConvergenceWarning):
        assert not problem.solve(rtol=0.05, max_dofs=3000, max_iterations=40).converged
