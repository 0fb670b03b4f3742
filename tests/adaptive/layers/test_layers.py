"""Layers, high degrees and `degree="auto"`: what is made, and that all else works on it."""

import warnings
from dataclasses import replace
from math import gamma

import numpy as np
import pytest
import ufl
from dense import dense_solution, distance
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_multimesh as dmm
from benchmarks.effectivity import LARGEST_EFFECTIVITY, measure
from benchmarks.exact import BoxSolution, Step, l2_error
from benchmarks.meshes import box
from benchmarks.problems import BoxProblem, CornerProblem
from benchmarks.solids import solid
from dolfinx_multimesh.adaptive.data import probe
from dolfinx_multimesh.adaptive.forest.forest import heights
from dolfinx_multimesh.adaptive.layers.profile import Profile
from dolfinx_multimesh.adaptive.planning.plan import Planner


def cells(result):
    mesh = result.u.function_space.mesh
    return mesh.geometry.x[:, : mesh.topology.dim][mesh.geometry.dofmaps[0]]


def stretch(x):
    """Each cell's largest height over its smallest."""
    return heights(x).max(axis=1) / heights(x).min(axis=1)


def first(problem, **options):
    return next(problem.iterate(**options))


@pytest.mark.parametrize(
    ("spec", "rtol"),
    [
        (BoxProblem(2, "auto", 0.02), 1e-3),
        (BoxProblem(2, "auto", 0.5, "unstructured", place="turned and far"), 1e-5),
        (BoxProblem(2, "auto", 0.7, "unstructured", "jump"), 1e-4),
        (BoxProblem(2, "auto", 0.3, source="narrow"), 1e-2),
        (BoxProblem(2, 1, 0.1, layers=True), 1e-2),
        (BoxProblem(2, 2, 0.3, "no interior vertex", layers=True), 1e-3),
        (BoxProblem(2, 3, 0.3, "stretched", layers=True), 5e-3),
        (BoxProblem(2, 4, 0.25, "unstructured", operator="half Dirichlet"), 1e-4),
        (BoxProblem(2, 5, 0.4, "unstructured", operator="reaction"), 1e-4),
        (BoxProblem(2, 6, 0.6, operator="A stretched 100"), 1e-4),
        (BoxProblem(2, 7, 0.5, source="oscillating"), 1e-4),
        (BoxProblem(2, 8, 0.8, "unstructured"), 1e-8),
        (BoxProblem(2, 5, 0.6, layers=False), 3e-4),
        (BoxProblem(3, "auto", 0.1), 1e-2),
        (BoxProblem(3, 2, 0.5, "unstructured", operator="half Dirichlet", layers=True), 1e-2),
        (BoxProblem(3, 4, 0.7), 3e-3),
        (BoxProblem(3, 5, 0.9, source="smooth"), 1e-4),
        (CornerProblem(6, "L-shape"), 1e-6),
        (CornerProblem("auto", "mixed boundary"), 1e-5),
    ],
    ids=lambda x: "-".join(map(str, vars(x).values())) if hasattr(x, "build") else None,
)
def test_converged_means_within_the_tolerance(spec, rtol):
    run = measure(*spec.build(), rtol=rtol, layers=spec.layers)
    assert run["of_tolerance"] <= 1 <= run["effectivity"] <= LARGEST_EFFECTIVITY


@pytest.mark.parametrize(("s", "degree", "rtol"), [(0.1, 5, 2e-2), (0.4, 6, 5e-4)])
def test_a_jump_along_the_edges_of_the_mesh(s, degree, rtol):
    mesh, exact = box(2, 4), BoxSolution(s, [(1.0, (Step(0.25, 0.75),) * 2)], (0, 0), (1, 1))
    f = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    f.interpolate(exact.f)
    run = measure(dmm.FractionalProblem(mesh, s, f, degree=degree), exact, rtol=rtol)
    assert run["of_tolerance"] <= 1 <= run["effectivity"] <= LARGEST_EFFECTIVITY


@pytest.mark.parametrize(
    "options",
    [{"strategy": "single"}, {"strategy": "uniform"}, {"scheme": "sinc"}, {"theta": 0.6}],
    ids=str,
)
def test_other_options_keep_the_promise(options):
    run = measure(*BoxProblem(2, 4, 0.4, "unstructured", "jump").build(), rtol=1e-2, **options)
    assert run["of_tolerance"] <= 1 <= run["effectivity"] <= LARGEST_EFFECTIVITY


@pytest.mark.parametrize(("dim", "degree", "rtol"), [(2, 5, 1e-2), (3, 2, 0.1), (3, 4, 0.05)])
@pytest.mark.parametrize("petsc", [None, {"ksp_type": "preonly", "pc_type": "lu"}])
def test_the_first_iteration_is_the_discrete_power_on_its_mesh(dim, degree, rtol, petsc):
    def data(mesh):
        x = ufl.SpatialCoordinate(mesh)
        return {"f": 1 + x[0] * x[1], "diffusion": 1 + x[0], "reaction": x[1]}

    mesh = box(dim, 1)
    problem = dmm.FractionalProblem(mesh, s=0.3, degree=degree, petsc_options=petsc, **data(mesh))
    result = first(problem, rtol=rtol, layers=True, scheme=dmm.sinc(0.3, 0.4))
    space = result.u.function_space
    assert len(cells(result)) > 6 * dim
    expected, _ = dense_solution(space, 0.3, **data(space.mesh))
    # The KSPs may leave a share of the tolerance.
    assert distance(result, expected) < (1e-3 if petsc else 0.1) * result.tolerance


@pytest.mark.parametrize("s", [0.05, 0.3, 0.8])
@pytest.mark.parametrize("degree", [1, 4])
def test_the_model_of_a_cell_on_the_wall_is_a_least_squares_fit(degree, s):
    x = ((np.arange(200_000) + 0.5) / 200_000) ** 3
    weights = np.sqrt(3 * x ** (2 / 3) / len(x))
    u = x ** (2 * s) / (np.cos(np.pi * s) * gamma(1 + 2 * s))
    basis = x[:, None] ** np.arange(1, degree + 1)
    left = np.linalg.lstsq(basis * weights[:, None], u * weights)[1]
    assert Profile(degree, s).uncut == pytest.approx(left[0], rel=1e-4)


def test_layers_are_made_only_where_u_is_zero_and_f_is_not():
    def f(x):
        return np.maximum(0.6 - x[0], 0) ** 6

    def wall(x):
        return x[0] * (1 - x[0]) < 1e-9

    problem = dmm.FractionalProblem(box(2, 4), 0.2, f, degree=4, dirichlet=wall)
    x = cells(first(problem, rtol=1e-4))
    assert stretch(x).max() > 1000
    assert x[stretch(x) > 20, :, 0].max() < 0.05


@pytest.mark.parametrize(
    ("spec", "options"),
    [
        (BoxProblem(2, 3, 0.3), {}),
        (BoxProblem(2, 5, 0.3), {"layers": False}),
        (BoxProblem(2, "auto", 0.3), {"layers": False}),
        (BoxProblem(2, "auto", 0.3), {"estimator": "union"}),
        (BoxProblem(2, 5, 0.3, source="smooth"), {"layers": True}),
        (BoxProblem(2, 5, 0.3, source="smooth", operator="zero flux"), {"layers": True}),
    ],
)
def test_no_layers_are_made(spec, options):
    assert stretch(cells(first(spec.build()[0], rtol=1e-3, **options))).max() < 2


def test_auto_raises_the_degree_with_the_accuracy_and_lowers_it_on_a_fine_mesh():
    coarse, fine = (dmm.FractionalProblem(box(2, n), 0.5, 1.0, degree="auto") for n in (4, 64))
    loose, tight = (coarse.solve(rtol=rtol) for rtol in (0.1, 1e-6))
    assert loose.degree <= 3 < tight.degree
    assert tight.u.function_space.ufl_element().degree == tight.degree
    assert fine.solve(rtol=1e-2).degree == 1


@pytest.mark.filterwarnings("ignore:the mesh's straight facets")
def test_layers_of_degree_2_on_a_solid_need_no_second_iteration():
    problem = dmm.FractionalProblem(solid("tube, one cell thick"), 0.5, 1.0, degree=2)
    result = problem.solve(rtol=2e-2, layers=True)
    assert result.converged and len(result.history) == 1


def test_layers_that_prove_too_coarse_are_made_anew(monkeypatch):
    plan, sizes = Planner.plan, []

    def misjudge(self, aim, *others):
        sizes.append(aim.source.max())
        return plan(
            self, replace(aim, source=aim.source / (300 if len(sizes) == 1 else 1)), *others
        )

    monkeypatch.setattr(Planner, "plan", misjudge)
    run = measure(*BoxProblem(2, 5, 0.2).build(), rtol=1e-4)
    assert len(sizes) > 1 and run["dofs"] < 20_000
    assert run["of_tolerance"] <= 1 <= run["effectivity"] <= LARGEST_EFFECTIVITY


def test_layers_that_run_out_of_digits_say_so():
    problem, exact = BoxProblem(2, 4, 0.02, "no interior vertex", place="far").build()
    with pytest.warns(dmm.ConvergenceWarning, match="double precision.*origin"):
        result = problem.solve(rtol=3e-5)
    assert not result.converged
    assert l2_error(result.u, exact, scatter=0.03) < result.error_estimate < 1e-2 * exact.norm


def test_a_tolerance_beyond_the_limit_warns_early_and_takes_one_last_step():
    sizes, warned_at = [], []
    with warnings.catch_warnings(record=True, action="always") as caught:
        for result in dmm.FractionalProblem(box(2, 8), 0.3, 1.0).iterate(1e-7, max_dofs=30_000):
            sizes.append(result.history[-1].dofs)
            warned_at += sizes[-1:] if caught else []
    assert warned_at[0] < 3000
    assert len(caught) == 2 and all('degree="auto"' in str(x.message) for x in caught)
    assert 15_000 < sizes[-1] <= 30_000 and sizes[-1] > 1.5 * sizes[-2]


def test_a_tolerance_within_the_limit_does_not_warn():
    problem = dmm.FractionalProblem(box(2, 8), 0.5, 1.0)
    needed = problem.solve(2e-4).history[-1].dofs
    with warnings.catch_warnings(action="error"):
        assert problem.solve(2e-4, max_dofs=2 * needed).converged


def test_layers_stay_within_max_dofs():
    problem = dmm.FractionalProblem(box(2, 2), 0.1, 1.0, degree=4)
    with pytest.warns(dmm.ConvergenceWarning, match="max_dofs"):
        result = problem.solve(1e-7, max_dofs=2000)
    assert 1000 < result.history[-1].dofs <= 2000


@pytest.mark.parametrize(("dim", "rtol"), [(2, 1e-4), (3, 0.03)])
def test_materials_and_tags_are_carried_into_the_layers(dim, rtol):
    mesh = box(dim, 2)
    reaction = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    reaction.interpolate(lambda x: np.where(x[0] < 0.5, 1.0, 40.0))
    problem = dmm.FractionalProblem(mesh, 0.3, 1.0, degree=6 - dim, reaction=reaction)
    result = problem.solve(rtol=rtol, layers=True)
    union = result.u.function_space.mesh
    assert result.converged and stretch(cells(result)).max() > 10
    for entity_dim, where in [
        (dim, lambda x: x[0] <= 0.5),
        (dim - 1, lambda x: x[0] == 0.5),
        (dim - 1, lambda x: x[1] == 0),
    ]:
        entities = dmesh.locate_entities(mesh, entity_dim, where)
        carried = result.transfer_tags(dmesh.meshtags(mesh, entity_dim, entities, 7))
        assert np.array_equal(carried.indices, dmesh.locate_entities(union, entity_dim, where))
    plain = dmm.FractionalProblem(mesh, 0.3, 1.0, degree=3, reaction=reaction).solve(rtol=0.05)
    apart = l2_error(plain.u, lambda x: result.evaluate(x.T), scatter=0.05)
    assert apart < plain.tolerance + result.tolerance


def test_evaluate_inside_the_thinnest_layers():
    problem, exact = BoxProblem(2, 5, 0.1, "unstructured", place="turned").build()
    result = problem.solve(rtol=1e-4)
    nodes = result.u.function_space.tabulate_dof_coordinates()
    assert result.evaluate(nodes) == pytest.approx(result.u.x.array, abs=1e-6)
    x = exact.turn @ np.array([np.full(6, 0.4), np.geomspace(1e-6, 0.1, 6)])
    assert result.evaluate(x.T) == pytest.approx(exact(x), rel=0.02)
    assert np.isnan(result.evaluate(exact.turn @ [0.4, -1e-6]))


@pytest.mark.filterwarnings("ignore:divide by zero")
def test_a_source_that_is_infinite_on_the_wall():
    """Only near x = 0 do the coordinates have all the digits that the thinnest layers need."""
    near, far = (
        dmm.FractionalProblem(box(2, 2), 0.2, f, degree=5).solve(rtol=3e-4)
        for f in (lambda x: x[0] ** -0.2, lambda x: (1 - x[0]) ** -0.2)
    )
    apart = l2_error(near.u, lambda x: far.evaluate(1 - x[:2].T), scatter=0.05)
    assert near.converged and far.converged and apart < near.tolerance + far.tolerance


def test_a_loop_of_ones_own():
    problem, exact = BoxProblem(2, "auto", 0.4, source="jump").build()
    steps = dmm.Multimesh(problem, 3e-4, layers=True)
    while steps.solve() and steps.estimate() > 3e-4:
        steps.refine(dmm.mark(steps.indicators(), 0.7))
    u, terms = steps.union(), steps.terms()
    assert l2_error(u, exact, scatter=0.02) < steps.estimate() <= 3e-4
    assert len({term.dofs for term in terms}) > 2


def test_plaza_follows_the_layers_or_says_that_it_cannot():
    problem = BoxProblem(2, 3, 0.5, source="jump").build()[0]
    ours, theirs = (
        [x.dofs for x in problem.solve(rtol=1e-3, layers=True, refinement=name).history]
        for name in ("forest", "plaza")
    )
    assert ours == theirs and len(ours) > 1
    steps = dmm.Multimesh(
        BoxProblem(2, 4, 0.02).build()[0], 1e-5, scheme=dmm.bura(0.02, 2), refinement="plaza"
    )
    steps.solve()
    with pytest.raises(RuntimeError, match=r"plaza.*thin cells"):
        steps.refine([np.arange(len(x)) for x in steps.indicators()])


@pytest.mark.parametrize("enrichment", ["p", "h"])
def test_the_papers_estimators_take_a_high_degree(enrichment):
    problem, exact = BoxProblem(2, 4, 0.5, source="smooth").build()
    result = problem.solve(rtol=1e-5, estimator="union", enrichment=enrichment)
    assert 0.4 < result.error_estimate / l2_error(result.u, exact, scatter=0.02) < 2.5
    with pytest.raises(ValueError, match="layers need the summed estimator"):
        problem.solve(estimator="union", layers=True)


@pytest.mark.parametrize("name", ["f", "reaction"])
def test_layers_on_a_fine_mesh_are_probed_only_at_a_narrow_feature(name, monkeypatch):
    centre, counts = np.array([[0.3125], [0.0625], [0.0]]), []  # The middle of an edge.

    def spot(x):
        counts[-1] += x.shape[1]
        return 1 + 2e3 * np.exp(-((x - centre) ** 2).sum(axis=0) / 0.002**2)

    def solve():
        counts.append(0)
        problem = dmm.FractionalProblem(box(2, 8), 0.5, **{"f": 1.0, name: spot}, degree=3)
        counts[-1] = 0
        return problem.solve(rtol=1e-3, layers=True)

    everywhere = solve()
    monkeypatch.setattr(probe, "_QUICK", 0)
    near = solve()
    assert counts[1] < counts[0] - 200_000
    assert np.array_equal(near.u.x.array, everywhere.u.x.array)
