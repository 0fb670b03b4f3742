"""Layers where f jumps across facets, and what is said where it jumps inside cells."""

import json
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from processes import run_python
from scipy.special import j0, j1, jn_zeros

import dolfinx_multimesh as dmm
from benchmarks.effectivity import LARGEST_EFFECTIVITY, measure
from benchmarks.exact import CoreSolution
from benchmarks.interfaces import FORMS, InterfaceProblem
from benchmarks.meshes import box
from dolfinx_multimesh.adaptive.loop import referee
from dolfinx_multimesh.adaptive.loop.start import Starter
from dolfinx_multimesh.adaptive.records.options import Options


def planner(problem):
    return Starter(problem.internals, Options(), print)._planner


def jumps(problem):
    sides = planner(problem).sides
    return sides.jumps[np.isfinite(sides.jumps)]


def on_interfaces(result):
    """Return the vertices that have an interface's layers on them."""
    forest = result.internals.u.forest
    return forest.tables.vertex_point[np.flatnonzero(forest.layers and forest.layers.on_interfaces)]


def cellwise(mesh, values):
    f = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    f.interpolate(values)
    return f


@pytest.mark.parametrize(
    ("spec", "rtol", "most"),
    [
        (InterfaceProblem(2, "auto", 0.05, "checkerboard, moved vertices", "callable"), 3e-3, 2e4),
        (InterfaceProblem(2, 7, 0.5, "inclusion"), 1e-6, 6e4),
        (InterfaceProblem(2, 2, 0.25, "half", layers=True), 1e-3, 1e4),
        (InterfaceProblem(2, "auto", 0.25, "disc with a core", "conditional", 100.0), 1e-4, 2e4),
        (InterfaceProblem(2, 5, 0.1, "disc with a core", "Function", 0.01), 1e-3, 2e4),
        (InterfaceProblem(2, "auto", 0.5, "case II", "callable"), 1e-5, 3e4),
        (InterfaceProblem(2, 4, 0.3, "checkerboard on a rolled sheet"), 1e-3, 2e4),
        (InterfaceProblem(3, 3, 0.25, "checkerboard, moved vertices", layers=True), 3e-2, 5e4),
    ],
    ids=lambda x: "-".join(map(str, vars(x).values())) if hasattr(x, "build") else None,
)
def test_converged_means_within_the_tolerance(spec, rtol, most):
    run = measure(*spec.build(), rtol=rtol, layers=spec.layers)
    assert run["of_tolerance"] <= 1 <= run["effectivity"] <= LARGEST_EFFECTIVITY
    assert run["dofs"] < most


def test_the_exact_solution_with_a_core_is_its_bessel_series():
    zeros, r = jn_zeros(0, 40_000), np.array([0.0, 0.3, 0.49, 0.6, 0.9])
    amplitudes = j1(zeros / 2) / (zeros * j1(zeros) ** 2) * zeros**-1.5
    found = CoreSolution(0.75)(np.array([r, 0 * r, 0 * r]))
    assert found == pytest.approx(j0(np.outer(r, zeros)) @ amplitudes, abs=1e-8)


@pytest.mark.parametrize("given", FORMS)
def test_each_form_of_f_shows_the_same_jumps(given):
    for dim, sides in (2, 16), (3, 48):
        problem = InterfaceProblem(dim, 4, 0.5, "checkerboard, moved vertices", given).build()[0]
        assert jumps(problem) == pytest.approx(np.full(sides, 2.0))
    problem = InterfaceProblem(2, 4, 0.5, "disc with a core", given).build()[0]
    assert jumps(problem) == pytest.approx(np.ones(24))


def test_slopes_kinks_waves_and_jumps_inside_cells_are_no_interfaces():
    mesh = box(2, 4)
    x = ufl.SpatialCoordinate(mesh)
    for f in 1e3 * x[0], abs(x[0] - 0.5), ufl.sin(300 * x[0] * x[1]), lambda x: 1.0 * (x[0] < 0.4):
        assert len(jumps(dmm.FractionalProblem(mesh, 0.5, f))) == 0
    sloped = dmm.FractionalProblem(mesh, 0.5, 5 * x[0] + ufl.conditional(x[0] < 0.5, 0.1, 0))
    assert jumps(sloped) == pytest.approx(np.full(8, 0.1))


def test_the_softer_side_takes_most_of_the_jump():
    sides = planner(InterfaceProblem(2, 4, 0.5, "disc with a core", contrast=81).build()[0]).sides
    inner = np.isfinite(sides.jumps)
    stiff = sides.across > 9
    assert sides.source[inner & stiff] == pytest.approx(0.1, rel=0.1)
    assert sides.source[inner & ~stiff] == pytest.approx(0.9, rel=0.1)


def test_corners_are_where_an_interface_bends_crosses_or_meets_the_boundary():
    def corners(f, **options):
        problem = dmm.FractionalProblem(box(2, 4), 0.5, f, **options)
        (tips,) = planner(problem)._layers(0.0).wall.tips
        return sorted(map(tuple, problem.internals.coarse.points[tips.entities]))

    free = {"dirichlet": [], "reaction": 1.0}
    assert corners(lambda x: 1.0 * (x[0] < 0.5), **free) == []  # Its mirror image continues it.
    assert corners(lambda x: np.sign(x[0] - 0.5) * np.sign(x[1] - 0.5), **free) == [(0.5, 0.5)]
    assert corners(lambda x: 1.0 * (x[0] < 0.5) * (x[1] < 0.25), **free) == [(0.5, 0.25)]
    assert corners(lambda x: 1.0 * (x[0] < 0.5)) == [(a, b) for a in (0, 0.5, 1) for b in (0, 1)]


def test_layers_can_be_turned_off():
    problem = InterfaceProblem(2, 4, 0.5, "checkerboard").build()[0]
    assert len(on_interfaces(problem.solve(rtol=1e-3))) > 0
    assert problem.solve(rtol=1e-2, layers=False).internals.u.forest.layers is None


def test_noise_gets_no_layers_but_a_strong_jump_beneath_it_does():
    mesh, rng = box(2, 16), np.random.default_rng(0)
    noise = cellwise(mesh, lambda x: rng.standard_normal(x.shape[1]))
    result = dmm.FractionalProblem(mesh, 0.5, noise, degree="auto").solve(rtol=1e-2)
    assert len(on_interfaces(result)) == 0 and result.history[-1].dofs < 20_000
    both = cellwise(mesh, lambda x: np.sign(x[0] - 0.5) + 0.01 * rng.standard_normal(x.shape[1]))
    result = dmm.FractionalProblem(mesh, 0.25, both, degree="auto").solve(rtol=5e-4)
    assert set(on_interfaces(result)[:, 0]) == {0.5}


ON_RANKS = """
import json
from mpi4py import MPI
from benchmarks.interfaces import InterfaceProblem

found = []
for spec, rtol in {
    (2, "auto", 0.2, "disc with a core", "Function", 9.0): 1e-3,
    (3, 3, 0.5, "half", "Function", 1.0, True): 1e-2,
}.items():
    result = InterfaceProblem(*spec).build()[0].solve(rtol=rtol, layers=True)
    found += [result.history[-1].dofs, result.error_estimate]
    found += [result.evaluate([0.45, 0.1, 0.3][: spec[0]])]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([float(x) for x in found]))
"""


def test_two_ranks_give_the_same():
    one, two = (json.loads(run_python("-c", ON_RANKS, ranks=ranks)) for ranks in (1, 2))
    assert one == pytest.approx(two, rel=1e-4)


def test_the_mesh_of_case_ii_follows_its_arcs():
    mesh = dmm.cases.case_ii_mesh()
    f = cellwise(mesh, dmm.cases.quarter_discs)
    assert fem.assemble_scalar(fem.form(f * ufl.dx)) == pytest.approx(1 - np.pi * 0.36, abs=1e-11)


@pytest.mark.parametrize(
    ("f", "named"),
    [
        (dmm.cases.quarter_discs, True),
        (lambda x: 1.0 * (x[0] < 0.5), False),
        (lambda x: np.sin(400 * x[0] * x[1]), False),
        (lambda x: np.hypot(x[0] - 0.3, x[1] - 0.4) ** -0.8, False),
        (lambda x: np.maximum(0.1 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2, 0), False),
    ],
    ids=["through cells", "along facets", "waves", "a singular point", "a kink"],
)
def test_the_warning_names_a_jump_inside_cells(f, named):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = dmm.FractionalProblem(box(2, 8), 0.3, f, degree=3).solve(1e-8, max_dofs=20_000)
    assert not result.converged
    assert ("jumps inside cells, and a mesh" in str(caught[-1].message)) == named


def test_a_slow_solve_names_it_once(monkeypatch, capsys):
    monkeypatch.setattr(referee, "_SLOW", 20_000)
    problem = dmm.FractionalProblem(box(2, 8), 0.5, dmm.cases.quarter_discs, degree=4)
    assert problem.solve(2e-5, progress=True).converged
    assert capsys.readouterr().err.count("jumps inside cells") == 1
