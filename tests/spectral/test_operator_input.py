"""What SpectralOperator refuses, how it takes PETSc's options, and what it keeps."""

import gc
import os
import weakref
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from operators import (
    SELF,
    boundary_dofs,
    dense,
    elasticity,
    interior_penalty,
    laplacian,
    mass,
    square,
    zero_boundary,
)
from petsc4py import PETSc
from processes import run_python
from ufl import dx, grad, inner

import dolfinx_multimesh as dmm
from dolfinx_multimesh.spectral import resolvents, spectrum

pytestmark = pytest.mark.filterwarnings("error")


def test_forms_that_are_not_symmetric_and_bilinear():
    V = square(4)
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    other = ufl.TestFunction(fem.functionspace(V.mesh, ("Lagrange", 2)))
    w.x.array[3] = np.nan
    for a, error, cause in [
        (u * v, TypeError, "bilinear UFL form"),
        (fem.form(mass(V)), TypeError, "bilinear UFL form"),
        (v * dx, ValueError, "bilinear form, but it has 1"),
        (mass(V) + v * dx, ValueError, "must be a bilinear form"),
        (u * u * v * dx, ValueError, "must be a bilinear form"),
        (0 * u * v * dx(V.mesh), ValueError, "it is zero"),
        (mass(fem.functionspace(V.mesh, ("P", 1, (2,))).sub(0)), ValueError, "collapse"),
        (u * other * dx, ValueError, "one DOLFINx space"),
        (laplacian(V) + 1e-6 * u.dx(0) * v * dx, ValueError, "must be symmetric"),
        (w * u * v * dx, ValueError, "not finite"),
        (ufl.Coefficient(V) * u * v * dx, TypeError, "without values"),
        (fem.Function(square(3)) * u * v * dx(V.mesh), ValueError, "another mesh"),
    ]:
        with pytest.raises(error, match=cause):
            dmm.SpectralOperator(a)


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize("n", [4, 24])  # Multigrid has one level for the first.
def test_forms_that_are_not_positive(n):
    V = square(n)
    c = fem.Constant(V.mesh, 0.0)
    # Between two eigenvalues, the largest of the inverse is positive.
    for bcs, reactions in (zero_boundary(V), [-25, -48, -1e3]), ([], [-1e-5, -9.8, -1e7]):
        for c.value in reactions:
            with pytest.raises(ValueError, match="must be non-negative"):
                dmm.SpectralOperator(laplacian(V) + c * mass(V), bcs)
    with pytest.raises(ValueError, match="size of any penalty"):
        dmm.SpectralOperator(interior_penalty(fem.functionspace(V.mesh, ("DG", 1)), 2.0))


@pytest.mark.usefixtures("solver")
def test_other_null_spaces():
    V = square(12)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    apart = dmesh.locate_entities(V.mesh, 2, lambda x: np.abs(x[0] - 0.5) > 0.1)
    pieces = fem.functionspace(dmesh.create_submesh(V.mesh, 2, apart)[0], ("Lagrange", 1))
    left = fem.locate_dofs_geometrical(pieces, lambda x: x[0] < 1e-9)
    for a, bcs in [
        (elasticity(fem.functionspace(V.mesh, ("Lagrange", 2, (2,)))), []),
        (laplacian(pieces), []),
        (laplacian(pieces), [fem.dirichletbc(0.0, left, pieces)]),
        (u.dx(0) * v.dx(0) * dx, []),
        (ufl.conditional(x[0] < 0.5, 1, 0) * inner(grad(u), grad(v)) * dx, zero_boundary(V)),
        (laplacian(fem.functionspace(V.mesh, ("DG", 1))), []),
    ]:
        with pytest.raises((ValueError, RuntimeError), match="null space other than the constants"):
            dmm.SpectralOperator(a, bcs)


def test_bad_options():
    V = square(4)
    infinite = fem.dirichletbc(np.inf, boundary_dofs(V), V)
    for options, error, cause in [
        ({"rtol": 0}, ValueError, "rtol must be from 1e-11 to 0.1"),
        ({"rtol": "1e-3"}, TypeError, "rtol must be a real number"),
        ({"bcs": [boundary_dofs(V)]}, TypeError, "list of DirichletBCs"),
        ({"bcs": zero_boundary(square(4))}, ValueError, "another space"),
        ({"bcs": [infinite]}, ValueError, "bcs has values that are not finite"),
        ({"petsc_options": "-pc_type lu"}, TypeError, "must be a dictionary"),
        ({"petsc_options_prefix": 3}, TypeError, "must be a string"),
        ({"form_compiler_options": {"scalar_type": np.complex128}}, TypeError, "float64"),
    ]:
        with pytest.raises(error, match=cause):
            dmm.SpectralOperator(laplacian(V), **options)
    with pytest.raises(TypeError, match="float64"):
        dmm.SpectralOperator(laplacian(square(4, dtype=np.float32)))


def test_bad_arguments_leave_the_operator_usable():
    exact = dense("triangles")
    V, L = exact.V, dmm.SpectralOperator(exact.a, exact.bcs)
    x, stranger = exact.data("rough"), square(12)
    for f, error, cause in [
        (fem.Function(stranger), ValueError, "another mesh"),
        (ufl.SpatialCoordinate(stranger.mesh)[0], ValueError, "another mesh"),
        (ufl.TestFunction(stranger) * dx, ValueError, "another space"),
        (exact.a, ValueError, "must be a linear form"),
        (ufl.TestFunction(V), ValueError, "linear form with its dx"),
        (ufl.SpatialCoordinate(V.mesh), ValueError, r"must have the shape \(\)"),
        (x, ValueError, r"must have the shape \(\)"),
        (lambda x: x, ValueError, "must return an array of shape"),
        (np.nan, ValueError, "not finite"),
        (lambda x: np.where(x[0] > 0.5, np.inf, 1), ValueError, "not finite"),
        (exact.function(x * np.nan), ValueError, "not finite"),
        (fem.Function(V, dtype=np.complex128), TypeError, "complex128"),
        (1j, TypeError, "must be real"),
        (None, TypeError, "must be real"),
        ("1", TypeError, "must be real"),
    ]:
        for call in L.solve, L.apply, L.norm, lambda f, s: L.evolve(f, s, 1):
            with pytest.raises(error, match=cause):
                call(f, 0.5)
    for call, cause in [
        (lambda: L.solve(1, 0), "s must be positive"),
        (lambda: L.solve(1, 1.5, shift=1), r"with a shift, s must be in \(0, 1\]"),
        (lambda: L.solve(1, 0.5, shift=-1), "shift must be at least 0"),
        (lambda: L.solve(1, 0.5, shift=np.inf), "shift must be finite"),
        (lambda: L.apply(1, np.nan), "s must be finite"),
        (lambda: L.norm(1, np.inf), "s must be finite"),
        (lambda: L.evolve(1, 2, 1), r"s must be in \(0, 1\]"),
        (lambda: L.evolve(1, 1, -1), "t must be at least 0"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    with pytest.raises(OverflowError, match="too large for double precision"):
        L.apply(1, 400)
    f = exact.function(x)
    assert exact.error(L.solve(f, 0.5), exact.solve(x, 0.5)) < 1e-6
    assert np.array_equal(f.x.array, x)


def test_the_adaptive_solver_points_here():
    triangles = dmesh.create_unit_square(SELF, 2, 2)
    prisms = dmesh.create_unit_cube(SELF, 1, 1, 1, dmesh.CellType.prism)
    for mesh, s, dirichlet in (triangles, 1.5, None), (prisms, 0.5, None), (triangles, 0.5, []):
        with pytest.raises(ValueError, match="SpectralOperator"):
            dmm.FractionalProblem(mesh, s, 1.0, dirichlet=dirichlet).solve(rtol=0.1)


@pytest.mark.parametrize("name", ["boundary values", "zero flux"])
@pytest.mark.parametrize(
    "options",
    [
        {"pc_type": "lu"},
        {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "rcm"},
        {"pc_type": "gamg", "mg_levels_ksp_type": "chebyshev"},
        {"ksp_type": "cg", "pc_type": "icc"},
        {"ksp_type": "gmres", "pc_type": "ilu"},
        {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2},
    ],
    ids=lambda options: options["pc_type"],
)
def test_the_users_solver_is_used_and_meets_rtol(name, options):
    exact, before = dense(name), PETSc.Options().getAll()
    L, x = dmm.SpectralOperator(exact.a, exact.bcs, petsc_options=options), exact.data("rough")
    assert exact.error(L.solve(exact.function(x), 1.4), exact.solve(x, 1.4)) < 1e-6
    assert exact.error(L.evolve(exact.function(x), 0.5, 0.1), exact.evolve(x, 0.5, 0.1)) < 1e-6
    assert L.internals.calculus._resolvents.solver(0.0).ksp.getPC().getType() == options["pc_type"]
    assert PETSc.Options().getAll() == before


@pytest.mark.usefixtures("solver")
def test_options_that_fail_or_are_not_read():
    exact = dense("triangles")
    for options, cause in [
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}, "DIVERGED_MAX_IT"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "Check petsc_options"),
        ({"pc_type": "no such"}, "failed with these petsc_options"),
    ]:
        with pytest.raises(RuntimeError, match=cause):
            dmm.SpectralOperator(exact.a, exact.bcs, petsc_options=options).solve(1.0, 0.5)
    with pytest.warns(RuntimeWarning, match="never read these petsc_options: pc_typo") as caught:
        dmm.SpectralOperator(exact.a, exact.bcs, petsc_options={"pc_typo": "lu"}).solve(1.0, 0.5)
    assert caught[0].filename == __file__


def test_where_multigrid_fails(monkeypatch):
    exact = dense("triangles")
    x = exact.data("rough")
    monkeypatch.setattr(spectrum, "is_small", lambda _: False)
    monkeypatch.setattr(resolvents, "is_small", lambda _: False)
    monkeypatch.setitem(resolvents._MULTIGRID_OPTIONS, "ksp_max_it", 1)
    rescued = dmm.SpectralOperator(exact.a, exact.bcs)
    monkeypatch.setitem(resolvents._RESCUE, 2, 0)
    with pytest.raises(RuntimeError, match="Multigrid does not suit a"):
        dmm.SpectralOperator(exact.a, exact.bcs)
    own = dmm.SpectralOperator(exact.a, exact.bcs, petsc_options={"pc_type": "icc"})
    for L in rescued, own:
        assert exact.error(L.solve(exact.function(x), 0.5), exact.solve(x, 0.5)) < 1e-6


def test_a_small_budget_costs_solves_and_no_accuracy(monkeypatch):
    exact = dense("graded")
    monkeypatch.setattr(resolvents, "BUDGET", 1)
    L, x = dmm.SpectralOperator(exact.a, exact.bcs), exact.data("rough")
    for s, shift in (0.5, 0), (0.8, 3), *((1, shift) for shift in range(1, 9)):
        u = L.solve(exact.function(x), s, shift=shift)
        assert exact.error(u, exact.solve(x, s, shift)) < 1e-6
        assert len(L.internals.calculus._resolvents._solvers) <= 6


def resident_megabytes():
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="needs Linux's /proc")
@pytest.mark.usefixtures("solver")
def test_memory_stays_flat():
    V = square(24)  # One vector for each call would be 5 MB, and one matrix for each operator too.
    a, bcs, f = laplacian(V), zero_boundary(V), fem.Function(V)
    f.x.array[:] = 1
    L = dmm.SpectralOperator(a, bcs, rtol=0.1)

    def work(rounds):
        for k in range(rounds):
            dmm.SpectralOperator(a, bcs, rtol=0.1).solve(1.0, 0.5)
            L.solve(f, 1, shift=1 + k), L.solve(f, 0.5, shift=1 + k), L.evolve(f, 0.5, 0.01)
            for _ in range(4):
                L.solve(f, 1), L.norm(f, 2)
        return resident_megabytes()

    before = work(10)
    assert work(100) - before < 2


@pytest.mark.usefixtures("solver")
def test_solvers_go_with_the_operator_and_need_no_garbage_collection():
    exact = dense("boundary values")
    L = dmm.SpectralOperator(exact.a, exact.bcs)
    u, reference = L.solve(1.0, 0.5), weakref.ref(L)
    held = [L.internals.pencil.K, L.internals.calculus._resolvents.solver(0.0).ksp]
    del L
    assert reference() is None
    assert not any(held)
    assert exact.error(u, exact.solve(np.ones(len(exact.M)), 0.5)) < 1e-6


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_ranks_agree_with_a_serial_run(ranks):
    script = Path(__file__).with_name("operator_on_ranks.py")
    assert run_python(script, ranks=ranks).count("done") == ranks
