import dataclasses
import io
import os
import subprocess
import sys

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as meshes
from matplotlib import pyplot
from matplotlib.figure import Figure
from mpi4py import MPI
from notebooks import ROOT, images, run_notebook

import dolfinx_multimesh as dmm
from dolfinx_multimesh import plot
from dolfinx_multimesh.adaptive.forest.export import serial_mesh

pytestmark = pytest.mark.filterwarnings("error", "ignore:not converged")
SELF = MPI.COMM_SELF


@pytest.fixture(autouse=True)
def _no_screen():
    pyplot.switch_backend("agg")


@pytest.fixture(scope="module")
def flat():
    problem = dmm.FractionalProblem(dmm.cases.lshape(2), 0.5, lambda x: 2 + x[0], degree=3)
    return problem.solve(1e-5, theta=0.5, max_iterations=6)


@pytest.fixture(scope="module")
def solid():
    box = meshes.create_box(SELF, [[0, 0, 0], [1, 2, 3]], [2, 2, 2])
    problem = dmm.FractionalProblem(box, 0.5, lambda x: 1 + x[0] + x[1] * x[2], degree=2)
    return problem.solve(1e-3, theta=0.5, max_iterations=3)


def render(figure, kind="png"):
    figure.savefig(io.BytesIO(), format=kind, dpi=40)


def pixels(ax):
    """Return the centres and the values of some of the image's pixels."""
    values = np.ma.filled(ax.images[-1].get_array(), np.nan)
    left, right, bottom, top = ax.images[-1].get_extent()
    up, column = np.random.default_rng(0).integers(len(values), size=(2, 3000))
    x = left + (column + 0.5) / len(values) * (right - left)
    y = bottom + (up + 0.5) / len(values) * (top - bottom)
    return np.column_stack([x, y]), values[up, column]


def lines(ax):
    points = np.vstack([path.vertices for path in ax.collections[-1].get_paths()])
    return points.reshape(-1, 3, 2)[:, :2]


def length(ax):
    return np.linalg.norm(np.diff(lines(ax), axis=1), axis=2).sum()


def curves(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def function(mesh, element, values):
    u = fem.Function(fem.functionspace(mesh, element))
    u.interpolate(values)
    return u


def frame():
    """Return the unit square less its middle ninth."""
    square = meshes.create_unit_square(SELF, 3, 3)
    points, cells = square.geometry.x[:, :2], square.geometry.dofmaps[0]
    kept = np.abs(points[cells].mean(axis=1) - 0.5).max(axis=1) > 1 / 6
    return serial_mesh(points, cells[kept])


def test_pixels_hold_the_solution_at_full_degree(flat):
    points, values = pixels(plot.solution(flat))
    np.testing.assert_allclose(values, flat.evaluate(points), atol=1e-10)
    assert 0.2 < np.isnan(values).mean() < 0.3


def test_zooming_samples_anew(flat):
    ax = plot.solution(flat)
    ax.set(xlim=(1e-3, -1e-3), ylim=(0.999, 1.001))
    render(ax.figure)
    assert ax.images[-1].get_extent() == pytest.approx((-1e-3, 1e-3, 0.999, 1))
    points, values = pixels(ax)
    np.testing.assert_allclose(values, flat.evaluate(points), atol=1e-10)
    ax.set(xlim=(5, 6), ylim=(0, 1))
    render(ax.figure)


@pytest.mark.parametrize("axis", "xyz")
@pytest.mark.parametrize("position", [0, 0.3, 0.5, 1, None])
def test_slices_are_exact(solid, axis, position):
    normal = "xyz".index(axis)
    ax = plot.solution(solid, axis=axis, position=position)
    points, values = pixels(ax)
    points = np.insert(points, normal, (normal + 1) / 2 if position is None else position, axis=1)
    assert np.isfinite(values).all()
    np.testing.assert_allclose(values, solid.evaluate(points), atol=1e-9)
    assert ax.get_xlabel() + ax.get_ylabel() == "xyz".replace(axis, "")
    assert length(ax) == pytest.approx(2 * (6 - (normal + 1)))


@pytest.mark.parametrize("position", [0, 0.5, 0.1 * 3 + 0.2, 1, 0.3])
def test_slice_of_a_mesh_draws_each_line_once(position):
    u = function(meshes.create_unit_cube(SELF, 2, 2, 2), ("P", 1), lambda x: x[0])
    # Between the layers, each small cube adds a line parallel to x and one parallel to y.
    expected = 6 + 2 * 2**0.5 + (4 if position == 0.3 else 0)
    assert length(plot.mesh(u, position=position)) == pytest.approx(expected)


@pytest.mark.parametrize("term", [None, 0, 4, -1])
def test_mesh_draws_the_edges_of_the_dolfinx_mesh(flat, term):
    mesh = flat.u.function_space.mesh if term is None else flat.terms[term].mesh()
    mesh.topology.create_connectivity(1, 2)
    edges = np.arange(mesh.topology.index_map(1).size_local, dtype=np.int32)
    expected = meshes.compute_midpoints(mesh, 1, edges)[:, :2]
    drawn = lines(plot.mesh(flat, term=term)).mean(axis=1)
    assert sorted(drawn.round(12).tolist()) == sorted(expected.round(12).tolist())


def test_terms_sum_to_the_solution(flat):
    parts = [t.a * pixels(plot.solution(flat, term=k))[1] for k, t in enumerate(flat.terms)]
    np.testing.assert_allclose(sum(parts), pixels(plot.solution(flat))[1], atol=1e-9)


@pytest.mark.parametrize("element", [("P", 3), ("P", 4), ("DG", 3)])
def test_function_on_a_domain_with_a_hole(element):
    ax = plot.solution(function(frame(), element, lambda x: x[0] ** 3 - x[0] * x[1]))
    points, values = pixels(ax)
    x, y = points.T
    expected = np.where(np.abs(points - 0.5).max(axis=1) > 1 / 6, x**3 - x * y, np.nan)
    np.testing.assert_allclose(values, expected, atol=1e-12)
    assert length(ax) == pytest.approx(4 + 4 / 3)


def test_piecewise_constants():
    ax = plot.solution(function(frame(), ("DG", 0), lambda x: 1.0 + (x[0] > 2 / 3)))
    assert ax.images[-1].get_clim() == pytest.approx((1, 2))


def test_plane_between_two_bodies():
    corners = np.vstack([np.zeros(3), np.eye(3)])
    apart = serial_mesh(np.vstack([corners, corners + 3]), np.arange(8).reshape(2, 4))
    for draw in plot.solution, plot.mesh:
        ax = draw(function(apart, ("P", 1), lambda x: x[0]))
        render(ax.figure)
        assert "misses" in ax.texts[0].get_text()


@pytest.mark.parametrize("corner", [(1e-5, 1e-5), (1e5, 1e5), (1, 1e-4)])
def test_any_units(corner):
    mesh = meshes.create_rectangle(SELF, [[0, 0], corner], [3, 3])
    ax = plot.solution(function(mesh, ("P", 1), lambda x: 1e-12 * x[1] / corner[1]))
    render(ax.figure)
    points, values = pixels(ax)
    np.testing.assert_allclose(values, 1e-12 * points[:, 1] / corner[1], rtol=1e-9)
    assert ax.images[-1].get_clim() == pytest.approx((0, 1e-12), abs=1e-20)
    assert ax.get_position().height > 0.5


def test_estimates_and_guide(flat):
    drawn = curves(plot.estimates(flat, rate=1.5))
    assert drawn["error estimate"].tolist() == [[r.dofs, r.error_estimate] for r in flat.history]
    assert "union estimate" not in drawn
    assert drawn["tolerance"][0, 1] == 1e-5
    run, rise = np.diff(np.log(drawn["slope -1.50"]), axis=0)[0]
    assert rise / run == pytest.approx(-1.5)


def test_guide_is_fitted(flat):
    history = [dataclasses.replace(r, error_estimate=r.dofs**-0.75) for r in flat.history]
    assert "slope -0.75" in curves(plot.estimates(dataclasses.replace(flat, history=history)))
    crowded = [dataclasses.replace(r, dofs=1000 + k) for k, r in enumerate(history)]
    labels = curves(plot.estimates(dataclasses.replace(flat, history=crowded)))
    assert not any(label.startswith("slope") for label in labels)


def test_comparison_and_cost(flat, solid):
    runs = {"flat": flat, "solid": solid}
    assert {"flat", "solid"} < set(curves(plot.estimates(runs)))
    drawn = curves(plot.cost(runs))
    assert set(drawn) == set(runs)
    assert drawn["flat"][-1, 0] == sum(record.solved_dofs for record in flat.history)


def test_effectivity(flat):
    errors = [record.error_estimate / 1.25 for record in flat.history]
    errors[:2] = np.nan, 0
    ratios = curves(plot.effectivity(flat, errors))["error estimate"][:, 1]
    assert ratios == pytest.approx([1.25] * (len(errors) - 2))


def test_terms(flat):
    heights = [bar.get_height() for bar in plot.refinements(flat).patches]
    assert heights == [term.refinements for term in flat.terms]
    first = dataclasses.replace(flat.history[0], term_estimates=np.ones(2))
    ax = plot.term_estimates(dataclasses.replace(flat, history=(first, *flat.history[1:])))
    assert len(ax.lines) == len(flat.history)
    assert (ax.lines[0].get_linestyle(), ax.lines[-1].get_linestyle()) == ("--", "-")
    assert ax.lines[-1].get_ydata() == pytest.approx([abs(t.a) * t.estimate for t in flat.terms])


AWKWARD = {
    "no unknowns": (1, 0.5, 1.0, {"max_iterations": 1}),
    "one iteration": (4, 0.5, 1.0, {"max_iterations": 1}),
    "f = 0": (4, 0.5, 0.0, {}),
    "s = 1": (1, 1.0, 1.0, {"rtol": 0.05}),
    "unchecked": (4, 0.5, 1.0, {"check_every": 3, "max_iterations": 5}),
    "408 terms": (4, 0.1, 1.0, {"max_iterations": 3, **dmm.cases.paper_settings(0.1)}),
}


def awkward(name):
    n, s, f, options = AWKWARD[name]
    return dmm.FractionalProblem(meshes.create_unit_square(SELF, n, n), s, f).solve(**options)


@pytest.mark.parametrize("name", AWKWARD)
def test_overview_of_awkward_results(name):
    result = awkward(name)
    figure = result.plot()
    render(figure)
    assert len(figure.axes) == 6
    assert ("not converged" in figure.get_suptitle()) != result.converged
    render(plot.effectivity(result, np.ones(len(result.history))).figure)


@pytest.mark.parametrize("dim", [2, 3])
def test_overview_shows_the_layers(dim):
    mesh = (
        meshes.create_unit_square(SELF, 2, 2)
        if dim == 2
        else meshes.create_unit_cube(SELF, 1, 1, 1)
    )
    problem = dmm.FractionalProblem(mesh, 0.2, 1.0, degree=3, dirichlet=lambda x: x[0] == 0)
    result = problem.solve(1e-4, layers=True, max_iterations=1)
    figure = result.plot()
    render(figure)
    assert figure.axes[0].images[0].get_clim()[0] == 0
    distances, values = curves(figure.axes[4])["u"].T
    inner = (distances > 100 * distances[0]) & (distances < 0.01)
    assert np.polyfit(*np.log([distances[inner], values[inner]]), 1)[0] == pytest.approx(0.4, 0.05)
    if dim == 3:
        assert plot.solution(result, axis="x", position=0).images[0].get_clim() == (-1, 1)


def test_vector_formats(flat):
    render(plot.solution(flat).figure, "pdf")
    render(plot.mesh(flat).figure, "svg")


def test_builds_no_function_and_leaks_no_figure():
    result, before = awkward("one iteration"), pyplot.get_fignums()
    vars(result).pop("u", None)
    result.plot(), plot.overview(result), plot.mesh(result, term=0)
    assert "u" not in vars(result)
    assert pyplot.get_fignums() == before


def test_draws_on_the_given_axes(flat):
    figure = Figure()
    for name in set(plot.__all__) - {"overview", "effectivity"}:
        ax = figure.add_subplot()
        assert getattr(plot, name)(flat, ax=ax) is ax
        assert ax.has_data()
    assert len(figure.axes) == 6


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda r, _: plot.solution(r, term=99), ValueError, "term must be from 0"),
        (lambda r, _: plot.mesh(r, term=1.0), TypeError, "index"),
        (lambda r, _: plot.mesh(r.u, term=0), ValueError, "no terms"),
        (lambda r, _: plot.mesh(r, position=0.5), ValueError, "2D"),
        (lambda _, r: plot.mesh(r, position=3.1), ValueError, "from 0 to 3 in z"),
        (lambda _, r: plot.mesh(r, position=np.nan), ValueError, "position"),
        (lambda _, r: plot.mesh(r, position="top"), TypeError, "position"),
        (lambda _, r: plot.mesh(r, axis=2), ValueError, "axis"),
        (lambda r, _: plot.mesh(r, ax=Figure()), TypeError, "Axes"),
        (lambda r, _: plot.solution(None), TypeError, "Result or a Function"),
        (lambda r, _: plot.overview(r.u), TypeError, "Result"),
        (lambda r, _: plot.cost([r]), TypeError, "dictionary"),
        (lambda r, _: plot.cost({}), ValueError, "empty"),
        (lambda r, _: plot.estimates(r, rate=-1), ValueError, "rate"),
        (lambda r, _: plot.effectivity(r, [1]), ValueError, "6 numbers"),
        (lambda r, _: plot.effectivity(r, [-1] * 6), ValueError, "negative"),
        (lambda r, _: plot.effectivity(r, "exact"), TypeError, "errors"),
    ],
)
def test_bad_input(flat, solid, call, error, words):
    with pytest.raises(error, match=words):
        call(flat, solid)


def test_functions_that_cannot_be_drawn():
    with pytest.raises(ValueError, match="scalar"):
        plot.solution(fem.Function(fem.functionspace(frame(), ("P", 1, (2,)))))
    with pytest.raises(ValueError, match="hexahedron, not interval"):
        plot.solution(
            fem.Function(fem.functionspace(meshes.create_unit_interval(SELF, 2), ("P", 1)))
        )


def test_summaries(flat):
    assert repr(flat).startswith("Result(converged=False, error_estimate=")
    assert f"dofs={flat.history[-1].dofs}" in repr(flat)
    assert "max_iterations=6" in flat._repr_html_()


SOLVE = """
import sys
import dolfinx_multimesh as dmm
result = dmm.cases.case_iii(0.5).solve(0.1, progress=False)
"""


def test_script_needs_no_pyplot_and_windows_get_the_figures(tmp_path):
    (tmp_path / "window.py").write_text(
        "from matplotlib.backends.backend_agg import FigureCanvasAgg as FigureCanvas\n"
    )
    script = f"""{SOLVE}
dmm.plot.mesh(result).figure.savefig("mesh.png")
assert "matplotlib.pyplot" not in sys.modules
from matplotlib import pyplot
dmm.plot.overview(result)
assert pyplot.get_fignums() == []
result.plot(), dmm.plot.mesh(result)
assert pyplot.get_fignums() == [1, 2] and pyplot.get_backend() == "module://window"
"""
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    env = os.environ | {"MPLBACKEND": "module://window", "PYTHONPATH": path}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=env, check=True, timeout=600)


def test_notebook_shows_each_figure_once(tmp_path):
    expected = {
        SOLVE + "result.plot()": 1,
        "dmm.plot.mesh(result)": 1,
        "ax = dmm.plot.solution(result)": 1,
        "result.plot()": 1,
        "dmm.plot.overview(result).savefig('overview.png')": 0,
        "result": 0,
    }
    cells = run_notebook(list(expected), tmp_path)
    assert list(map(images, cells)) == list(expected.values())
    assert "<table>" in cells[-1].outputs[0].data["text/html"]
