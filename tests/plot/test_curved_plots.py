"""Pictures of curved cells, surfaces and boxes, against the shapes and functions they stand for."""

import io
from functools import cache
from pathlib import Path

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI

import dolfinx_multimesh as dmm
from dolfinx_multimesh import plot

pytestmark = pytest.mark.filterwarnings("error", "ignore:not converged")
SELF = MPI.COMM_SELF


@cache
def shape(name):
    path = Path(__file__).parents[1] / "files" / "meshes" / f"{name}.msh.gz"
    return dmm.read_mesh(path, comm=SELF).mesh


def linear(mesh, slope):
    """Return slope · x, which a space of the geometry's degree holds exactly."""
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", mesh.geometry.cmaps[0].degree)))
    u.interpolate(lambda x: np.asarray(slope) @ x)
    return u


def render(ax):
    ax.figure.savefig(io.BytesIO(), format="png", dpi=40)


def picture(ax):
    """Return the two coordinates and the value of every pixel, and the larger side of one."""
    values = np.ma.filled(ax.images[-1].get_array(), np.nan)
    left, right, bottom, top = ax.images[-1].get_extent()
    t = (np.arange(len(values)) + 0.5) / len(values)
    x, y = np.meshgrid(left + t * (right - left), bottom + t * (top - bottom))
    return x, y, values, max(right - left, top - bottom) / len(values)


def lines(ax):
    points = np.vstack([path.vertices for path in ax.collections[-1].get_paths()])
    return points.reshape(-1, 3, 2)[:, :2]


def length(ax):
    return np.linalg.norm(np.diff(lines(ax), axis=1), axis=2).sum()


def assert_disc(ax, radius):
    x, y, values, pixel = picture(ax)
    assert np.isfinite(values[np.hypot(x, y) < radius - pixel / 3]).all()
    assert np.isnan(values[np.hypot(x, y) > radius + pixel / 3]).all()


@pytest.mark.parametrize(
    ("name", "position"),
    [("disc_order_6", None), ("disc_quads_order_2", None), ("ball_order_4", 0.6)],
)
def test_values_and_outline_of_round_domains(name, position):
    ax = plot.solution(linear(shape(name), [0.6, 0.8, 1]), position=position)
    x, y, values, pixel = picture(ax)
    radius = 0.8 if position else 1
    assert_disc(ax, radius)
    assert np.nanmax(np.abs(values - 0.6 * x - 0.8 * y - (position or 0))) < pixel / 3
    assert np.abs(np.linalg.norm(lines(ax).mean(axis=1), axis=1) - radius).max() < pixel / 2
    assert length(ax) == pytest.approx(2 * np.pi * radius, rel=2e-3)


def test_default_slice_and_one_that_meets_no_vertex():
    u = linear(shape("ball_order_4"), [1, 0, 0])
    assert plot.mesh(u, axis="y").get_title() == "Mesh at y = 0, 78 cells"
    ax = plot.solution(u, axis="y", position=0.99)
    # The plane grazes the ball, so the distance is measured in space.
    distances = np.hypot(np.linalg.norm(lines(ax), axis=2), 0.99) - 1
    assert np.abs(distances).max() < picture(ax)[3] / 2
    start, stop = (lines(ax) @ [1, 1j]).T
    assert np.abs(np.angle(stop / start)).sum() == pytest.approx(2 * np.pi, rel=1e-3)
    assert not ax.texts


@pytest.mark.parametrize("kind", ["quadrilateral", "hexahedron"])
def test_boxes_show_no_diagonals(kind):
    cell = getattr(meshes.CellType, kind)
    if kind == "hexahedron":
        mesh = meshes.create_unit_cube(SELF, 2, 2, 2, cell)
    else:
        mesh = meshes.create_unit_square(SELF, 2, 2, cell)
    for position in [None, 0, 0.3] if kind == "hexahedron" else [None]:
        ax = plot.mesh(linear(mesh, [1, 0, 0]), position=position)
        assert length(ax) == pytest.approx(6)
    assert ax.get_title().endswith(f", {2**mesh.topology.dim} cells")
    mesh.geometry.x[(mesh.geometry.x[:, :2] == 0.5).all(axis=1), :2] = 0.7, 0.6
    x, y, values, pixel = picture(plot.solution(linear(mesh, [0.6, 0.8, 0])))
    inside = (np.abs(x - 0.5) < 0.5) & (np.abs(y - 0.5) < 0.5)
    assert np.abs(values - 0.6 * x - 0.8 * y)[inside].max() < pixel / 3


def test_cell_that_is_bent_only_inside():
    element = basix.ufl.element("P", "triangle", 3, basix.LagrangeVariant.equispaced, shape=(2,))
    nodes = element.basix_element.points.copy()
    nodes[-1] += 0.04
    mesh = meshes.create_mesh(SELF, np.arange(10)[None], element, nodes)
    x, _, values, pixel = picture(plot.solution(linear(mesh, [1, 0, 0])))
    assert np.nanmax(np.abs(values - x)) < pixel / 2


@pytest.mark.parametrize("side", ["x", "-y", "z"])
def test_sphere_shows_its_near_half(side):
    views = [plot.solution(linear(shape("sphere_order_4"), e), axis=side) for e in np.eye(3)]
    assert_disc(views[0], 1)
    x, y, _, pixel = picture(views[0])
    inner = np.hypot(x, y) < 0.9
    seen = np.column_stack([picture(ax)[2][inner] for ax in views])
    near = np.column_stack([x[inner], y[inner], np.sqrt(1 - (x**2 + y**2)[inner])])
    turn = np.linalg.lstsq(near, seen)[0]
    assert np.abs(near @ turn - seen).max() < pixel
    assert turn @ turn.T == pytest.approx(np.eye(3), abs=2e-3)
    assert np.linalg.det(turn) > 0, "a mirror image, or the far half"
    assert turn[2, "xyz".index(side[-1])] * (-1 if "-" in side else 1) > 0.7
    shade = views[0].images[-2].get_array()[inner][:, 3]
    assert np.corrcoef(shade, near[:, 2])[0, 1] < -0.999


def test_cube_hides_its_far_edges():
    cube = meshes.create_unit_cube(SELF, 1, 1, 1, meshes.CellType.hexahedron)
    skin = meshes.create_submesh(cube, 2, meshes.locate_entities(cube, 2, lambda x: x[0] < 2))[0]
    ax = plot.mesh(linear(skin, [1, 0, 0]))
    # Three of the four edges in each direction show, each shortened by its angle to the eye.
    eye = np.r_[np.cos(np.radians(48)) * np.array([0.5, 0.75**0.5]), np.sin(np.radians(48))]
    assert length(ax) == pytest.approx(3 * np.sqrt(1 - eye**2).sum(), rel=0.01)


@pytest.fixture(scope="module")
def layered():
    problem = dmm.FractionalProblem(shape("disc_order_6"), 0.2, 1.0, degree=3)
    return problem.solve(1e-5, layers=True, max_iterations=1)


@pytest.mark.parametrize("width", [1, 1e-3, 1e-6])
def test_zoom_into_curved_layers(layered, width):
    axes = plot.solution(layered), plot.mesh(layered)
    for ax in axes:
        ax.set(xlim=(0.6 - width, 0.6 + width), ylim=(0.8 - width, 0.8 + width))
        render(ax)
    x, y, values, pixel = picture(axes[0])
    # u falls outwards, so it lies between its values a little further out and further in.
    points = np.column_stack([x.ravel(), y.ravel()])
    outer, inner = (layered.evaluate(points * (1 + k * pixel / 3)) for k in (1, -1))
    values, ring = values.ravel(), np.isfinite(outer) & (np.hypot(*points.T) > 0.8)
    assert ring.sum() > 5000
    assert ((outer <= values) & (values <= inner))[ring].all()
    assert np.isnan(values[np.isnan(inner)]).all()
    for ax in axes:
        radius = np.linalg.norm(lines(ax).mean(axis=1), axis=1).max()
        assert radius == pytest.approx(1, abs=pixel / 2 + 1e-7)


def test_panel_across_curved_layers(layered):
    figure = layered.plot()
    assert figure.axes[0].images[0].get_clim()[0] == 0
    distances, values = figure.axes[4].lines[0].get_xydata().T
    inner = (distances > 100 * distances[0]) & (distances < 0.01)
    assert np.polyfit(*np.log([distances[inner], values[inner]]), 1)[0] == pytest.approx(0.4, 0.05)


def test_result_on_a_sphere():
    # z is an eigenfunction, with the eigenvalue 2.
    sphere = shape("sphere_order_4")
    problem = dmm.FractionalProblem(sphere, 0.5, lambda x: x[2], reaction=2.0, degree=3)
    figure = problem.solve(rtol=1e-3).plot()
    z = picture(plot.solution(linear(sphere, [0, 0, 1])))[2]
    assert np.nanmax(np.abs(picture(figure.axes[0])[2] - z / 2)) < 5e-3
    render(figure.axes[0])


def test_view_beside_the_domain():
    for name in "disc_order_6", "sphere_order_4", "ball_order_4":
        for draw in plot.solution, plot.mesh:
            ax = draw(linear(shape(name), [1, 0, 0]))
            ax.set(xlim=(0.95, 0.96), ylim=(0.95, 0.96))
            render(ax)
            assert not ax.collections[-1].get_paths()


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("sphere_order_4", {"position": 0.0}, "is a surface"),
        ("ball_order_4", {"axis": "-x"}, "axis"),
        ("ball_order_4", {"position": 1.1}, "position must be from"),
    ],
)
def test_bad_views(name, options, words):
    with pytest.raises(ValueError, match=words):
        plot.mesh(linear(shape(name), [1, 0, 0]), **options)
