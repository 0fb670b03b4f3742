import warnings

import dolfinx
import numpy as np
import pytest
from mpi4py import MPI
from scipy.spatial.transform import Rotation

import dolfinx_multimesh as dmm
from benchmarks import meshes
from benchmarks.exact import (
    BallSolution,
    HarmonicsSolution,
    HemisphereSolution,
    RingSolution,
    l2_error,
)
from dolfinx_multimesh.adaptive.loop.faceting import relative_error
from dolfinx_multimesh.cli import main
from dolfinx_multimesh.common.round import ball, disc, from_nodes

COMM = MPI.COMM_WORLD


def likely(mesh, s=0.5, **data):
    return relative_error(dmm.FractionalProblem(mesh, s, 1.0, **data).internals)


def fan(corners):
    corners = np.array(corners, float)
    nodes = np.stack([0 * corners + corners.mean(axis=0), corners, np.roll(corners, 1, 0)], axis=1)
    return from_nodes(COMM, "triangle", 1, nodes)


def arc(start, stop, count):
    angles = np.linspace(start, stop, count)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def moved(mesh, move):
    mesh.geometry.x[:] = move(mesh.geometry.x)
    return mesh


def said(run):
    with warnings.catch_warnings(record=True, action="always") as caught:
        run()
    return [warning for warning in caught if "curve" in str(warning.message)]


def compared(mesh, exact, f=1.0, outside=0.0, **data):
    """Return the likely error over the true one, whose square beyond the mesh is `outside`."""
    problem = dmm.FractionalProblem(mesh, exact.s, f, degree="auto", **data)
    relative = relative_error(problem.internals)
    with warnings.catch_warnings(action="ignore"):
        result = problem.solve(rtol=relative / 10)
    return relative * exact.norm / np.sqrt(l2_error(result.u, exact, scatter=0.03) ** 2 + outside)


@pytest.mark.parametrize("s", [0.05, 0.25, 0.5, 1.0])
@pytest.mark.parametrize(("n", "reaction"), [(2, 0.0), (8, 0.0), (4, 300.0)])
def test_the_size_on_polygons(s, n, reaction):
    exact, half = BallSolution(s, 2, reaction), np.pi / (6 * n)
    angle, share = np.random.default_rng(0).random((2, 20_000))
    chord = np.cos(half) / np.cos(half * angle)
    r = chord + share * (1 - chord)
    slivers = 2 * np.pi * np.mean(exact(np.array([r, 0 * r])) ** 2 * r * (1 - chord))
    ratio = compared(disc(COMM, n, 1), exact, outside=slivers, reaction=reaction)
    assert 1 / 1.5 < ratio < 1.5


@pytest.mark.parametrize("s", [0.3, 0.7])
def test_the_size_with_holes_zero_flux_and_in_3d(s):
    ring, harmonics = meshes.ring(0.5, 24, 1), HarmonicsSolution(s, 1.0)
    hole = dolfinx.mesh.locate_entities_boundary(ring, 1, lambda x: np.hypot(x[0], x[1]) < 0.6)
    ratios = [
        compared(meshes.ring(0.1, 24, 1), RingSolution(s, 0.1)),
        compared(ring, RingSolution(s, free=True), dirichlet=hole),
        compared(ball(COMM, 3, 1), BallSolution(s, 3)),
        compared(meshes.hemisphere(5, 1), HemisphereSolution(s)),
        compared(meshes.sphere(4, 1), harmonics, harmonics.f, reaction=1.0),
    ]
    assert 1 / 3 < min(ratios) and max(ratios) < 3


@pytest.mark.parametrize(
    "make",
    [
        lambda: meshes.box(2, 4, "unstructured"),
        lambda: moved(
            meshes.box(3, 4), lambda x: Rotation.from_rotvec([1, 2, 3]).apply(x).round(6)
        ),
        lambda: meshes.moved_box("quadrilateral", 1, 4),
        lambda: meshes.moved_box("hexahedron", 1, 2),
        lambda: meshes.sheet("folded", order=1),
        dmm.cases.lshape,
        lambda: disc(COMM, 1, 1),
        lambda: fan([[0, 0], [2, 0], [2, 1], [1, 1.1], [0, 1]]),
        lambda: moved(meshes.box(3, 4), lambda x: x + np.outer(abs(x[:, 0] - 0.5), [0, 0, 0.1])),
        lambda: fan([[0, 0], [3, 0], [3, 1], [2, 1], [1, 1.2], [0, 1.2]]),
        lambda: disc(COMM, 2, 2),
        lambda: ball(COMM, 2, 2),
        lambda: meshes.hemisphere(order=2),
    ],
)
def test_corners_kinks_and_curved_cells_are_no_facets_of_a_curve(make):
    assert likely(make()) == 0


def test_refining_or_scaling_a_polygon_does_not_hide_it():
    mesh = disc(COMM, 4, 1)
    mesh.topology.create_entities(1)
    coarse = likely(mesh)
    assert likely(dolfinx.mesh.refine(mesh)[0]) == pytest.approx(coarse, rel=0.05)
    assert likely(moved(mesh, lambda x: 1e-6 * x), diffusion=7.0) == pytest.approx(coarse, rel=0.05)


@pytest.mark.parametrize(
    ("cell", "twin"), [("quadrilateral", "triangle"), ("hexahedron", "tetrahedron")]
)
def test_linear_quadrilaterals_and_hexahedra_count_as_simplices_do(cell, twin):
    def bent(name):
        create = [dolfinx.mesh.create_unit_square, dolfinx.mesh.create_unit_cube]
        dim = meshes.CELLS[name]
        mesh = create[dim - 2](COMM, *[6, 2, 2][:dim], dolfinx.mesh.CellType[name])
        angle, r, z = (mesh.geometry.x + np.array([0, 1, 0])).T
        return moved(mesh, lambda _: np.column_stack([r * np.cos(angle), r * np.sin(angle), z]))

    assert likely(bent(cell)) == pytest.approx(likely(bent(twin)), rel=0.2)
    assert likely(bent(cell)) > 1e-3


def test_the_flat_sides_between_fillets_are_not_taken_for_chords():
    centres = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])
    corners = [centres[k] + 0.1 * arc(k * np.pi / 2, (k + 1) * np.pi / 2, 5) for k in range(4)]
    # The fillets' chords miss their arcs by at most 2e-3, and the long sides would by 3e-2.
    assert 0 < likely(fan(np.vstack(corners))) < 4e-3


@pytest.mark.parametrize("tolerance", [{"rtol": 3e-3}, {"tol": 2e-3}])
def test_a_solve_warns_once_if_the_tolerance_is_smaller(tolerance):
    problem = dmm.FractionalProblem(disc(COMM, 4, 1), 0.5, 1.0, degree=2)
    for run in lambda: problem.solve(**tolerance), lambda: list(problem.iterate(**tolerance)):
        (warning,) = said(run)
        assert "roughly 1e-02" in str(warning.message)
        assert "Mesh.ElementOrder" in str(warning.message)
        assert not issubclass(warning.category, dmm.ConvergenceWarning)
        assert warning.filename == __file__
    assert not said(lambda: problem.solve(**{key: 20 * x for key, x in tolerance.items()}))


def test_the_command_warns_once_and_converges(tmp_path, capsys):
    with dolfinx.io.XDMFFile(COMM, tmp_path / "polygon.xdmf", "w") as file:
        file.write_mesh(disc(COMM, 4, 1))
    words = [str(tmp_path / "polygon.xdmf"), "--s", "0.5", "--degree", "auto"]
    assert main(["solve", *words, "--output", str(tmp_path / "out")]) == 0
    assert capsys.readouterr().err.count("Mesh.ElementOrder") == 1
