"""Results in the user's script: as callables, as sources, and read back from a folder."""

import gc
import json
import shutil
import weakref
from functools import cache
from pathlib import Path

import basix.ufl
import meshio
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI
from processes import run_python

import dolfinx_multimesh as dmm
from benchmarks.exact import BoxSolution, Gaussian, One, l2_error
from benchmarks.meshes import box
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.export import serial_mesh
from dolfinx_multimesh.adaptive.forest.forest import heights

RELEASED = Path(__file__).with_name("released") / "1a22a2f" / "output"
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def turned(mesh):
    """Move a mesh so that no facet's points lie on it exactly."""
    dim = mesh.geometry.dim
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    mesh.geometry.x[:, :dim] = mesh.geometry.x[:, :dim] @ rotation + 0.3
    return mesh


def first(mesh, s, degree, tol, **options):
    return next(dmm.FractionalProblem(mesh, s, 1.0, degree=degree).iterate(tol, **options))


def walled(dim, n, kind="structured"):
    """Return a turned box and its wall. In 3D that is one face, as corners take many cells."""
    mesh = box(dim, n, kind)
    wall = dmesh.locate_entities_boundary(mesh, dim - 1, lambda x: (x[0] == 0) | (dim == 2))
    return turned(mesh), wall


@cache
def thin(dim):
    """One term, with a layer of width 1e-11, on the thinnest cells that there are."""
    mesh, wall = walled(dim, 1)
    problem = dmm.FractionalProblem(mesh, 0.02, 1.0, degree=4, dirichlet=wall)
    scheme = dmm.RationalScheme(0.02, [1], [1e-22], [1])
    with pytest.warns(dmm.ConvergenceWarning):
        result = problem.solve(1e-8, scheme=scheme, max_dofs=40_000, max_iterations=1)
    assert heights(cells(result.u)).min() < 1e-12
    return result


@cache
def plain():
    return dmm.FractionalProblem(box(2, 4), 0.5, 1.0, degree=2).solve(1e-3)


def cells(u):
    mesh = u.function_space.mesh
    return mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.topology.dim]


def interpolated(result, mesh, degree):
    v = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), dtype=mesh.geometry.x.dtype)
    v.interpolate(result)
    return v


def on_boundary(space):
    dim = space.mesh.topology.dim
    space.mesh.topology.create_connectivity(dim - 1, dim)
    facets = dmesh.exterior_facet_indices(space.mesh.topology)
    return fem.locate_dofs_topological(space, dim - 1, facets)


def disc(sides):
    ring = np.exp(2j * np.pi * np.arange(sides) / sides)
    k = np.arange(sides)
    points = np.r_[np.column_stack([ring.real, ring.imag]), [[0, 0]]]
    return serial_mesh(points, np.column_stack([k, (k + 1) % sides, np.full(sides, sides)]))


def exact(s):
    return BoxSolution(s, [(1.0, (One(), One()))], (0, 0), (1, 1))


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (2, 8), (3, 2), (3, 5)])
def test_a_result_interpolates_to_itself(dim, degree):
    problem = dmm.FractionalProblem(box(dim, 2), 0.8, 1.0, degree=degree)
    result = next(x for x in problem.iterate(1e-6, layers=False) if len(x.history) == 2)
    v = interpolated(result, result.u.function_space.mesh, degree)
    assert np.abs(v.x.array - result.u.x.array).max() < 1e-13


@pytest.mark.parametrize("dim", [2, 3])
def test_thin_layers_are_found_and_the_wall_is_exactly_zero(dim):
    result = thin(dim)
    u, x = result.u, cells(result.u)
    centre = reference.nodal(4, np.full((1, dim), 1 / (dim + 1)))[0]
    nodal = u.x.array[u.function_space.dofmap.list]
    # Round-off moves a point by this share of its cell.
    shifts = 1e-14 / heights(x).min(axis=1)
    errors = np.abs(result(x.mean(axis=1).T) - nodal @ centre)
    assert np.all(errors <= 1e-13 + shifts * np.ptp(nodal, axis=1))

    mesh, facets = walled(dim, 3, "unstructured")
    v = interpolated(result, mesh, 3)
    wall = fem.locate_dofs_topological(v.function_space, dim - 1, facets)
    assert not v.x.array[wall].any()
    assert np.delete(v.x.array, wall) == pytest.approx(1, abs=1e-3)


def test_a_zero_flux_boundary_has_its_values_in_either_precision():
    # u is the source, as it is an eigenfunction with the eigenvalue one.
    mesh = dmesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [np.pi / 2, 0.1]], [8, 1])
    problem = dmm.FractionalProblem(
        mesh, 0.5, lambda x: np.sin(x[0]), degree=3, dirichlet=lambda x: x[0] == 0
    )
    result = problem.solve(1e-6)
    for dtype in np.float64, np.float32:
        other = dmesh.create_rectangle(
            MPI.COMM_SELF, [[0, 0], [np.pi / 2, 0.1]], [7, 3], dmesh.CellType.quadrilateral, dtype
        )
        v = interpolated(result, other, 2)
        x = v.function_space.tabulate_dof_coordinates()
        assert v.x.array == pytest.approx(np.sin(x[:, 0]), abs=1e-5)


def test_points_outside_get_nan_and_a_warning():
    x = np.array([[0.5, 1.0001, np.nan, 0.5, np.inf], [0.5] * 5, [0, 0, 0, 0.1, 0]])
    with pytest.warns(RuntimeWarning, match="4 of 5 points lie outside"):
        values = plain()(x)
    assert values[0] == plain().evaluate([0.5, 0.5]) and np.isnan(values[1:]).all()


def test_another_mesh_of_a_curved_domain():
    problem = dmm.FractionalProblem(disc(12), 0.5, 2.0, reaction=4.0, dirichlet=[])
    result = problem.solve(1e-6)
    assert interpolated(result, disc(50), 2).x.array == pytest.approx(1, abs=1e-5)
    again = dmm.FractionalProblem(disc(17), 0.5, result, reaction=4.0, dirichlet=[]).solve(1e-6)
    assert again.u.x.array == pytest.approx(0.5, abs=1e-5)
    assert np.isnan(result.evaluate([np.cos(0.2), np.sin(0.2)]))
    with pytest.warns(RuntimeWarning, match="outside"):
        assert np.isnan(result([1.2, 0, 0]))


def test_shapes_of_points():
    grid = np.array(np.meshgrid([0.2, 0.4, 0.6], [0.3, 0.5]))
    assert plain()(grid).shape == (2, 3)
    assert plain()(grid)[1, 2] == plain()([0.6, 0.5, 0]) == plain().evaluate([0.6, 0.5])
    assert plain()(np.empty((3, 0))).shape == (0,)
    with pytest.raises(ValueError, match=r"shape \(3, n\)"):
        plain()(np.zeros((5, 2)))
    with pytest.raises(TypeError, match="real numbers"):
        plain()("middle")


@pytest.mark.parametrize(
    ("before", "after", "degree", "rtol", "same"),
    [
        (0.45, 0.4, "auto", 1e-5, True),
        (0.45, 0.4, 2, 3e-4, False),
        (0.1, 0.1, "auto", 2e-3, False),
        (0.1, 0.9, 3, 2e-4, True),
    ],
)
def test_powers_add_up(before, after, degree, rtol, same):
    mesh = box(2, 4)
    earlier = dmm.FractionalProblem(mesh, before, 1.0, degree="auto").solve(rtol=rtol / 10)
    mesh = mesh if same else box(2, 5, "unstructured")
    result = dmm.FractionalProblem(mesh, after, earlier, degree=degree).solve(rtol=rtol)
    error = l2_error(result.u, exact(before + after), scatter=0.03)
    assert result.converged and error <= result.error_estimate <= 3 * error


@pytest.mark.parametrize(("centre", "background"), [(0.3137, 0), (0.5, 0), (0.3137, 1)])
def test_a_narrow_peak_of_an_earlier_result_is_not_missed(centre, background):
    peak = Gaussian(centre, 0.004)

    def f(x):
        return background + np.exp(-0.5 * (np.hypot(*(x[:2] - centre)) / peak.width) ** 2)

    rtol = 1e-4 if background else 2e-2
    earlier = dmm.FractionalProblem(box(2, 4), 0.05, f, degree=4).solve(rtol=min(5 * rtol, 2e-3))
    result = dmm.FractionalProblem(box(2, 1), 0.6, earlier, degree=4).solve(rtol=rtol)
    parts = [(1.0, (peak, peak)), (background, (One(), One()))]
    error = l2_error(result.u, BoxSolution(0.65, parts, (0, 0), (1, 1)), scatter=0.05)
    assert result.converged and error <= result.tolerance


def test_a_chain_neither_grows_nor_holds_its_links():
    mesh, result, links, sizes = box(2, 4), 1.0, [], []
    for _ in range(6):
        result = dmm.FractionalProblem(mesh, 0.15, result, degree="auto").solve(rtol=1e-3)
        links.append(weakref.ref(result.internals.u.forest))
        sizes.append(len(result.internals.u.forest))
    gc.collect()
    assert [link() is None for link in links] == [True] * 5 + [False]
    assert sizes[-1] < sizes[0]
    assert l2_error(result.u, exact(0.9), scatter=0.03) <= 2 * result.tolerance


def test_sources_that_do_not_fit_are_refused():
    with pytest.raises(ValueError, match="f=result"):
        dmm.FractionalProblem(box(2, 4), 0.5, plain().u)
    with pytest.raises(ValueError, match="result on another domain"):
        dmm.FractionalProblem(box(2, 4, side=1.5), 0.5, plain())
    with pytest.raises(ValueError, match="result in 2D"):
        dmm.FractionalProblem(box(3, 1), 0.5, plain())


def condition(space, where, value=0.0):
    dofs = fem.locate_dofs_geometrical(space, where)
    if isinstance(value, fem.Function):
        return fem.dirichletbc(value, dofs)
    return fem.dirichletbc(value, dofs, space)


def walls(mesh, dirichlet):
    return dmm.FractionalProblem(mesh, 0.5, 1.0, dirichlet=dirichlet).internals.operator.dirichlet


def left(x):
    return np.isclose(x[0], 0)


def top(x):
    return np.isclose(x[1], 1)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 3), (3, 1), (3, 2)])
def test_conditions_name_the_facets_that_dolfinx_finds(dim, degree):
    mesh = box(dim, 3, "unstructured")
    space = fem.functionspace(mesh, ("Lagrange", degree))
    facets = [dmesh.locate_entities_boundary(mesh, dim - 1, side) for side in (left, top)]
    g = fem.Function(space)
    g.interpolate(lambda x: np.sin(np.pi * x[1]))
    bcs = [condition(space, left), condition(space, top, g)]
    assert np.array_equal(walls(mesh, bcs), walls(mesh, np.concatenate(facets)))
    assert np.array_equal(walls(mesh, bcs[0]), walls(mesh, facets[0]))

    part = fem.functionspace(mesh, ("Lagrange", degree, (dim,))).sub(1)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(part, dim - 1, facets[1]), part)
    assert np.array_equal(walls(mesh, (bc,)), walls(mesh, facets[1]))


def test_conditions_that_cannot_hold_are_refused():
    mesh = box(2, 4)
    space, vectors = (fem.functionspace(mesh, ("Lagrange", 1, shape)) for shape in ((), (2,)))
    broken = fem.functionspace(mesh, basix.ufl.element("DG", "triangle", 1))
    for bc, cause in [
        (condition(space, left, 1e-20), "non-zero values"),
        (condition(space, left, np.nan), "non-zero values"),
        (condition(space, lambda x: left(x) & top(x)), "no whole boundary facet"),
        (condition(space, lambda x: np.isclose(x[0], 0.5)), "no whole boundary facet"),
        (condition(space, lambda x: x[0] > 2), "no whole boundary facet"),
        (condition(space, lambda x: x[0] < 0.3), "also fixes 3 unknowns"),
        (condition(fem.functionspace(box(2, 4), ("Lagrange", 1)), left), "another mesh"),
        (condition(vectors, left, np.zeros(2)), "vector or mixed"),
        (condition(broken, left), "continuous Lagrange"),
    ]:
        with pytest.raises(ValueError, match=cause):
            walls(mesh, [bc])
    with pytest.raises(TypeError, match="mixes"):
        walls(mesh, [condition(space, left), 3])

    value = fem.Constant(mesh, 0.0)
    problem = dmm.FractionalProblem(mesh, 0.5, 1.0, dirichlet=[condition(space, left, value)])
    value.value = 2.0
    with pytest.raises(ValueError, match="up to 2 "):
        problem.solve()


def assert_same(u, v):
    """The cells come in one order, but a file turns the inverted ones over."""
    degree = u.function_space.element.basix_element.degree
    assert v.function_space.ufl_element() == u.function_space.ufl_element()
    assert len(u.x.array) == len(v.x.array)
    ours, theirs = cells(u), cells(v)
    same = (ours[:, :, None] == theirs[:, None]).all(axis=3)
    assert (same.sum(axis=2) == 1).all()
    weights = np.random.default_rng(0).dirichlet(np.ones(ours.shape[1]), len(ours))
    values = [
        np.sum(w.x.array[w.function_space.dofmap.list] * reference.nodal(degree, at[:, 1:]), axis=1)
        for w, at in ((u, weights), (v, (weights[:, None] @ same)[:, 0]))
    ]
    assert np.abs(values[0] - values[1]).max() <= 1e-13 * np.abs(u.x.array).max()


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr("dolfinx_multimesh.output.folder.write_picture", lambda to, _: to.touch())


@pytest.mark.parametrize(
    ("dim", "degree"), [(2, p) for p in range(1, 9)] + [(3, p) for p in range(1, 6)]
)
def test_every_degree_is_read_back(tmp_path, no_picture, dim, degree):
    result = first(box(dim, 2, "unstructured"), 1, degree, 1, layers=False)
    result.write(tmp_path)
    u = dmm.read_solution(tmp_path)
    assert_same(result.u, u)
    assert not u.x.array[on_boundary(u.function_space)].any()


@pytest.mark.parametrize("dim", [2, 3])
def test_thin_layers_are_read_back(tmp_path, dim):
    thin(dim).write(tmp_path)
    assert_same(thin(dim).u, dmm.read_solution(str(tmp_path)))


def test_a_file_of_many_blocks_is_read_by_us_and_by_vtk(tmp_path, no_picture, monkeypatch):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    # The points then fill their last block.
    monkeypatch.setattr("dolfinx_multimesh.output.vtu._BLOCK", 8 * len(plain().u.x.array))
    plain().write(tmp_path)
    assert_same(plain().u, dmm.read_solution(tmp_path))
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "solution.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    x, values = (
        vtk_to_numpy(a) for a in (grid.GetPoints().GetData(), grid.GetPointData().GetScalars())
    )
    assert values == pytest.approx(plain()(x.T), abs=1e-14)


def test_a_released_folder_is_read():
    u, grid = dmm.read_solution(RELEASED), meshio.read(RELEASED / "solution.vtu")
    nodes = grid.cells[0].data
    holders = np.repeat(np.arange(len(nodes), dtype=np.int32), nodes.shape[1])
    values = u.eval(grid.points[nodes.ravel()], holders)[:, 0]
    assert values == pytest.approx(grid.point_data["u"][nodes.ravel()], abs=1e-14)


def test_damage_and_newer_formats_are_named(tmp_path):
    summary, grid = (
        (RELEASED / name).read_text(encoding="utf-8") for name in ("summary.json", "solution.vtu")
    )

    def changed(**values):
        return json.dumps(json.loads(summary) | values)

    at = grid.rindex("</DataArray>") - 500
    for k, (name, text, error, cause) in enumerate(
        [
            ("summary.json", None, FileNotFoundError, "summary.json is missing"),
            ("solution.vtu", None, FileNotFoundError, "solution.vtu is missing"),
            ("summary.json", summary[:99], ValueError, "not JSON"),
            ("summary.json", "[]", ValueError, "format_version"),
            ("summary.json", '{"format_version": 3}', ValueError, "version 3.*Upgrade"),
            ("summary.json", changed(degree=3), ValueError, "not those of degree 3"),
            ("summary.json", changed(dimension=7), ValueError, "dimension is 7"),
            ("summary.json", changed(cells=151), ValueError, "150 cells"),
            ("solution.vtu", "", ValueError, "cut off"),
            ("solution.vtu", grid[: len(grid) // 2], ValueError, "cut off"),
            ("solution.vtu", grid[:at] + "AAAA" + grid[at + 4 :], ValueError, "altered"),
            ("solution.vtu", grid.replace('Name="u"', 'Name="v"'), ValueError, "value of u"),
        ]
    ):
        folder = shutil.copytree(RELEASED, tmp_path / str(k))
        (folder / name).unlink() if text is None else (folder / name).write_text(text)
        with pytest.raises(error, match=f"from {folder}: .*{cause}"):
            dmm.read_solution(folder)
    with pytest.raises(FileNotFoundError, match="no such folder"):
        dmm.read_solution(tmp_path / "none")
    with pytest.raises(NotADirectoryError, match="Give the output folder"):
        dmm.read_solution(RELEASED / "solution.vtu")


@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(tmp_path, ranks):
    script = Path(__file__).with_name("results_on_ranks.py")
    assert run_python(script, tmp_path, ranks=ranks).count("done") == ranks
