"""A user's `Function` or UFL expression means what it means in DOLFINx's own assembly."""

import os
import signal
import time
from pathlib import Path

import basix
import basix.ufl
import ffcx.compiler
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from mpi4py import MPI
from processes import run_python

import dolfinx_multimesh as dmm
from benchmarks.meshes import box
from dolfinx_multimesh.adaptive.data.compiler import Compiler
from dolfinx_multimesh.adaptive.data.expressions import Expression
from dolfinx_multimesh.adaptive.forest import points, reference
from dolfinx_multimesh.adaptive.forest.export import serial_mesh
from dolfinx_multimesh.adaptive.geometry.coarse import CoarseMesh

POINTS = np.random.default_rng(0).random((20, 2))
UNARY = [ufl.sin, abs, ufl.erf, ufl.atan, lambda a: ufl.sqrt(1 + a**2), ufl.sign]
BINARY = [
    lambda a, b: a * b,
    lambda a, b: a / (1 + b**2),
    lambda a, b: ufl.max_value(a, b) - 2 * ufl.min_value(a, b),
    lambda a, b: ufl.conditional(ufl.Or(a > 0.3, ufl.Not(b < 0.1)), a, b + 1),
]
COMPARISONS = [ufl.ge, ufl.gt, ufl.le, ufl.lt, ufl.eq, ufl.ne]


def elements(mesh):
    def make(*arguments, **options):
        return basix.ufl.element(arguments[0], mesh.basix_cell(), *arguments[1:], **options)

    dim, gdim = mesh.topology.dim, mesh.geometry.dim
    return [
        make("P", 1),
        make("P", 2, shape=(gdim,)),
        make("P", 3, lagrange_variant=basix.LagrangeVariant.equispaced),
        make("DG", 0, shape=(2, 2), symmetry=True),
        make("DG", 1, lagrange_variant=basix.LagrangeVariant.legendre),
        make("CR", 1),
        make("RT", 2),
        make("N1curl", 2),
        make("BDM", 1),
        make("Regge", 0),
        basix.ufl.enriched_element([make("P", 1), make("Bubble", dim + 1)]),
    ]


def ours(value, mesh, local):
    """The (cells, m, ...) values at reference points, in the order of the mesh's own cells."""
    coarse = CoarseMesh(mesh)
    forest = coarse.forest
    expression = Expression("f", value, coarse, Compiler(mesh.comm))
    values = expression(points.physical(forest, forest.roots, local), forest.roots)
    return values[np.argsort(coarse.gather(coarse.owned))]


def assert_assembles_alike(entries, mesh):
    """Compare the mean of each entry over each cell."""
    value, (local, weights) = ufl.as_vector(entries), reference.quadrature(mesh.topology.dim, 2)
    space = fem.functionspace(mesh, ("DG", 0, (len(entries),)))
    scaled = weights * basix.cell.volume(mesh.basix_cell())
    rule = {"quadrature_rule": "custom", "quadrature_points": local, "quadrature_weights": scaled}
    form = ufl.dot(value, ufl.TestFunction(space)) / ufl.CellVolume(mesh) * ufl.dx(metadata=rule)
    means = fem.assemble_vector(fem.form(form)).array.reshape(-1, len(entries))
    found = np.einsum("cmk,m->ck", ours(value, mesh, local), weights)
    assert found == pytest.approx(means[space.dofmap.list[:, 0]], rel=1e-9, abs=1e-9)


def in_space(mesh):
    """The same triangles with three coordinates."""
    domain = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,)))
    cells = mesh.geometry.dofmaps[0].astype(np.int64)
    return dmesh.create_mesh(mesh.comm, cells, domain, mesh.geometry.x)


def interpolated(mesh, element, function):
    result = fem.Function(fem.functionspace(mesh, element))
    result.interpolate(function)
    return result


def solution(mesh, f, **data):
    result = dmm.FractionalProblem(mesh, 0.5, f, **data).solve(rtol=1e-2)
    assert result.converged
    return result.evaluate(POINTS)


@pytest.mark.parametrize("seed", range(4))
def test_random_expressions_over_elements_and_mixed_spaces(seed):
    rng = np.random.default_rng(seed)
    mesh = box(3, 2, "unstructured") if seed == 3 else box(2, 3, "unstructured")
    mesh = in_space(mesh) if seed == 2 else mesh

    def pick(options):
        return options[rng.integers(len(options))]

    def entry(tensor):
        return tensor[tuple(int(rng.integers(n)) for n in tensor.ufl_shape)]

    pool = elements(mesh)
    single, *rest = (pool[k] for k in rng.permutation(len(pool))[: 4 if seed == 3 else 9])
    mixed = basix.ufl.mixed_element([rest[0], basix.ufl.mixed_element(rest[1:])])
    g, w = (fem.Function(fem.functionspace(mesh, element)) for element in (single, mixed))
    for function in (g, w):
        function.x.array[:] = rng.standard_normal(len(function.x.array))
    x, constant = ufl.SpatialCoordinate(mesh), fem.Constant(mesh, rng.random((2, 3)))
    first, others = ufl.split(w)
    tensors = [g, w.sub(0), first, others, ufl.grad(w), x, constant, ufl.CellDiameter(mesh)]
    entries = [w[k] for k in range(len(w))] + [entry(tensor) for tensor in tensors]
    entries += [ufl.inner(first, first), entry(ufl.div(ufl.grad(others))), ufl.div(entry(w) * x)]
    entries += [pick(BINARY)(pick(UNARY)(pick(entries)), pick(entries)) for _ in range(8)]
    variable = ufl.variable(entry(w))
    entries.append(ufl.diff(ufl.sin(variable) * variable, variable))
    assert_assembles_alike(entries, mesh)


@pytest.mark.parametrize("dim", [2, 3])
def test_comparisons_with_the_very_numbers_that_a_function_holds(dim):
    rng, mesh = np.random.default_rng(dim), box(dim, 2)
    p2, p1, p0 = (basix.ufl.element("DG", mesh.basix_cell(), degree) for degree in (2, 1, 0))
    w = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element([p2, p1, p0])))
    levels = [0.0, 0.1, 1 / 3, 3.0]
    w.x.array[:] = rng.choice(levels, len(w.x.array))
    _, linear, material = ufl.split(w)
    ramp = interpolated(mesh, ("P", 1), lambda x: np.maximum(3 * x[0] - 1.5, 0))
    w.x.array[w.function_space.sub(1).dofmap.list] = rng.random((1, dim + 1))
    pairs = [(material, level) for level in levels] + [(material, w.sub(2)), (ramp, 0)]
    pairs += [(ramp.dx(0), 3), (ramp.dx(1), 0), (linear, w.sub(1).collapse())]
    tests = [compare(*pair) for pair in pairs for compare in COMPARISONS]
    assert_assembles_alike([ufl.conditional(test, 1, 0) for test in tests], mesh)


def test_a_plateau_is_exact_and_a_linear_function_stays_between_its_values():
    mesh = box(2, 4)
    local = np.vstack([reference.corners(2), reference.quadrature(2, 5)[0]])
    plateau = interpolated(mesh, ("P", 3), lambda x: 0.1 + 0 * x[0])
    assert (ours(plateau, mesh, local) == 0.1).all()
    phase = interpolated(mesh, ("P", 1), lambda x: np.clip(7 * x[0] - 3 * x[1], 0, 1))
    values = ours(phase, mesh, local)
    assert (values.min(), values.max()) == (0, 1)


def test_a_material_in_a_mixed_space():
    mesh = box(2, 8)
    parts = [basix.ufl.element(*kind) for kind in (("P", "triangle", 2), ("DG", "triangle", 0))]
    w = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    w.sub(1).interpolate(lambda x: np.where(x[0] < 0.5, 1, 3))
    f = ufl.conditional(ufl.ge(ufl.split(w)[1], 3), 1, 0)
    problem = dmm.FractionalProblem(mesh, 0.5, f)
    assert problem.internals.f.degree == 0
    assert problem.solve(rtol=3e-3).evaluate([0.7, 0.5]) == pytest.approx(0.219, abs=1e-3)


def test_ghosts_that_were_not_scattered():
    assert run_python(Path(__file__).with_name("ghosts_on_ranks.py"), ranks=2).count("done") == 2


def test_round_off_does_not_make_a_reaction_negative():
    mesh = box(2, 8)
    phase = interpolated(mesh, ("P", 1), lambda x: np.clip(4 * x[0] - 1, 0, 1))
    square = interpolated(mesh, ("P", 2), lambda x: x[0] ** 2)
    for given, exact in [
        (1 - phase, lambda x: np.clip(2 - 4 * x[0], 0, 1)),
        (square, lambda x: x[0] ** 2),
        (lambda x: np.where(x[0] < 0.5, 1, 0.3 - 0.1 - 0.2), lambda x: x[0] < 0.5),
    ]:
        expected = solution(mesh, 1, reaction=exact)
        assert solution(mesh, 1, reaction=given) == pytest.approx(expected, rel=1e-6)


def test_a_reaction_that_is_really_negative_is_refused():
    mesh = box(2, 8)
    undershoot = interpolated(mesh, ("P", 2), lambda x: np.maximum(x[0] - 0.32, 0) ** 2)
    beside_a_penalty = interpolated(mesh, ("DG", 0), lambda x: np.where(x[0] < 0.5, 1e12, -0.01))
    for reaction in (undershoot, beside_a_penalty, -1e-30):
        with pytest.raises(ValueError, match=r"negative.*reaches -.*max_value"):
            dmm.FractionalProblem(mesh, 0.5, 1, reaction=reaction)
    assert solution(mesh, 1, reaction=ufl.max_value(undershoot, 0)).min() > 0


def test_plane_meshes_with_three_coordinates():
    coarse = box(2, 2)
    coarse.topology.create_entities(1)
    refined = dmesh.uniform_refine(coarse)
    flat = serial_mesh(refined.geometry.x[:, :2], refined.geometry.dofmaps[0])
    expected = solution(flat, lambda x: 1 + x[0] ** 2 + 3 * x[1] ** 2 + 2 * x[0])
    for mesh in (refined, in_space(flat)):
        assert mesh.geometry.dim == 3
        x, g = ufl.SpatialCoordinate(mesh), interpolated(mesh, ("P", 2), lambda x: x[1] ** 2)
        f = 1 + ufl.dot(x, x) + ufl.dot(ufl.grad(g), x) + 2 * x[0]
        assert solution(mesh, f) == pytest.approx(expected, abs=0.01 * expected.max())
    refined.geometry.x[:, 2] = 0.5
    lifted = dmm.FractionalProblem(refined, 0.5, 1).solve(rtol=1e-2)
    found, expected = lifted.evaluate(np.c_[POINTS, np.full(20, 0.5)]), solution(flat, 1)
    assert found == pytest.approx(expected, abs=0.02 * expected.max())


def test_a_source_of_degree_8_on_tetrahedra():
    def f(x):
        return (x[0] + x[1] - x[2]) ** 8

    mesh = box(3, 1)
    given, exact = (
        dmm.FractionalProblem(mesh, 0.5, source, degree=2).solve(rtol=0.1)
        for source in (interpolated(mesh, ("P", 8), f), f)
    )
    x = np.random.default_rng(0).random((2000, 3))
    difference = np.sqrt(np.mean((given.evaluate(x) - exact.evaluate(x)) ** 2))
    assert given.converged and difference <= given.error_estimate


def test_what_has_no_value_at_each_point_is_refused():
    mesh = box(2, 2)
    parts = [
        basix.ufl.element("P", "triangle", 1),
        basix.ufl.quadrature_element("triangle", degree=2),
    ]
    w = fem.Function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
    for f in ufl.split(w):
        with pytest.raises(ValueError, match="not a polynomial on each cell"):
            dmm.FractionalProblem(mesh, 0.5, f)
    x, geometry = ufl.SpatialCoordinate(mesh), ufl.classes
    for f in ufl.cell_avg(x[0]), geometry.CellCoordinate(mesh)[0], geometry.QuadratureWeight(mesh):
        with pytest.raises(ValueError, match="a value at each point"):
            dmm.FractionalProblem(mesh, 0.5, f)


def test_an_interrupt_while_a_function_compiles_leaves_no_lock(tmp_path, monkeypatch):
    mesh, generate = box(2, 2, comm=MPI.COMM_SELF), ffcx.compiler.compile_ufl_objects
    f, options = (
        interpolated(mesh, ("P", 1), lambda x: x[0]),
        {"cache_dir": tmp_path, "timeout": 1},
    )

    def interrupted(*arguments, **keywords):
        os.kill(os.getpid(), signal.SIGINT)
        time.sleep(0.1)
        return generate(*arguments, **keywords)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ffcx.compiler, "compile_ufl_objects", interrupted)
        dmm.FractionalProblem(mesh, 0.5, f, jit_options=options)
    assert dmm.FractionalProblem(mesh, 0.5, f, jit_options=options).internals.f.degree == 1
