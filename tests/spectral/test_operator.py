"""SpectralOperator against dense eigendecompositions and exact solutions."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from operators import (
    SELF,
    Dense,
    boundary_dofs,
    dense,
    disc,
    interpolate,
    l2,
    laplacian,
    mass,
    sphere,
    square,
    values_at,
    zero_boundary,
)
from ufl import cos, ds, dx, pi, sin

import dolfinx_multimesh as dmm

pytestmark = pytest.mark.filterwarnings("error")
CASES = [
    *("interval", "triangles", "quadrilaterals", "tetrahedra", "hexahedra", "curved", "graded"),
    *("surface", "zero flux", "Robin", "interior penalty", "boundary values", "elasticity"),
    *("one component fixed", "mixed", "one component", "bubbles"),
]


@pytest.mark.parametrize("name", CASES)
def test_every_method_meets_rtol(name, solver):
    exact, rtol = dense(name), 1e-6
    L = dmm.SpectralOperator(exact.a, exact.bcs)
    bounds, positive = L.internals.calculus.spectrum, exact.values[exact.values > 0]
    assert positive[0] / 2.01 < bounds.lower < positive[0]
    assert positive[-1] < bounds.upper < 2.01 * positive[-1]
    for kind in "rough", "smooth":
        x = exact.data(kind)
        f, y = exact.function(x), x + 0.3
        for s in 0.05, 0.5, 1, 1.75, 2:
            assert exact.error(L.solve(f, s), exact.solve(x, s)) < rtol, (kind, s)
        for s, shift in (0.3, 1e3), (0.9, 0.01), (1, 50):
            u = L.solve(exact.function(y), s, shift=shift)
            assert exact.error(u, exact.solve(y, s, shift)) < rtol, (kind, s, shift)
        for s, t in (0.2, 1), (0.7, 1e-3), (1, 0.2), (0.5, 0):
            u = L.evolve(exact.function(y), s, t)
            assert exact.error(u, exact.evolve(y, s, t)) < rtol, (kind, s, t)
        y = x + exact.lifting
        for s in -1.2, 0, 0.4, 1, 1.3:
            assert exact.error(L.apply(exact.function(y), s), exact.apply(y, s)) < rtol, (kind, s)
        for s in -1, 0.5, 2:
            norm = exact.norm(exact.apply(y, s / 2))
            assert L.norm(exact.function(y), s) == pytest.approx(norm, rel=rtol), (kind, s)


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-10])
@pytest.mark.parametrize("name", ["triangles", "zero flux"])
def test_other_tolerances(name, rtol, solver):
    exact = dense(name)
    L, x = dmm.SpectralOperator(exact.a, exact.bcs, rtol=rtol), exact.data("rough")
    f = exact.function(x)
    assert exact.error(L.solve(f, 0.6), exact.solve(x, 0.6)) < rtol
    assert exact.error(L.apply(f, 1.5), exact.apply(x, 1.5)) < rtol
    assert exact.error(L.evolve(f, 0.8, 0.3), exact.evolve(x, 0.8, 0.3)) < rtol


def test_the_error_is_relative_to_a_result_that_is_far_smaller_than_the_data(solver):
    exact = dense("triangles")
    L, top = dmm.SpectralOperator(exact.a, exact.bcs), exact.vectors[:, -1]
    lam, f = exact.values[-1], exact.function(top)
    assert exact.error(L.solve(f, 1.9), top * lam**-1.9) < 1e-6
    assert exact.error(L.evolve(f, 1, 10 / lam), top * np.exp(-10)) < 1e-6
    x = exact.data("rough")
    assert exact.error(L.evolve(exact.function(x), 1, 3), exact.evolve(x, 1, 3)) < 1e-6
    assert not L.evolve(f, 1, 1e9).x.array.any()

    exact = dense("boundary values")
    L, zero = dmm.SpectralOperator(exact.a, exact.bcs), 0 * exact.lifting
    assert exact.error(L.solve(0, 0.5, shift=1e4), exact.solve(zero, 0.5, 1e4)) < 1e-6
    assert exact.error(L.evolve(0, 0.5, 1e3), exact.lifting) < 1e-6


@pytest.mark.parametrize("name", ["quadrilaterals", "surface", "boundary values"])
def test_apply_undoes_solve(name, solver):
    exact = dense(name)
    L = dmm.SpectralOperator(exact.a, exact.bcs, rtol=1e-10)
    for x in exact.data("smooth"), exact.data("rough"):
        x = exact.of(exact.powers(0), x)  # The projection on the free unknowns.
        for s in 0.3, 1, 1.5:
            assert exact.error(L.apply(L.solve(exact.function(x), s), s), x) < 1e-7


@pytest.mark.parametrize(("length", "diffusion"), [(1e-9, 1e-20), (1e7, 1e-20), (1e-9, 1e15)])
def test_units_do_not_matter(length, diffusion, solver):
    exact, V = dense("triangles"), square(12)
    V.mesh.geometry.x[:] *= length
    L = dmm.SpectralOperator(fem.Constant(V.mesh, diffusion) * laplacian(V), zero_boundary(V))
    f, x, factor = fem.Function(V), exact.data("rough"), (diffusion / length**2) ** 0.7
    f.x.array[:] = 1e-100 * x
    assert exact.error(L.solve(f, 0.7), exact.solve(1e-100 * x, 0.7) / factor) < 1e-6
    assert exact.error(L.evolve(f, 0.7, 0.1 / factor), exact.evolve(1e-100 * x, 0.7, 0.1)) < 1e-6


def test_a_mesh_graded_over_ten_decades(solver):
    mesh = dmesh.create_unit_interval(SELF, 400)
    mesh.geometry.x[:] **= 4
    V = fem.functionspace(mesh, ("Lagrange", 2))
    L = dmm.SpectralOperator(laplacian(V), zero_boundary(V))
    f = interpolate(V, lambda x: np.sin(np.pi * x[0]))
    assert L.internals.calculus.spectrum.upper > 1e22
    for s in 0.1, 0.8:
        assert np.abs(L.solve(f, s).x.array * np.pi ** (2 * s) - f.x.array).max() < 3e-6


def test_a_nearly_floating_inclusion_is_found(solver):
    V = square(12)
    weak = interpolate(
        fem.functionspace(V.mesh, ("DG", 0)),
        lambda x: np.where(np.abs(x[:2] - 0.5).max(axis=0) // (1 / 6) == 1, 1e-7, 1),
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = Dense(weak * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx, zero_boundary(V))
    L, x = dmm.SpectralOperator(exact.a, exact.bcs, rtol=1e-5), exact.data("rough")
    assert L.internals.calculus.spectrum.lower < exact.values[0] < 1e-5
    assert exact.error(L.solve(exact.function(x), 0.5), exact.solve(x, 0.5)) < 1e-5


def eigenfunction(name, n):
    """A form, its conditions, an eigenfunction with its eigenvalue, and boundary values."""
    V = fem.functionspace(sphere(n), ("Lagrange", 1)) if name == "sphere" else square(n)
    a, x = laplacian(V), ufl.SpatialCoordinate(V.mesh)
    if name == "sphere":
        return a, [], x[0] * x[1], 6, 0
    if name == "zero flux":
        return a, [], cos(pi * x[0]) * cos(pi * x[1]), 2 * pi**2, 0
    if name == "Robin":
        k, robin = 1.306542374, ufl.TrialFunction(V) * ufl.TestFunction(V) * ds
        return a + robin, [], cos(k * (x[0] - 0.5)) * cos(k * (x[1] - 0.5)), 2 * k**2, 0
    bc = fem.dirichletbc(interpolate(V, lambda x: x[0] ** 2 - x[1] ** 2), boundary_dofs(V))
    return a, [bc], sin(pi * x[0]) * sin(pi * x[1]), 2 * pi**2, x[0] ** 2 - x[1] ** 2


@pytest.mark.parametrize("name", ["boundary values", "Robin", "zero flux", "sphere"])
def test_errors_fall_at_the_second_order(name):
    errors = []
    for n in 8, 16:
        a, bcs, mode, lam, g = eigenfunction(name, n)
        L = dmm.SpectralOperator(a, bcs)
        results = [L.solve(mode, 0.4), L.solve(mode, 1.5), L.evolve(g + mode, 0.6, 0.1)]
        mesh = results[0].function_space.mesh
        factors = [fem.Constant(mesh, x) for x in (lam**-0.4, lam**-1.5, np.exp(-0.1 * lam**0.6))]
        errors.append([l2(u - g - c * mode, mesh) for u, c in zip(results, factors, strict=True)])
    assert np.log2(np.divide(*errors)) == pytest.approx(2, abs=0.15)


def test_a_constant_source_on_the_disc_and_the_cube():
    V = fem.functionspace(disc(12), ("Lagrange", 2))
    u = dmm.SpectralOperator(laplacian(V), zero_boundary(V)).solve(1.0, 0.5)
    assert values_at(u, [0, 0]) == pytest.approx(0.534802, abs=3e-5)
    errors = []
    for n in 10, 20:  # The second is too large to factorise.
        cube = dmesh.create_unit_cube(SELF, n, n, n, dmesh.CellType.hexahedron)
        V = fem.functionspace(cube, ("Lagrange", 1))
        u = dmm.SpectralOperator(laplacian(V), zero_boundary(V)).solve(1.0, 0.7)
        errors.append(values_at(u, [0.5] * 3) - 0.14150918)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


def test_all_forms_of_the_data_agree():
    V = square(6, 2)
    L, x = dmm.SpectralOperator(laplacian(V), zero_boundary(V)), ufl.SpatialCoordinate(V.mesh)

    def shifting(x):
        x[0] += 1
        return x[0]

    linear = interpolate(fem.functionspace(V.mesh, ("DG", 1)), shifting)
    ramps = [
        interpolate(V, shifting),
        shifting,
        linear,
        1 + x[0],
        linear * ufl.TestFunction(V) * dx,
    ]
    twos = [interpolate(V, lambda x: 2 + 0 * x[0]), 2, lambda _: 2.0, fem.Constant(V.mesh, 2.0)]
    for forms in ramps, twos:
        for call in L.solve, L.apply, lambda f, s: L.evolve(f, s, 0.01):
            first, *others = (call(f, 0.5).x.array for f in forms)
            assert np.abs(np.array(others) - first).max() < 1e-9 * np.abs(first).max()
    for zero in 0, 0 * x[0], 0 * ufl.TestFunction(V) * dx(V.mesh):
        assert not L.solve(zero, 1.5).x.array.any()


def test_a_result_of_the_adaptive_solver_is_data():
    V = square(8, 2)
    mode = lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1])  # noqa: E731
    result = dmm.FractionalProblem(square(2).mesh, 0.5, mode, degree=2).solve(rtol=1e-3)
    u = dmm.SpectralOperator(laplacian(V), zero_boundary(V)).solve(result, 0.5)
    assert 2 * np.pi**2 * u.x.array == pytest.approx(interpolate(V, mode).x.array, abs=3e-3)


def test_the_form_is_read_once_and_the_boundary_values_at_each_call():
    V = square(6)
    diffusion, g = fem.Constant(V.mesh, 1.0), fem.Constant(V.mesh, 0.0)
    L = dmm.SpectralOperator(diffusion * laplacian(V), [fem.dirichletbc(g, boundary_dofs(V), V)])
    before = L.solve(1.0, 0.5)
    diffusion.value, g.value = 5.0, 2.0
    assert L.solve(1.0, 0.5).x.array == pytest.approx(before.x.array + 2, abs=1e-12)


def test_a_load_has_no_boundary_values_and_a_function_has_its_own():
    V = fem.functionspace(dmesh.create_unit_interval(SELF, 16), ("Lagrange", 2))
    L = dmm.SpectralOperator(laplacian(V), [fem.dirichletbc(1.0, boundary_dofs(V), V)])
    w, v, x = L.solve(1.0, 1), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    residual = ufl.inner(ufl.grad(w), ufl.grad(v)) * dx - v * dx
    for s in -1, 0.5:
        assert L.norm(residual, s) < 1e-11 and L.norm(w - w, s) == 0
        assert L.norm(w - (1 + x * (1 - x) / 2), s) < 1e-11
    # Each is x (1 - x) / 2 plus a linear function, or the load of its second derivative.
    for u in w, 1 * w, w + 3 * x - 1, lambda x: x[0] * (3 - x[0]) / 2:
        assert L.norm(u, 1) == pytest.approx(12**-0.5, rel=1e-6)
    assert L.norm(v * dx, -1) == pytest.approx(12**-0.5, rel=1e-6)
    assert L.apply(v * dx, -1).x.array == pytest.approx(w.x.array - 1, abs=1e-7)


def test_a_moved_mesh_is_not_mixed_with_the_old_one():
    V = square(8)
    L, one = dmm.SpectralOperator(laplacian(V) + mass(V)), interpolate(V, lambda x: 1 + 0 * x[0])
    V.mesh.geometry.x[:] *= 2
    for f in 1.0, 2 * one, one * ufl.TestFunction(V) * dx, lambda x: x[0]:
        with pytest.raises(ValueError, match="mesh has moved"):
            L.solve(f, 0.5)
    assert L.solve(one, 0.5).x.array == pytest.approx(1, abs=1e-6)
    V.mesh.geometry.x[:] /= 2
    assert L.solve(1.0, 0.5).x.array == pytest.approx(1, abs=1e-6)


def test_means(solver):
    V = square(16)
    V.mesh.geometry.x[:] **= 1.5
    L, weights = dmm.SpectralOperator(laplacian(V)), fem.form(ufl.TestFunction(V) * dx)
    weights = fem.assemble_vector(weights).array
    # These have mean zero, and their interpolants do not.
    for f in lambda x: np.cos(np.pi * x[0]), lambda x: np.sign(x[0] - 0.5):
        assert abs(weights @ interpolate(V, f).x.array) > 1e-4
        assert abs(weights @ L.solve(f, 0.5).x.array) < 1e-15
    spike = fem.Function(V)
    spike.x.array[100] = 1
    for f in 1e-30, lambda x: np.cos(np.pi * x[0]) + 0.02, spike:
        for call in L.solve, lambda f, s: L.norm(f, -s):
            with pytest.raises(ValueError, match="must have mean zero"):
                call(f, 0.5)
    u = spike
    for _ in range(20):
        u = L.evolve(u, 0.4, 0.05)
    assert weights @ u.x.array == pytest.approx(weights[100], rel=1e-13)
    for s in 0.5, 1:
        assert L.solve(1.0, s, shift=1e-30).x.array == pytest.approx(1e30)


def test_spaces_with_little_or_nothing_free(solver):
    V = square(1)
    L = dmm.SpectralOperator(laplacian(V), [fem.dirichletbc(2.0, boundary_dofs(V), V)])
    assert list(L.solve(1.0, 0.5).x.array) == list(L.evolve(0, 1, 1).x.array) == [2] * 4
    assert L.norm(1.0, 0.5) == 0
    V = square(2)
    L = dmm.SpectralOperator(laplacian(V), zero_boundary(V))
    assert L.solve(1.0, 0.5).x.array.max() == pytest.approx(2 / 32**0.5, rel=1e-6)
    L = dmm.SpectralOperator(4 * mass(square(3)))
    assert L.solve(1.0, 2.5).x.array == pytest.approx(1 / 32, rel=1e-6)
