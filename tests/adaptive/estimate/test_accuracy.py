"""The true error against exact solutions: its rate, and the promise of `converged`."""

import numpy as np
import pytest
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks.effectivity import LARGEST_EFFECTIVITY, measure
from benchmarks.exact import BoxSolution, CaseTwoSolution, Gaussian, Mode, One, Step, l2_error
from benchmarks.meshes import box
from benchmarks.problems import BoxProblem, CornerProblem
from dolfinx_multimesh.common.round import from_nodes


@pytest.mark.parametrize("mesh", ["structured", "unstructured"])
@pytest.mark.parametrize(
    ("dim", "degree", "s", "source", "rtol"),
    [
        (2, 1, 0.5, "one", 4e-4),
        (2, 2, 0.9, "one", 1e-5),
        (2, 3, 0.3, "one", 7e-4),
        (2, 3, 0.6, "smooth", 1e-7),
        (3, 1, 0.8, "smooth", 8e-3),
        (3, 2, 0.8, "smooth", 8e-4),
        (3, 3, 0.8, "smooth", 8e-5),
    ],
)
def test_the_error_falls_at_the_rate_of_theory(dim, degree, s, source, rtol, mesh):
    problem, exact = BoxProblem(dim, degree, s, mesh, source).build()
    results = list(problem.iterate(rtol=rtol, theta=0.7))
    dofs = np.array([result.history[-1].dofs for result in results])
    late = dofs >= dofs[-1] / 12
    errors = [l2_error(results[k].u, exact, scatter=0.01) for k in np.flatnonzero(late)]
    assert results[-1].converged and errors[-1] <= rtol * exact.norm
    # Isotropic cells resolve the boundary layer of f = 1 at a limited rate.
    expected = min((degree + 1) / dim, (2 * s + 0.5) / (dim - 1) if source == "one" else np.inf)
    rate = -np.polyfit(np.log(dofs[late]), np.log(errors), 1)[0]
    assert rate == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize(
    ("spec", "rtol"),
    [
        (BoxProblem(2, 1, 0.02), 0.05),
        (BoxProblem(2, 2, 0.1, "unstructured", "jump"), 0.03),
        (BoxProblem(2, 3, 1.0, "unstructured"), 1e-7),
        (BoxProblem(2, 3, 0.5, source="smooth"), 0.1),
        (BoxProblem(2, 1, 0.7, "no interior vertex"), 0.5),
        (BoxProblem(2, 2, 0.8, "stretched"), 3e-3),
        (BoxProblem(2, 1, 1.0, "stretched", "smooth"), 1e-2),
        (BoxProblem(2, 2, 0.9, source="jump"), 1e-4),
        (BoxProblem(2, 1, 0.5, source="narrow"), 1e-2),
        (BoxProblem(2, 2, 0.7, source="peak"), 1e-3),
        (BoxProblem(2, 2, 0.9, source="oscillating"), 0.1),
        (BoxProblem(2, 2, 0.4, "unstructured", operator="reaction"), 3e-3),
        (BoxProblem(2, 1, 0.6, operator="diagonal A"), 3e-3),
        (BoxProblem(2, 2, 0.6, operator="A stretched 100"), 3e-3),
        (BoxProblem(2, 3, 0.5, "unstructured", operator="half Dirichlet"), 3e-4),
        (BoxProblem(2, 2, 0.3, source="smooth", operator="zero flux"), 1e-4),
        (BoxProblem(3, 1, 1.0, "no interior vertex"), 0.05),
        (BoxProblem(3, 1, 0.7, "stretched"), 0.3),
        (BoxProblem(3, 2, 0.7, "unstructured", "jump"), 0.03),
        (BoxProblem(3, 1, 0.9, source="narrow"), 0.1),
        (BoxProblem(3, 2, 0.6, "unstructured", operator="half Dirichlet"), 1e-2),
        (BoxProblem(3, 3, 0.1), 0.2),
        (CornerProblem(2, "L-shape"), 1e-4),
        (CornerProblem(3, "mixed boundary"), 1e-4),
    ],
    ids=lambda x: "-".join(map(str, vars(x).values())) if hasattr(x, "build") else None,
)
def test_converged_means_within_the_tolerance(spec, rtol):
    run = measure(*spec.build(), rtol=rtol)
    assert run["of_tolerance"] <= 1 <= run["effectivity"] <= LARGEST_EFFECTIVITY


@pytest.mark.parametrize(
    ("dim", "n", "degree", "rtol"), [(2, 48, 1, 1e-2), (2, 32, 2, 1e-4), (3, 9, 1, 3e-2)]
)
def test_the_short_cuts_for_a_fine_mesh_keep_the_promise(monkeypatch, dim, n, degree, rtol):
    """Small meshes go the way of large ones: fewer terms, loose solves and shared aggregates."""
    monkeypatch.setattr("dolfinx_multimesh.adaptive.term.mesh._FINE", 0)
    monkeypatch.setattr("dolfinx_multimesh.adaptive.loop.family._LARGE", 0)
    monkeypatch.setattr(
        "dolfinx_multimesh.adaptive.term.hierarchy.MOST_FACTORISED", {2: 300, 3: 300}
    )
    exact = BoxSolution(0.6, [(1, [One()] * dim)], [0] * dim, [1] * dim)
    problem = dmm.FractionalProblem(box(dim, n, "unstructured"), 0.6, 1.0, degree=degree)
    run = measure(problem, exact, rtol=rtol)
    assert run["of_tolerance"] <= 1 <= run["effectivity"] <= LARGEST_EFFECTIVITY


@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "single"},
        {"strategy": "uniform"},
        {"scheme": "sinc"},
        {"enrichment": "h"},
        {"check_every": 3},
        {"refinement": "plaza"},
        {"theta": 1.0},
    ],
    ids=str,
)
def test_other_options_keep_the_promise(options):
    run = measure(*BoxProblem(2, 2, 0.5, "unstructured").build(), tol=5e-4, **options)
    assert run["of_tolerance"] <= 1 <= run["effectivity"] <= LARGEST_EFFECTIVITY


def test_a_curved_jump():
    run = measure(dmm.cases.case_ii(0.9, degree=2), CaseTwoSolution(0.9), tol=1e-6)
    assert run["of_tolerance"] <= 1 <= run["effectivity"] <= LARGEST_EFFECTIVITY


@pytest.mark.parametrize(("dim", "rtol"), [(2, 3e-3), (3, 0.1)])
def test_units_do_not_change_the_relative_result(dim, rtol):
    def relative(side, scale):
        problem, exact = BoxProblem(
            dim, 2, 0.6, "unstructured", "jump", "reaction", side, scale
        ).build()
        result, unit = problem.solve(rtol=rtol), scale * side**1.2
        value = result.evaluate(np.full(dim, 0.37 * side))
        return [result.history[-1].dofs, result.error_estimate / exact.norm, value / unit]

    expected = relative(1, 1)
    for units in [(1e-5, 1e-12), (1e-5, 1e12), (1e5, 1e-12), (1e5, 1e12)]:
        assert relative(*units) == pytest.approx(expected, rel=1e-5)


def test_the_papers_case_i():
    """The paper reports η = 8.2e-4 and η̃ = 3.8e-4 at 13,365 unknowns, with rates 0.81 and 0.90."""
    result = dmm.cases.case_i(0.5).solve(1e-3, **dmm.cases.paper_settings(0.5))
    last = result.history[-1]
    assert len(result.scheme) == 149
    assert last.union_estimate == pytest.approx(3.8e-4 * (13_365 / last.dofs) ** 0.90, rel=0.3)
    assert last.triangle_estimate == pytest.approx(8.2e-4 * (13_365 / last.dofs) ** 0.81, rel=0.3)
    assert 0.4 < np.mean([term.refinements == 0 for term in result.terms]) < 0.65


@pytest.mark.parametrize(
    ("profiles", "axes", "n", "degree", "rtol"),
    [
        ((Step(0.0064, 0.07), One()), (0.43, 2.25), 7, 3, 1e-4),
        ((Step(0.08, 0.48), Gaussian(0.68, 0.015)), (0.28, 3.75), 5, 5, 1e-4),
        ((Step(0.254, 1), Mode(1)), (1, 1), 4, 4, 2e-5),
        ((Step(0.005, 1), Mode(1)), (1, 1), 4, 6, 2e-5),
        ((Step(0.8, 0.92), Step(0, 0.09), Step(0.62, 0.69)), (2.5, 0.7, 0.3), 1, 5, 0.5),
    ],
    ids=["jump on a weak axis", "ridge on a weak axis", "jump at a facet", "at the wall", "3D"],
)
def test_the_response_to_detail_of_f_within_a_cell(profiles, axes, n, degree, rtol):
    dim = len(axes)
    exact = BoxSolution(1, [(1.0, profiles)], (0,) * dim, (1,) * dim, diffusion=axes)
    problem = dmm.FractionalProblem(box(dim, n), 1, exact.f, degree=degree, diffusion=np.diag(axes))
    for result in problem.iterate(rtol=rtol):
        error = l2_error(result.u, exact, scatter=0.03)
        assert error <= result.error_estimate or error > exact.norm / 2
    assert result.converged and result.error_estimate <= LARGEST_EFFECTIVITY * error


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_a_lone_tetrahedron(degree):
    """On a regular one, u is even, and degree 5 adds only odd functions to degree 4."""
    corners = np.array([[[0.0, 0, 0], [1, 1, 0], [0, 1, 1], [1, 0, 1]]])
    mesh = from_nodes(MPI.COMM_SELF, "tetrahedron", 1, corners)
    tight = dmm.FractionalProblem(mesh, 1.0, 1.0, degree=3).solve(rtol=2e-3)
    first = next(dmm.FractionalProblem(mesh, 1.0, 1.0, degree=degree).iterate(tol=1.0))
    assert l2_error(first.u, tight, scatter=0.02) <= first.error_estimate + tight.error_estimate
    assert tight.error_estimate < 3 * first.error_estimate
