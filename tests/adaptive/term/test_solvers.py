"""The factorisation and the iteration, against SuperLU on matrices that are assembled plainly."""

import numpy as np
import pytest
from dolfinx import fem
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve
from scipy.stats import ortho_group

import dolfinx_multimesh as dmm
from benchmarks.interfaces import InterfaceProblem
from benchmarks.meshes import box, moved_box
from benchmarks.solids import solid
from dolfinx_multimesh.adaptive.loop.start import Starter
from dolfinx_multimesh.adaptive.records.options import Options
from dolfinx_multimesh.adaptive.term import block_solver, mesh, patches, traces
from dolfinx_multimesh.adaptive.term.block_solver import BlockSolver
from dolfinx_multimesh.adaptive.term.coefficients import distortion
from dolfinx_multimesh.adaptive.term.direct_solver import DirectSolver
from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.adaptive.term.preconditioner import System


def first_mesh(problem, **options):
    starter = Starter(problem.internals, Options(**options), print)
    family = starter.start(starter.first_plan())
    return TermMesh(family.discretisation, family.local[0].cut)


def solved(kind, on, b, c, rtol, degree=None):
    """Return the solution for f's load, and the solver."""
    space = on.space(degree or on.discretisation.top)
    with System(on, b, c) as system:
        solver = kind(system, space)
        return solver.solve(space.rhs, rtol), solver


def relative_error(on, b, c, x, degree=None):
    """In the energy norm."""
    space = on.space(degree or on.discretisation.top)
    matrix = csr_array((space.matrix(b, c), space.pattern.columns, space.pattern.starts))
    exact = spsolve(matrix, space.rhs, permc_spec="MMD_AT_PLUS_A")
    return np.sqrt((x - exact) @ matrix @ (x - exact) / (exact @ space.rhs))


MESHES = {
    "triangles with layers": lambda: (box(2, 3, "unstructured"), 6, {"rtol": 1e-3}),
    "curved triangles": lambda: (moved_box("triangle", 3, 3), 4, {"layers": False}),
    "tiny triangles": lambda: (box(2, 4, side=1e-12), 4, {"rtol": 1e-2}),
    "tetrahedra of degree 2": lambda: (box(3, 3, "unstructured"), 2, {}),
    "tetrahedra of degree 5": lambda: (box(3, 2, "unstructured"), 5, {"layers": False}),
    "one hexahedron": lambda: (moved_box("hexahedron", 1, 1), 3, {}),
}


@pytest.mark.parametrize("kind", [DirectSolver, BlockSolver])
@pytest.mark.parametrize("name", MESHES)
def test_each_solver_meets_its_tolerance(name, kind):
    domain, degree, options = MESHES[name]()
    on = first_mesh(dmm.FractionalProblem(domain, 0.3, 1.0, degree=degree), **options)
    unit = 1 / on.discretisation.operator.lambda_min
    for b, c in (unit, 0.0), (1e-4 * unit, 1.0), (0.0, 1.0):
        assert relative_error(on, b, c, solved(kind, on, b, c, 0.05)[0]) < 0.05
        assert relative_error(on, b, c, solved(kind, on, b, c, 1e-9, degree)[0], degree) < 1e-8


@pytest.mark.parametrize("dim", [2, 3])
def test_the_distortion_is_the_condition_number(dim):
    regular = np.linalg.cholesky((np.eye(dim) + 1) / 2).T
    for seed, lengths in enumerate([(1, 1, 1), (1, 1, 0.1), (1, 0.1, 0.1), (1, 0.1, 1e-3)]):
        stretch = np.diag(lengths[-dim:]) @ ortho_group.rvs(dim, random_state=seed)
        inverse = np.linalg.inv(stretch @ regular)
        means = np.r_[(inverse @ inverse.T)[np.triu_indices(dim)], 0][None]
        assert distortion(means, dim) == pytest.approx(np.linalg.cond(stretch, "fro") / dim, 1e-4)
    assert distortion(np.ones((1, dim * (dim + 1) // 2 + 1)), dim) == 1e8


@pytest.mark.parametrize("thin", [0.1, 0.003])
def test_a_sheet_of_flat_cells_does_not_end_the_iteration_early(thin, monkeypatch):
    monkeypatch.setattr(block_solver, "_USUAL", 10**6)
    domain = box(3, 5)
    z = domain.geometry.x[:, 2]
    z[:] = np.interp(z, [0, 0.2, 0.6, 1], [0, 0.4, 0.4 + 0.4 * thin, 1])
    on = first_mesh(dmm.FractionalProblem(domain, 0.5, 1.0, degree=2), layers=False)
    for b, c in (1.0, 0.0), (1e-3, 1.0), (1e-6, 1.0):
        assert relative_error(on, b, c, solved(BlockSolver, on, b, c, 1e-3, 2)[0], 2) < 1e-3


def test_single_precision_is_not_used_on_a_stiff_inclusion():
    domain = box(3, 4)
    diffusion = fem.Function(fem.functionspace(domain, ("DG", 0)))
    for contrast, precision in (10, np.float32), (1e9, np.float64):
        diffusion.interpolate(lambda x, k=contrast: np.where(abs(x - 0.5).max(axis=0) < 0.25, k, 1))
        on = first_mesh(dmm.FractionalProblem(domain, 1, 1.0, degree=2, diffusion=diffusion))
        assert on.precision == precision
        assert relative_error(on, 1.0, 0.0, solved(BlockSolver, on, 1.0, 0.0, 0.05)[0]) < 0.05


def test_a_stalled_iteration_turns_to_the_factorisation():
    on = first_mesh(dmm.FractionalProblem(box(3, 1, "stretched"), 1, 1.0, degree=2))
    x, solver = solved(BlockSolver, on, 1.0, 0.0, 1e-10)
    assert solver._direct and relative_error(on, 1.0, 0.0, x) < 1e-10


def test_slivers_take_no_more_iterations_than_good_cells(monkeypatch):
    def iterations(name):
        on = first_mesh(dmm.FractionalProblem(solid(name), 1, 1.0, degree=2))
        return solved(BlockSolver, on, 1.0, 0.0, 1e-3, 2)[1]._iterations

    good, bad = iterations("box"), iterations("box with slivers")
    monkeypatch.setattr(patches, "_BAD", np.inf)
    assert bad <= good + 1 < iterations("box with slivers") / 2


@pytest.mark.parametrize("b", [1.0, 1e-4])
def test_thin_cells_at_an_interface_do_not_stall_the_iteration(b, monkeypatch):
    monkeypatch.setattr(block_solver, "_USUAL", 10**6)
    on = first_mesh(InterfaceProblem(2, 4, 0.1, "inclusion").build()[0], rtol=2e-4)
    assert on.interfaces.aspect > 1e4
    x, solver = solved(BlockSolver, on, b, 1.0, 1e-4)
    assert solver._iterations < 100 and relative_error(on, b, 1.0, x) < 3e-4
    monkeypatch.setattr(traces.Interfaces, "trace", lambda *_: None)
    x, slow = solved(BlockSolver, on, b, 1.0, 1e-4)
    assert relative_error(on, b, 1.0, x) > 1e-3 or slow._iterations > 2 * solver._iterations


def test_the_estimate_does_not_depend_on_the_precision(monkeypatch):
    problems = [dmm.FractionalProblem(box(dim, 3), 0.3, 1.0, degree=4) for dim in (2, 3)]
    single = [
        x.solve(rtol=rtol).error_estimate for x, rtol in zip(problems, (1e-5, 2e-2), strict=True)
    ]
    monkeypatch.setattr(mesh, "_FALSE_ENERGY", 0)
    double = [
        x.solve(rtol=rtol).error_estimate for x, rtol in zip(problems, (1e-5, 2e-2), strict=True)
    ]
    assert single != double and single == pytest.approx(double, rel=2e-3)
