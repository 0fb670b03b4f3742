"""The user's options reach our KSPs, and only ours, and leave PETSc's database as it was."""

import warnings
from contextlib import ExitStack

import pytest
from mpi4py import MPI
from petsc4py import PETSc

import dolfinx_multimesh as dmm
from benchmarks.meshes import box
from dolfinx_multimesh.common.petsc import PetscOptions, own, reason_name


def solve(options, stack, levels=False):
    matrix = own(PETSc.Mat().createAIJ(5, comm=PETSc.COMM_SELF), stack)
    matrix.assemble()
    matrix.shift(2.0)
    x, y = (own(vector, stack) for vector in matrix.createVecs())
    y.set(1.0)
    ksp = options.create_ksp(PETSc.COMM_SELF, stack)
    ksp.setOperators(matrix)
    if levels:
        ksp.getPC().setType("mg")
        ksp.getPC().setMGLevels(2)
        ksp.getPC().setMGInterpolation(1, matrix)
        ksp.getPC().getMGCoarseSolve().setOperators(matrix)
    with options.applied():
        ksp.setFromOptions()
        ksp.solve(y, x)
    return ksp


def test_levels_take_our_options_and_not_those_of_others():
    database = PETSc.Options()
    with ExitStack() as stack:
        database["mg_levels_pc_type"] = "none"
        stack.callback(database.delValue, "mg_levels_pc_type")
        ksp = solve(PetscOptions({"mg_levels_ksp_type": "richardson"}), stack, levels=True)
        smoother = ksp.getPC().getMGSmoother(1)
        assert (smoother.getType(), smoother.getPC().getType()) == ("richardson", "sor")
        assert reason_name(ksp).startswith("CONVERGED")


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
