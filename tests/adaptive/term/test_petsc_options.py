"""The user's options reach our KSPs, and only ours, and leave PETSc's database as it was."""

import warnings
from contextlib import ExitStack

import numpy as np
import pytest
from mpi4py import MPI
from operators import dense
from petsc4py import PETSc

import dolfinx_multimesh as dmm
from benchmarks.meshes import box
from dolfinx_multimesh.adaptive.term import hierarchy
from dolfinx_multimesh.common.petsc import LinearSolver, PetscOptions, in_database, own


def solve(options, stack, levels=False):
    matrix = own(PETSc.Mat().createAIJ(5, comm=PETSc.COMM_SELF), stack)
    matrix.assemble()
    matrix.shift(2.0)
    solver = LinearSolver(matrix, options, stack)
    ksp = solver.ksp
    if levels:
        ksp.getPC().setType("mg")
        ksp.getPC().setMGLevels(2)
        ksp.getPC().setMGInterpolation(1, matrix)
        ksp.getPC().getMGCoarseSolve().setOperators(matrix)
    solver.configure()
    assert solver.solve(np.ones(5)) == pytest.approx(0.5)
    return ksp


def test_levels_take_our_options_and_not_those_of_others():
    database = PETSc.Options()
    with ExitStack() as stack:
        database["mg_levels_pc_type"] = "none"
        stack.callback(database.delValue, "mg_levels_pc_type")
        ksp = solve(PetscOptions({"mg_levels_ksp_type": "richardson"}), stack, levels=True)
        smoother = ksp.getPC().getMGSmoother(1)
        assert (smoother.getType(), smoother.getPC().getType()) == ("richardson", "sor")


def test_only_misspelt_keys_warn_and_only_once():
    options = PetscOptions({"pc_type": "bjacobi", "sub_pc_factor_levels": 1, "ksp_rtoll": 1e-3})
    with ExitStack() as stack:
        solve(options, stack)
    with pytest.warns(RuntimeWarning, match=r"petsc_options: ksp_rtoll\. "):
        options.warn_unused(MPI.COMM_SELF)
    with warnings.catch_warnings(action="error"):
        options.warn_unused(MPI.COMM_SELF)


@pytest.mark.parametrize("pc_type", ["jacobi", "no_such_type"])
def test_the_database_is_restored(pc_type):
    database = PETSc.Options("mine_")
    with ExitStack() as stack:
        for key, value in {"pc_type": "sor", "flag": None}.items():
            database[key] = value
            stack.callback(database.delValue, key)
        options = PetscOptions({"pc_type": pc_type, "ksp_type": "cg", "flag": 1}, "mine_")
        if pc_type == "jacobi":
            assert solve(options, stack).getPC().getType() == "jacobi"
        else:
            with pytest.raises(RuntimeError, match="with these petsc_options"):
                solve(options, stack)
        assert database.getAll() == {"pc_type": "sor", "flag": None}


def solve_problem(options, degree=1):
    problem = dmm.FractionalProblem(box(2, 24), 1, 1.0, degree=degree, petsc_options=options)
    return problem.solve(rtol=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"mg_levels_ksp_type": "no_such_type"},
        {"pc_type": "bjacobi", "sub_pc_factor_mat_ordering_type": "no_such_ordering"},
    ],
    ids=["levels", "read while solving"],
)
def test_options_reach_the_inner_solvers_of_a_term(options):
    with pytest.raises(RuntimeError, match="with these petsc_options"):
        solve_problem(options)


@pytest.mark.parametrize("options", [None, {"ksp_rtol": 1e-8}])
def test_options_of_other_solvers_do_not_reach_a_term(options):
    database = PETSc.Options()
    with ExitStack() as stack:
        for key in ("mg_levels_ksp_type", "mg_coarse_pc_type", "ksp_type", "pc_type"):
            database[key] = "no_such_type"
            stack.callback(database.delValue, key)
        assert solve_problem(options).converged


@pytest.mark.parametrize("degree", [1, 4])
def test_a_solve_warns_of_a_misspelt_key(degree):
    with pytest.warns(RuntimeWarning, match=r"petsc_options: ksp_typ\. ") as caught:
        solve_problem({"ksp_typ": "cg", "mg_levels_ksp_max_it": 2}, degree)
    assert caught[0].filename == __file__


WATCHERS = {
    "ksp_monitor": None,
    "ksp_monitor_true_residual": None,
    "ksp_converged_reason": None,
    "-KSP_view": None,
    "ksp_error_if_not_converged": True,
}


def assert_only_watched(compute, capfd):
    """Watchers, given or in the database, print. They and a bare prefix change no bit."""
    plain = compute()
    assert np.array_equal(compute(petsc_options_prefix="mine_"), plain)
    assert not capfd.readouterr().out
    assert np.array_equal(compute(petsc_options=WATCHERS), plain)
    printed = capfd.readouterr().out
    assert all(x in printed for x in ("KSP Residual norm", "true resid", "due to", "KSP Object"))
    with in_database({"mine_ksp_monitor": None}):
        assert np.array_equal(compute(petsc_options_prefix="mine_"), plain)
    assert "KSP Residual norm" in capfd.readouterr().out
    return printed


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("dim", "n", "degree", "solver"),
    [(2, 24, 1, "type: mg"), (2, 24, 4, "type: python"), (3, 5, 4, "3 KSP Residual norm")],
    ids=["linear", "fronts", "blocks"],
)
def test_watching_a_problem_changes_nothing(dim, n, degree, solver, capfd, monkeypatch):
    monkeypatch.setitem(hierarchy.MOST_FACTORISED, 2, 100)  # So that it has algebraic levels.

    def compute(**options):
        problem = dmm.FractionalProblem(box(dim, n), 1, 1.0, degree=degree, **options)
        result = problem.solve(rtol=0.1)
        return np.append(result.u.x.array, result.error_estimate)

    assert solver in assert_only_watched(compute, capfd)


@pytest.mark.filterwarnings("error")
@pytest.mark.usefixtures("solver")
def test_watching_an_operator_changes_nothing(capfd):
    exact = dense("boundary values")

    def compute(**options):
        return dmm.SpectralOperator(exact.a, exact.bcs, **options).solve(1.0, 0.5).x.array

    assert_only_watched(compute, capfd)


@pytest.mark.usefixtures("solver")
@pytest.mark.parametrize("kind", ["baij", "sbaij"])
def test_the_matrix_type_of_other_solvers_is_ignored(kind):
    exact, plain = dense("elasticity"), solve_problem(None)
    x = exact.data("rough")
    with in_database({"mat_type": kind}):
        u = dmm.SpectralOperator(exact.a, exact.bcs).solve(exact.function(x), 0.5)
        assert solve_problem(None).error_estimate == plain.error_estimate
        assert PETSc.Options()["mat_type"] == kind
    assert exact.error(u, exact.solve(x, 0.5)) < 1e-6


def test_the_database_reaches_a_term(capfd):
    given = solve_problem({"pc_type": "jacobi"})
    with in_database({"pc_type": "jacobi", "ksp_view": None}, "dolfinx_multimesh_"):
        assert solve_problem(None).error_estimate == given.error_estimate
    assert "type: jacobi" in capfd.readouterr().out


@pytest.mark.usefixtures("solver")
def test_the_database_reaches_an_operator():
    exact = dense("triangles")
    with in_database({"dolfinx_multimesh_pc_type": "jacobi"}):
        L = dmm.SpectralOperator(exact.a, exact.bcs)
        assert exact.error(L.solve(1.0, 0.5), exact.solve(np.ones(len(exact.M)), 0.5)) < 1e-6
        assert L.internals.calculus._resolvents.solver(0.0).ksp.getPC().getType() == "jacobi"
