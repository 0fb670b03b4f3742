"""Curved cells, surfaces, quadrilaterals and hexahedra: the promise, and all that goes with it."""

from functools import cache

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dense import dense_solution, distance
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI

import dolfinx_multimesh as dmm
from benchmarks.effectivity import LARGEST_EFFECTIVITY, measure
from benchmarks.exact import (
    DIRICHLET,
    ZERO_FLUX,
    BallSolution,
    BoxSolution,
    HarmonicsSolution,
    HemisphereSolution,
    One,
    RingSolution,
    Step,
    l2_error,
)
from benchmarks.meshes import box, hemisphere, moved_box, ring, sheet, sphere
from dolfinx_multimesh.adaptive.data.compiler import Compiler
from dolfinx_multimesh.adaptive.data.expressions import Expression
from dolfinx_multimesh.adaptive.forest import points
from dolfinx_multimesh.adaptive.geometry.coarse import CoarseMesh
from dolfinx_multimesh.adaptive.geometry.locate import Locator
from dolfinx_multimesh.adaptive.loop.start import Starter
from dolfinx_multimesh.adaptive.records.options import Options
from dolfinx_multimesh.common.round import ball, disc

SELF = MPI.COMM_SELF
CELLS = ["triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def unit_box(dim, s, profile=None, **data):
    return BoxSolution(s, [(1.0, [profile or One()] * dim)], [0] * dim, [1] * dim, **data)


def integral(integrand, mesh, measure=ufl.dx):
    return fem.assemble_scalar(fem.form(integrand * measure(mesh, degree=15)))


def assert_keeps_the_promise(problem, exact, **options):
    run = measure(problem, exact, **options)
    assert run["of_tolerance"] <= 1 <= run["effectivity"] <= LARGEST_EFFECTIVITY
    assert problem.internals.operator.lambda_min <= exact.lambda_min * (1 + 1e-5)


ROUND = {
    "disc": lambda s: (disc(SELF), BallSolution(s, 2)),
    "ball": lambda s: (ball(SELF), BallSolution(s, 3)),
    "ring": lambda s: (ring(), RingSolution(s)),
    "hemisphere": lambda s: (hemisphere(), HemisphereSolution(s)),
}


@pytest.mark.parametrize(
    ("name", "degree", "s", "rtol"),
    [
        ("disc", "auto", 0.5, 1e-7),
        ("disc", 1, 0.8, 3e-3),
        ("disc", 8, 0.05, 1e-3),
        ("ring", 2, 1.0, 1e-4),
        ("ring", "auto", 0.3, 1e-4),
        ("hemisphere", "auto", 0.25, 1e-4),
        ("hemisphere", 3, 0.7, 1e-4),
        ("ball", "auto", 0.5, 3e-3),
        ("ball", 1, 0.9, 5e-2),
    ],
)
def test_round_domains(name, degree, s, rtol):
    mesh, exact = ROUND[name](s)
    assert_keeps_the_promise(dmm.FractionalProblem(mesh, s, 1.0, degree=degree), exact, rtol=rtol)


@pytest.mark.parametrize("degree", [2, "auto"])
def test_the_sphere_with_a_reaction(degree):
    exact = HarmonicsSolution(0.6, 0.5)
    problem = dmm.FractionalProblem(sphere(), 0.6, exact.f, degree=degree, reaction=0.5)
    assert_keeps_the_promise(problem, exact, rtol=1e-4)


@pytest.mark.parametrize(("order", "degree"), [(1, 2), (2, "auto")])
@pytest.mark.parametrize("cell", CELLS)
def test_boxes_with_moved_nodes(cell, order, degree):
    dim = 2 if cell in CELLS[:2] else 3
    exact = unit_box(dim, 0.6, ends=[(DIRICHLET, ZERO_FLUX)] * dim)
    mesh = moved_box(cell, order, 5 - dim)
    sides = [lambda x, axis=axis: x[axis] < 1e-9 for axis in range(dim)]
    facets = np.concatenate([dmesh.locate_entities_boundary(mesh, dim - 1, side) for side in sides])
    problem = dmm.FractionalProblem(mesh, 0.6, 1.0, degree=degree, dirichlet=facets)
    run = measure(problem, exact, rtol=1e-3 if dim == 2 else 1e-2)
    # Wavy cells act as coefficients that vary, on which the estimate is more cautious.
    assert run["of_tolerance"] <= 1 <= run["effectivity"] <= order * LARGEST_EFFECTIVITY
    assert run["of_eigenvalue"] <= 1


def test_a_jump_of_f_and_a_matrix_on_curved_quadrilaterals():
    exact = unit_box(2, 0.7, Step(0.3, 0.71), diffusion=(3, 0.5), reaction=5)
    data = {"diffusion": np.diag([3, 0.5]), "reaction": 5.0}
    problem = dmm.FractionalProblem(
        moved_box("quadrilateral", 2, 3), 0.7, exact.f, degree=2, **data
    )
    assert_keeps_the_promise(problem, exact, rtol=1e-3)


@pytest.mark.parametrize("kind", ["rolled", "folded"])
def test_a_matrix_on_a_sheet_acts_by_its_tangential_part(kind):
    """Along the sheet's width, A is 1. Along y it is 4."""
    mesh, exact = sheet(kind), unit_box(2, 0.5, diffusion=(1, 4))
    n = ufl.CellNormal(mesh)
    for diffusion in np.diag([1.0, 4, 1]), ufl.as_matrix(np.diag([1.0, 4, 1])) - ufl.outer(n, n):
        result = dmm.FractionalProblem(mesh, 0.5, 1.0, degree=4, diffusion=diffusion).solve(1e-5)
        size = np.sqrt(integral(result.u**2, result.u.function_space.mesh))
        assert result.converged and abs(size - exact.norm) <= result.error_estimate
        assert result.internals.lambda_min <= exact.lambda_min


@pytest.mark.parametrize(
    "options",
    [{"strategy": "single"}, {"refinement": "plaza"}, {"scheme": "sinc", "theta": 0.6}],
    ids=str,
)
def test_other_options_on_a_surface(options):
    problem = dmm.FractionalProblem(hemisphere(2, 4), 0.6, 1.0, degree=2)
    assert_keeps_the_promise(problem, HemisphereSolution(0.6), rtol=3e-3, **options)


@pytest.mark.parametrize("strategy", ["multimesh", "single"])
@pytest.mark.parametrize("name", ["disc", "hemisphere"])
def test_the_papers_estimate_is_as_near_as_on_the_square(name, strategy):
    mesh, exact = ROUND[name](0.5)
    settings = dmm.cases.paper_settings(0.5) | {"scheme": "bura", "strategy": strategy}
    ours, square = (
        measure(dmm.FractionalProblem(on, 0.5, 1.0), solution, rtol=3e-3, **settings)["effectivity"]
        for on, solution in ((mesh, exact), (box(2, 4, "unstructured"), unit_box(2, 0.5)))
    )
    assert ours == pytest.approx(square, rel=0.15)


@pytest.mark.filterwarnings("ignore::dolfinx_multimesh.ConvergenceWarning")
@pytest.mark.parametrize(
    "build", [lambda: moved_box("quadrilateral", 2, 2), lambda: hemisphere(1, 3)]
)
def test_a_fixed_mesh_gives_the_discrete_power(build):
    """DOLFINx assembles on the result's own cells, with a rule of its own."""
    problem = dmm.FractionalProblem(build(), 0.4, 1.0, degree=3, reaction=2.0)
    result = problem.solve(1e-9, max_iterations=1)
    expected, _ = dense_solution(result.u.function_space, 0.4, 1.0, reaction=2.0)
    assert distance(result, expected) < 1e-3 * result.error_estimate


def test_only_cells_that_are_not_affine_pay():
    kind = dmesh.CellType.hexahedron
    assert CoarseMesh(dmesh.create_unit_cube(SELF, 2, 2, 2, kind)).forest.chart is None
    chart = CoarseMesh(disc(SELF)).forest.chart
    assert chart.bent.sum() == CoarseMesh(disc(SELF)).boundary.sum() < len(chart.bent)
    assert CoarseMesh(moved_box("quadrilateral", 1, 3)).forest.chart.degree == 2


@pytest.mark.parametrize("name", ROUND)
def test_a_smooth_boundary_has_no_corners(name):
    model = dmm.FractionalProblem(ROUND[name](0.5)[0], 0.5, 1.0).internals
    corners = Starter(model, Options(), print)._corners
    assert np.isinf(corners.exponents).all()
    assert corners.kinks(model.operator.dirichlet).max() < 1e-2


def test_a_quadrilateral_with_a_flat_corner():
    x = np.array([[0, 0], [0.5, 0], [0, 1], [1, 0], [1, 1]], float)
    element = basix.ufl.element("P", "quadrilateral", 1, shape=(2,))
    for order in [0, 1, 2, 3], [1, 3, 0, 2]:
        mesh = dmesh.create_mesh(SELF, np.array([order]), element, x[:4])
        result = dmm.FractionalProblem(mesh, 1, 1.0, degree=3).solve(rtol=1e-2)
        triangle = basix.ufl.element("P", "triangle", 1, shape=(2,))
        same = dmesh.create_mesh(SELF, np.array([[0, 1, 2]]), triangle, x[[0, 3, 2]])
        exact = dmm.FractionalProblem(same, 1, 1.0, degree=5).solve(rtol=1e-5)
        assert result.converged
        assert l2_error(result.u, exact, scatter=0.02) <= result.error_estimate


MESHES = {
    "triangles": lambda: moved_box("triangle", 3, 2),
    "quadrilaterals": lambda: moved_box("quadrilateral", 2, 2),
    "tetrahedra": lambda: moved_box("tetrahedron", 2, 1),
    "hexahedra": lambda: moved_box("hexahedron", 1, 2),
    "surface": lambda: hemisphere(1, 3),
    "surface of quadrilaterals": lambda: sheet("rolled", 2, 2, "quadrilateral"),
}


@pytest.mark.parametrize("name", MESHES)
def test_expressions_have_dolfinxs_values(name):
    mesh, rng = MESHES[name](), np.random.default_rng(0)
    dim, x = mesh.topology.dim, ufl.SpatialCoordinate(mesh)

    def random(*element):
        function = fem.Function(fem.functionspace(mesh, element))
        function.x.array[:] = rng.normal(size=len(function.x.array))
        return function

    u, edges = random("P", 2), random("N1E", 1)
    entries = [u, random("DG", 0), u.dx(1) * x[0], edges[1], ufl.Jacobian(mesh)[0, 1]]
    if mesh.geometry.dim > dim:
        entries += [ufl.CellNormal(mesh)[2]]
    elif dim == 2:
        entries += [u.dx(0).dx(1), random("RT", 2)[0]]
    local, cells = rng.dirichlet(np.ones(dim + 1), 4)[:, 1:], CoarseMesh(mesh).owned
    true, expected = (
        fem.Expression(v, local).eval(mesh, cells) for v in (x, ufl.as_vector(entries))
    )

    coarse = CoarseMesh(mesh)
    found = Locator(coarse.forest).in_user_cells(true.reshape(-1, mesh.geometry.dim), 1e-12)
    assert found.gaps.max() < 1e-13
    straight = points.straight(coarse.forest, found.cells, found.weights[:, None, 1:])
    values = Expression("f", ufl.as_vector(entries), coarse, Compiler(SELF))(straight, found.cells)
    assert values.ravel() == pytest.approx(expected.ravel(), rel=1e-8, abs=1e-9)


def test_an_expression_that_no_copy_holds_is_refused():
    mesh = hemisphere(1, 3)
    flux = fem.Function(fem.functionspace(mesh, ("RT", 1)))
    flux.x.array[:] = 1
    with pytest.raises(ValueError, match="Interpolate it into a DG space"):
        dmm.FractionalProblem(mesh, 0.5, flux[0])


@cache
def solved(name):
    mesh = MESHES[name]()
    problem = dmm.FractionalProblem(mesh, 0.3, 1.0, degree=2)
    return mesh, problem.solve(rtol=1e-2 if mesh.topology.dim == 2 else 0.1, layers=True)


@pytest.mark.parametrize("name", MESHES)
def test_the_result_lives_on_the_true_cells(name):
    mesh, result = solved(name)
    space, union = result.u.function_space, result.u.function_space.mesh
    assert integral(1, union) == pytest.approx(integral(1, mesh), rel=1e-6)
    assert integral(1, union, ufl.ds) == pytest.approx(integral(1, mesh, ufl.ds), rel=1e-6)
    assert result(space.tabulate_dof_coordinates().T) == pytest.approx(result.u.x.array, abs=1e-8)
    size = np.sqrt(integral(result.u**2, union))
    rtol = result.internals.options.rtol
    assert result.tolerance == pytest.approx(rtol * size / (1 + rtol), rel=1e-3)
    assert np.isnan(result.evaluate(np.full(mesh.geometry.dim, 1.3)))


@pytest.mark.parametrize("name", MESHES)
def test_tags_are_carried(name):
    mesh, result = solved(name)
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    outer = dmesh.exterior_facet_indices(mesh.topology)
    for kind, entities, name in (dim, np.int32([0, 2]), "dx"), (dim - 1, outer[::2], "ds"):
        tags = dmesh.meshtags(mesh, kind, entities, 7)
        sizes = [
            integral(1, on, ufl.Measure(name, subdomain_data=marks, subdomain_id=7))
            for on, marks in (
                (mesh, tags),
                (result.u.function_space.mesh, result.transfer_tags(tags)),
            )
        ]
        assert sizes[0] == pytest.approx(sizes[1], rel=1e-6)


@pytest.mark.parametrize("name", MESHES)
def test_the_folder_is_read_back(name, tmp_path, monkeypatch):
    monkeypatch.setattr("dolfinx_multimesh.output.folder.write_picture", lambda to, _: to.touch())
    result = solved(name)[1]
    result.write(tmp_path)
    u = dmm.read_solution(tmp_path)
    assert u.function_space.ufl_element() == result.u.function_space.ufl_element()
    assert result(u.function_space.tabulate_dof_coordinates().T) == pytest.approx(
        u.x.array, abs=1e-8
    )


def test_vtk_finds_the_values_inside_curved_cells(tmp_path, monkeypatch):
    from vtkmodules.vtkCommonCore import reference
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    monkeypatch.setattr("dolfinx_multimesh.output.folder.write_picture", lambda to, _: to.touch())
    result = solved("surface")[1]
    result.write(tmp_path)
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "solution.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    for index in range(0, grid.GetNumberOfCells(), 37):
        cell = grid.GetCell(index)
        x, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [0.2, 0.3, 0], x, weights)
        values = [grid.GetPointData().GetScalars().GetValue(cell.GetPointId(k)) for k in range(10)]
        assert np.dot(weights, values) == pytest.approx(result.evaluate(x), abs=1e-9)


@pytest.mark.parametrize("name", ["disc", "hemisphere"])
def test_a_result_as_the_source_on_another_mesh(name):
    meshes = (disc(SELF), disc(SELF, 3, 5)) if name == "disc" else (hemisphere(2), hemisphere(3, 5))
    first = dmm.FractionalProblem(meshes[0], 0.3, 1.0, degree="auto").solve(rtol=1e-5)
    second = dmm.FractionalProblem(meshes[1], 0.4, first, degree="auto").solve(rtol=1e-4)
    error = l2_error(second.u, ROUND[name](0.7)[1], scatter=0.02)
    assert second.converged and error <= second.error_estimate + first.error_estimate


def thin_ring(cell):
    mesh = ring(cell=cell, n=12, order=6)
    x = mesh.geometry.x
    radii = np.linalg.norm(x, axis=1, keepdims=True)
    x *= (1 - 1e-5 * (1 - radii)) / radii
    return mesh


@pytest.mark.parametrize(
    "build",
    [
        lambda: thin_ring("triangle"),
        lambda: thin_ring("quadrilateral"),
        lambda: moved_box("quadrilateral", 7, 2),
        lambda: moved_box("hexahedron", 3, 1),
    ],
)
def test_points_are_found_in_thin_and_in_wavy_cells(build):
    mesh = build()
    x = fem.functionspace(mesh, ("P", 9)).tabulate_dof_coordinates()[:, : mesh.geometry.dim]
    found = Locator(CoarseMesh(mesh).plant()).in_user_cells(x, 1e-3)
    assert found.gaps.max() < 1e-10


def test_the_estimate_counts_the_accuracy_of_the_cells_shapes():
    result = dmm.FractionalProblem(disc(SELF), 1.0, 1.0, degree=8).solve(rtol=1e-3)
    error = l2_error(result.u, lambda x: (1 - x[0] ** 2 - x[1] ** 2) / 4)
    assert error <= result.error_estimate < 1e-11


def test_points_of_the_true_circle_get_the_boundarys_value():
    result = dmm.FractionalProblem(disc(SELF, 2, 2), 0.5, 1.0, degree=2).solve(rtol=1e-2)
    angles = np.linspace(0, 6, 50)
    x = np.array([np.cos(angles), np.sin(angles), 0 * angles])
    assert np.abs(result(x)).max() < 1e-3
    assert np.isnan(result.evaluate(1.001 * x.T)).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_each_form_of_dirichlet_names_whole_facets(cell):
    mesh = moved_box(cell, 2, 2)
    dim = mesh.topology.dim

    def where(x):  # On the floor, three of a face's four corners are in it too.
        return (x[0] < 1e-9) | (x[1] < 1e-9)

    facets = dmesh.locate_entities_boundary(mesh, dim - 1, where)
    space = fem.functionspace(mesh, ("P", 1))
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, dim - 1, facets), space)
    for dirichlet in where, facets, bc:
        problem = dmm.FractionalProblem(mesh, 0.5, 1.0, dirichlet=dirichlet)
        assert problem.internals.operator.dirichlet.sum() == 4 ** (dim - 1)
