"""Weights, any function and matrices, against dense eigendecompositions and Bessel's series."""

import gc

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
    interpolate,
    laplacian,
    mass,
    square,
    times,
    zero_boundary,
)
from petsc4py import PETSc
from scipy import special
from ufl import dS, ds, dx, grad, inner, jump

import dolfinx_multimesh as dmm

pytestmark = pytest.mark.filterwarnings("error")
RTOL = 1e-6


def arguments(V):
    return ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)


def weighted(name):
    """Return a form, its conditions and an inner product."""
    V = square(6, 2)
    if name == "coupled":
        V = fem.functionspace(V.mesh, ("P", 1, (2,)))
    u, v, x = arguments(V)
    match name:
        case "boundary values":
            g = interpolate(V, lambda x: 1 + x[0] * x[1])
            return (
                x[0] * laplacian(V).integrals()[0].integrand() * dx,
                [fem.dirichletbc(g, boundary_dofs(V))],
                x[0] * u * v * dx,
            )
        case "contrast":
            return laplacian(V), [], ufl.conditional(x[0] < 0.5, 1e4, 1) * u * v * dx + u * v * ds
        case "facets":
            return (
                laplacian(V),
                zero_boundary(V),
                mass(V) + 1e-4 * inner(jump(grad(u)), jump(grad(v))) * dS,
            )
    return laplacian(V), [], inner(ufl.as_matrix([[2, 1], [1, 1 + x[0]]]) * u, v) * dx


@pytest.mark.parametrize("name", ["boundary values", "contrast", "facets", "coupled"])
def test_every_method_takes_the_inner_product(name, solver):
    a, bcs, m = weighted(name)
    exact, L = Dense(a, bcs, m), dmm.SpectralOperator(a, bcs, mass=m)
    x = exact.data("rough")
    y, f = x + 0.3 / exact.norm(1 + 0 * x), exact.function(x)
    u = exact.function(y)
    for data in f, 1.0 * f + 0 * f, ufl.action(m, f), (f + f) / 2:
        assert exact.error(L.solve(data, 0.6), exact.solve(x, 0.6)) < RTOL
    assert exact.error(L.solve(u, 0.4, shift=3), exact.solve(y, 0.4, 3)) < RTOL
    assert exact.error(L.evolve(u, 0.7, 0.05), exact.evolve(y, 0.7, 0.05)) < RTOL
    assert exact.error(L.apply((u + u) / 2, 0.5), exact.apply(y, 0.5)) < RTOL
    assert exact.error(L.apply_function(u, np.sqrt), exact.apply(y, 0.5)) < RTOL
    assert L.norm(u, 1) == pytest.approx(exact.norm(exact.apply(y, 0.5)), rel=RTOL)
    z, one = y * exact.free, np.ones(exact.V.value_shape)
    assert exact.error(L.solve(one, 1, shift=2), exact.solve(1 + 0 * x, 1, 2)) < RTOL
    expected = exact.free * ((exact.K + exact.M) @ z)
    product = times(L.matrix(lambda lam: 1 + lam), z)
    assert np.linalg.norm(product - expected) < 10 * RTOL * np.linalg.norm(expected)


@pytest.mark.parametrize("s", [0.3, 0.5, 0.8])
def test_the_axisymmetric_disc_matches_bessels_series(s):
    radius = dmesh.create_unit_interval(SELF, 200)
    radius.geometry.x[:, 0] = 1 - (1 - radius.geometry.x[:, 0]) ** 2
    V = fem.functionspace(radius, ("Lagrange", 2))
    (u, v, x), r = arguments(V), V.tabulate_dof_coordinates()[:, 0]
    rim = fem.dirichletbc(0.0, np.flatnonzero(r > 1 - 1e-12).astype(np.int32), V)
    L = dmm.SpectralOperator(x[0] * u.dx(0) * v.dx(0) * dx, [rim], mass=x[0] * u * v * dx)
    zeros, inside = special.jn_zeros(0, 4000), r < 0.9
    terms = 2 * special.j0(np.outer(r[inside], zeros)) / special.j1(zeros) / zeros ** (1 + 2 * s)
    # The series alternates on the axis, so the mean of its last two sums is far more exact.
    series = terms.sum(axis=1) - terms[:, -1] / 2
    solution = L.solve(1.0, s).x.array
    assert np.abs(solution[inside] - series).max() < 5e-6
    assert s != 0.5 or solution[r.argmin()] == pytest.approx(0.534802, abs=1e-6)


def test_the_weight_is_read_once():
    V = square(4)
    (u, v, x), w, c = arguments(V), interpolate(V, lambda x: 1 + x[0]), fem.Constant(V.mesh, 2.0)
    L = dmm.SpectralOperator(laplacian(V), zero_boundary(V), mass=c * w * u * v * dx)
    before = L.solve(x[1], 0.5).x.array
    w.x.array[:], c.value = 7, 9
    assert np.array_equal(L.solve(x[1], 0.5).x.array, before)


def test_bad_inner_products(solver):
    V = square(6)
    u, v, x = arguments(V)
    for m, error, cause in [
        (x[0], TypeError, "mass must be a bilinear UFL form"),
        (v * dx, ValueError, "mass must be a bilinear form"),
        (mass(fem.functionspace(V.mesh, ("P", 2))), ValueError, "in the space of a"),
        (u * v * ds, ValueError, "mass must be positive definite"),
        (-mass(V), ValueError, "mass must be positive definite"),
        ((x[0] - 0.045) * u * v * dx, ValueError, "mass must be positive definite"),
        (u * v * dx(degree=1), ValueError, "mass must be positive definite"),
        (mass(V) + 0.01 * u.dx(0) * v * dx, ValueError, "mass must be symmetric"),
        (ufl.sqrt(x[0] - 0.5) * u * v * dx, ValueError, "mass has values that are not finite"),
    ]:
        with pytest.raises(error, match=cause):
            dmm.SpectralOperator(laplacian(V), mass=m)


FUNCTIONS = {
    "interface": lambda lam: 300 * (1 + lam) ** -0.5 + 2 * (1 + lam) ** 0.5,
    "steep": lambda lam: (3 + lam) ** -2.7,
    "negative": lambda lam: -((1 + lam) ** 1.3),
    "constant": lambda lam: 2.5,
    "heat": lambda lam: np.exp(-0.05 * lam),
    "wave": lambda lam: np.cos(0.2 * np.sqrt(lam)),
    "indefinite": lambda lam: lam - 100,
    "logarithm": lambda lam: np.log((1 + lam) / 50),
    "high pass": lambda lam: lam**8 / (lam**8 + 300.0**8),
}


@pytest.mark.parametrize("name", ["triangles", "surface", "boundary values", "one component fixed"])
def test_any_function_meets_rtol(name, solver):
    exact = dense(name)
    L = dmm.SpectralOperator(exact.a, exact.bcs)
    for kind in "rough", "smooth":
        x = exact.data(kind) + 0.3
        inner_part = x - exact.lifted(x) if exact.lifting.any() else x
        for label, g in FUNCTIONS.items():
            expected = exact.of(g(exact.values), inner_part)
            assert exact.error(L.apply_function(exact.function(x), g), expected) < RTOL, label


@pytest.mark.parametrize("name", ["quadrilaterals", "zero flux", "one component fixed"])
def test_matrices_meet_rtol(name, solver):
    exact = dense(name)
    L, x, free = dmm.SpectralOperator(exact.a, exact.bcs), exact.data("rough") + 0.3, exact.free
    for g in map(FUNCTIONS.get, ["interface", "negative", "constant"]):
        A, B = L.matrix(g), L.inverse_matrix(g)
        assert A.isSymmetricKnown() == (True, True) and A.getBlockSize() == exact.V.dofmap.bs
        load, values = times(A, x), times(B, x)
        assert np.array_equal(load[~free], x[~free]) and np.array_equal(values[~free], x[~free])
        for found, expected in [
            (exact.vectors @ (load @ exact.vectors), exact.of(g(exact.values), x * free)),
            (values * free, exact.vectors @ (x @ exact.vectors / g(exact.values))),
        ]:
            assert exact.norm(found - expected + 1e-300) < RTOL * exact.norm(expected)
    K = fem.assemble_matrix(fem.form(exact.a), exact.bcs).to_dense()
    assert times(L.matrix(lambda lam: lam), x) == pytest.approx(K @ x, rel=1e-9, abs=1e-9)


def test_a_matrix_keeps_its_operator_and_its_g_and_serves_a_ksp():
    exact, power = dense("triangles"), [0.5]
    L = dmm.SpectralOperator(exact.a, exact.bcs, rtol=1e-10)
    A, B = (make(lambda lam: lam ** power[0]) for make in (L.matrix, L.inverse_matrix))
    power[0], x = 0.9, exact.data("rough") * exact.free
    later = L.apply_function(exact.function(x), lambda lam: lam ** power[0])
    assert exact.error(later, exact.apply(x, 0.9)) < 1e-10
    del L
    gc.collect()
    ksp, (u, b) = PETSc.KSP().create(SELF), A.createVecs()
    ksp.setOperators(A, B)
    ksp.setType("cg")
    ksp.getPC().setType("mat")
    b.array[:] = exact.free * (exact.M @ x)
    ksp.solve(b, u)
    assert ksp.getIterationNumber() == 1
    assert exact.error(exact.function(u.array), exact.solve(x, 0.5)) < 1e-9


def test_round_off_in_smooth_data_is_refused_where_it_exceeds_rtol(solver):
    """On a uniform line the nodal sine is an eigenvector, with a known eigenvalue."""
    V = fem.functionspace(dmesh.create_unit_interval(SELF, 200), ("P", 1))
    L, u = (
        dmm.SpectralOperator(laplacian(V), zero_boundary(V)),
        interpolate(V, lambda x: np.sin(np.pi * x[0])),
    )
    lam, refused = 12 * 200**2 * np.sin(np.pi / 400) ** 2 / (2 + np.cos(np.pi / 200)), []
    for s in np.arange(1.5, 3.1, 0.1):
        try:
            found = L.apply_function(u, lambda x, s=s: x**s).x.array
            assert np.linalg.norm(found / lam**s - u.x.array) < RTOL * np.linalg.norm(u.x.array), s
        except RuntimeError as error:
            assert "round-off" in str(error)
            refused.append(s)
    assert 1.85 < refused[0] < 2.5
    floating = dmm.SpectralOperator(laplacian(V))
    assert floating.apply_function(1.0, lambda x: 1 + x**1.2).x.array == pytest.approx(1)


def test_a_bad_function_gets_an_error_that_says_where(monkeypatch):
    monkeypatch.setattr("dolfinx_multimesh.rational.chain.MOST_LINKS", 120)  # Fails sooner.
    exact, floating = dense("triangles"), dense("zero flux")
    L, N = (dmm.SpectralOperator(case.a, case.bcs) for case in (exact, floating))
    for call in L.matrix, L.inverse_matrix, lambda g: L.apply_function(1.0, g):
        for g, error, cause in [
            (0.5, TypeError, "g must be a callable"),
            (lambda lam: lam[:3], ValueError, "one value for each eigenvalue"),
            (lambda lam: lam**0.5j, TypeError, "real numbers"),
            (lambda lam: np.sqrt(1000 - lam), ValueError, r"not finite from λ = 100\d to"),
            (lambda lam: 1 + (lam > 500), ValueError, r"cannot be fitted .* λ = (49\d|50\d)"),
            (lambda lam: 1 + (abs(lam - 500) < 0.5), ValueError, r"fitted .* λ = (49\d|50\d)"),
        ]:
            with pytest.raises(error, match=cause):
                call(g)
    for call, g, cause in [
        (L.inverse_matrix, lambda lam: lam - 100, r"no inverse, since it is zero at λ = 100"),
        (N.inverse_matrix, np.sqrt, "no inverse, since it is zero at λ = 0"),
        (N.matrix, lambda lam: lam**-0.5, "not finite at λ = 0"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call(g)
    with pytest.raises(RuntimeError, match="too small beside"):
        L.apply_function(exact.function(exact.vectors[:, -1]), FUNCTIONS["heat"])
    with pytest.raises(PETSc.Error) as caught:
        times(L.matrix(np.sqrt), np.nan)
    assert "not finite" in str(caught.value.__cause__)
