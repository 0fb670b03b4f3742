"""The loop, its limits and its results."""

import gc
from itertools import pairwise

import numpy as np
import pytest
import ufl
from dense import norm
from dolfinx import fem
from dolfinx import mesh as dmesh
from petsc4py import PETSc
from processes import run_python

import dolfinx_multimesh as dmm
from benchmarks.meshes import box


@pytest.fixture(scope="module")
def problem():
    return dmm.FractionalProblem(box(2, 4, "unstructured"), 0.5, 1.0, degree=2)


def dofs(result):
    return [record.dofs for record in result.history]


def test_the_result_holds_what_it_says(problem):
    result = problem.solve(1e-3)
    space = result.u.function_space
    boundary = dmesh.locate_entities_boundary(space.mesh, 1, lambda x: x[0] > -1)
    fixed = fem.locate_dofs_topological(space, 1, boundary)
    assert result.converged and result.error_estimate == result.history[-1].error_estimate <= 1e-3
    assert dofs(result)[-1] == len(result.u.x.array) - len(fixed)
    assert not result.u.x.array[fixed].any()
    assert [record.iteration for record in result.history] == list(range(len(result.history)))
    assert len(result.terms) == len(result.scheme)
    weighted = sum(abs(term.a) * term.estimate for term in result.terms)
    assert weighted == pytest.approx(result.history[-1].triangle_estimate)

    def integral(w):
        return fem.assemble_scalar(fem.form(w * ufl.dx))

    assert sum(t.a * integral(t.solution()) for t in result.terms) == pytest.approx(
        integral(result.u)
    )
    assert len({term.mesh().topology.index_map(2).size_local for term in result.terms}) > 2


def test_a_term_whose_mesh_did_not_change_is_not_solved_again(problem):
    results = list(problem.iterate(1e-3, theta=0.3))
    assert results[0].history[0].solved_dofs == len(results[0].scheme) * results[0].terms[0].dofs
    skipped = 0
    for old, new in pairwise(results):
        pairs = list(zip(old.terms, new.terms, strict=True))
        assert new.history[-1].solved_dofs == sum(
            b.dofs for a, b in pairs if b.refinements > a.refinements
        )
        skipped += sum(a.refinements == b.refinements for a, b in pairs)
    assert skipped > 0
    assert [result.converged for result in results] == [False] * (len(results) - 1) + [True]
    assert dofs(results[-1]) == dofs(problem.solve(1e-3, theta=0.3))


def test_plaza_gives_the_same_run(problem):
    assert dofs(problem.solve(1e-3, refinement="plaza")) == dofs(problem.solve(1e-3))


@pytest.mark.parametrize("strategy", ["single", "uniform"])
def test_one_mesh_for_all_terms(problem, strategy):
    result = problem.solve(1e-3, strategy=strategy)
    assert {term.dofs for term in result.terms} == {dofs(result)[-1]}


def test_on_one_mesh_the_union_estimate_is_the_sum_of_the_terms_local_errors(problem):
    options = {"estimator": "union", "max_iterations": 1, "tol": 1e-6}
    with pytest.warns(dmm.ConvergenceWarning):
        own, shared = (problem.solve(strategy=s, **options) for s in ("multimesh", "single"))
    assert own.history[0].union_estimate == pytest.approx(shared.history[0].union_estimate)


@pytest.mark.parametrize("estimator", ["union", "triangle"])
def test_the_papers_estimators_stop_the_loop(problem, estimator):
    result = problem.solve(1e-3, estimator=estimator)
    estimates = [getattr(record, f"{estimator}_estimate") for record in result.history]
    assert estimates[-1] <= result.error_estimate <= 1e-3 < result.history[-2].error_estimate
    assert result.error_estimate < estimates[-1] + 1e-4


def test_check_every(problem):
    history = problem.solve(1e-3, check_every=4).history
    assert [r.error_estimate is not None for r in history] == [
        r.iteration % 4 == 0 for r in history
    ]
    assert history[-1].iteration % 4 == 0 and history[-1].union_estimate is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_iterations": 2}, "max_iterations"),
        ({"max_iterations": 2, "check_every": 5}, "max_iterations"),
        ({"max_dofs": 500}, "max_dofs"),
        ({"max_dofs": 500, "check_every": 50}, "max_dofs"),
        ({"scheme": dmm.bura(0.5, 2, lambda_min=19)}, "rational scheme"),
    ],
)
def test_a_limit_returns_the_last_iteration_with_a_warning(problem, options, cause):
    with pytest.warns(dmm.ConvergenceWarning, match=cause) as caught:
        result = problem.solve(1e-6, **options)
    assert caught[0].filename == __file__
    assert (
        not result.converged and result.history[-1].error_estimate == result.error_estimate > 1e-6
    )
    assert len(result.history) <= options.get("max_iterations", 99)
    assert dofs(result)[-1] <= options.get("max_dofs", np.inf)
    # The norm of u on the unit square is 0.74987203 / 4.
    assert abs(norm(result.u, result.u.function_space.mesh) - 0.18746801) < result.error_estimate


def test_the_default_is_a_relative_tolerance(problem):
    assert problem.solve().tolerance == pytest.approx(1e-3 * 0.18746801, rel=2e-3)


def test_s_equal_to_one_is_one_term():
    result = dmm.FractionalProblem(box(2, 4), 1, 1, degree=3).solve(1e-7)
    assert len(result.scheme) == 1
    assert result.evaluate([0.5, 0.5]) == pytest.approx(0.29468541 / 4, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"tol": 1e-9}])
def test_no_source_gives_zero_at_once(options):
    result = dmm.FractionalProblem(box(2, 4), 0.5, 0.0).solve(**options)
    assert result.converged and result.error_estimate == 0 and len(result.history) == 1
    assert not result.u.x.array.any()


def test_a_callable_that_is_zero_wherever_it_was_sampled_gives_zero_with_a_warning():
    with pytest.warns(RuntimeWarning, match="zero at all"):
        result = dmm.FractionalProblem(box(2, 4), 0.5, lambda x: 0 * x[0]).solve()
    assert result.converged and not result.u.x.array.any()


def test_a_solution_that_the_coarse_mesh_holds_exactly():
    result = dmm.FractionalProblem(box(2, 2), 0.5, 3, reaction=4, dirichlet=[]).solve()
    assert result.converged and dofs(result)[-1] == 9
    assert norm(result.u - 1.5, result.u.function_space.mesh) <= result.error_estimate < 1e-8


def test_evaluate():
    result = dmm.FractionalProblem(dmm.cases.lshape(2), 0.5, 1, degree=3).solve(1e-2)
    nodes = result.u.function_space.tabulate_dof_coordinates()
    assert result.evaluate(nodes) == pytest.approx(result.u.x.array, abs=1e-13)
    outside = [[-0.5, -0.5, 0], [1 + 1e-6, 0, 0], [np.nan, 0, 0], [np.inf, 0, 0], [0.5, 0.5, 1]]
    assert np.isnan(result.evaluate(outside)).all()
    assert result.evaluate(np.empty((0, 2))).shape == (0,)
    with pytest.raises(ValueError, match="shape"):
        result.evaluate(np.zeros((2, 5)))


@pytest.mark.parametrize("dim", [2, 3])
def test_tags_follow_the_refinement(dim):
    mesh = box(dim, 2)
    result = dmm.FractionalProblem(mesh, 0.5, 1).solve(rtol=0.15)
    union = result.u.function_space.mesh

    def marker(entity_dim):  # Half of the cells; a side, and a wall through the middle.
        return lambda x: x[0] < 0.51 if entity_dim == dim else np.isclose(x[0], 0.5)

    for entity_dim in (dim, dim - 1):
        entities = dmesh.locate_entities(mesh, entity_dim, marker(entity_dim))
        carried = result.transfer_tags(dmesh.meshtags(mesh, entity_dim, entities, 7))
        expected = dmesh.locate_entities(union, entity_dim, marker(entity_dim))
        assert len(expected) > len(entities)
        assert np.array_equal(carried.find(7), expected) and len(carried.indices) == len(expected)
    with pytest.raises(ValueError, match="another mesh"):
        result.transfer_tags(carried)


def test_a_loop_from_the_public_steps_is_the_built_in_one(problem):
    steps, sizes = dmm.Multimesh(problem, 1e-3), []
    with pytest.raises(RuntimeError, match="solve"):
        steps.estimate()
    while steps.solve() and (sizes.append(steps.dofs) or steps.estimate() > 1e-3):
        steps.refine(dmm.mark(steps.indicators(), 0.6))
    result = problem.solve(1e-3, theta=0.6)
    assert sizes == dofs(result)
    assert steps.union().x.array == pytest.approx(result.u.x.array)
    with pytest.raises(ValueError, match="cell indices"):
        steps.refine([[10**6]] * len(steps.scheme))


def test_petsc_options_apply_and_are_removed():
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    data = {"petsc_options": options, "petsc_options_prefix": "mine_"}
    own = dmm.FractionalProblem(box(2, 4), 0.5, 1, **data).solve(3e-4, theta=0.7)
    default = dmm.FractionalProblem(box(2, 4), 0.5, 1).solve(3e-4, theta=0.7)
    assert own.evaluate([0.3, 0.4]) == pytest.approx(default.evaluate([0.3, 0.4]), abs=3e-4)
    assert not any("mine_" in key for key in PETSc.Options().getAll())


def test_a_large_coarse_mesh():
    result = dmm.FractionalProblem(box(3, 18), 1, 1).solve(rtol=0.05)
    assert result.converged and result.evaluate([0.5] * 3) == pytest.approx(0.05621283, rel=0.01)


def test_more_than_400_terms():
    result = dmm.FractionalProblem(box(2, 4), 0.1, 1).solve(0.03, **dmm.cases.paper_settings(0.1))
    assert result.converged and len(result.terms) == 408 and len(result.history) > 3


def test_results_do_not_wait_for_the_garbage_collector(problem):
    """A mesh holds MPI communicators, of which there are few."""

    def alive():
        return sum(type(x) is fem.Function and x.name == "u" for x in gc.get_objects())

    gc.collect()
    of_other_tests = alive()
    gc.disable()
    try:
        for _ in range(3):
            _ = problem.solve(1e-2).u
        assert alive() - of_other_tests <= 1
    finally:
        gc.enable()


def test_hundreds_of_solves_with_flat_memory():
    script = """
import resource, dolfinx_multimesh as dmm
from benchmarks.meshes import box
for k in range(400):
    dmm.FractionalProblem(box(2, 7), 0.9, 1 + k, degree=3).solve(rtol=1e-2).u
    if k in (99, 399):
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    early, late = map(int, run_python("-c", script).split())
    assert late < 1.03 * early


def test_a_loop_of_ones_own_reaches_a_relative_tolerance_although_u_is_small():
    def f(x):
        return np.sin(8 * np.pi * x[0]) * np.sin(8 * np.pi * x[1])

    steps = dmm.Multimesh(dmm.FractionalProblem(box(2, 8), 0.9, f, degree=2), rtol=0.02)
    while steps.solve() and steps.estimate() > 0.02 * 0.5 * (128 * np.pi**2) ** -0.9:
        assert steps.dofs < 20_000
        steps.refine(dmm.mark(steps.indicators(), 0.8))
