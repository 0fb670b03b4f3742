from functools import cache

import numpy as np
import pytest
from mpi4py import MPI

# isort: split
import ufl
from dolfinx import fem, mesh
from scipy.special import gamma, k0, roots_legendre

from benchmarks.exact import (
    DIRICHLET,
    ZERO_FLUX,
    BoxSolution,
    CaseTwoSolution,
    Gaussian,
    Mode,
    One,
    SectorSolution,
    Step,
    l2_error,
)

# From the project's design study, for f = 1: u(0, 0), u(0.9, 0.5) and the norm on (-1, 1)², then
# u at the centre and the norm on (0, 1)³.
TABLE = {
    0.1: (0.91240070, 0.69174034, 1.57583030, 0.77602503, 0.64317861),
    0.3: (0.73829188, 0.34521491, 1.06366735, 0.45306215, 0.29382351),
    0.5: (0.58069313, 0.18448539, 0.74987203, 0.25622890, 0.14201585),
    0.7: (0.44748789, 0.10581961, 0.53744709, 0.14150918, 0.07030972),
    0.9: (0.33970184, 0.06461971, 0.38797054, 0.07674849, 0.03521763),
    1.0: (0.29468541, 0.05149195, 0.33009192, 0.05621283, 0.02498713),
}
case_two = cache(CaseTwoSolution)


def unit_box(s, profiles, **options):
    return BoxSolution(s, [(1.0, profiles)], [0] * len(profiles), [1] * len(profiles), **options)


def random_points(count=200):
    return np.random.default_rng(0).random((3, count))


def interpolant(function, d, n, degree):
    create = mesh.create_unit_square if d == 2 else mesh.create_unit_cube
    u = fem.Function(fem.functionspace(create(MPI.COMM_WORLD, *[n] * d), ("Lagrange", degree)))
    u.interpolate(function)
    return u


def zero(x):
    return np.zeros(x.shape[1])


@pytest.mark.parametrize("s", TABLE)
def test_constant_source_matches_the_table(s):
    square = BoxSolution(s, [(1.0, (One(), One()))], (-1, -1), (1, 1))
    cube = unit_box(s, [One()] * 3)
    values = square(np.array([[0, 0.9], [0, 0.5], [0, 0]]))
    found = [*values, square.norm, *cube(np.full((3, 1), 0.5)), cube.norm]
    assert found == pytest.approx(TABLE[s], abs=6e-9)


@pytest.mark.parametrize("s", [0.02, 0.5, 1.0])
def test_eigenfunctions_are_scaled_by_a_power_of_their_eigenvalue(s):
    ends = [(DIRICHLET, ZERO_FLUX), (ZERO_FLUX, ZERO_FLUX), (ZERO_FLUX, DIRICHLET)]
    exact = unit_box(s, [Mode(2), Mode(40), Mode(1)], diffusion=(1, 2, 3), reaction=7, ends=ends)
    x = random_points()
    f = np.sin(1.5 * np.pi * x[0]) * np.cos(40 * np.pi * x[1]) * np.cos(0.5 * np.pi * x[2])
    scale = (7 + np.pi**2 * (1.5**2 + 2 * 40**2 + 3 * 0.5**2)) ** -s
    assert exact.f(x) == pytest.approx(f, abs=1e-13)
    assert exact(x) == pytest.approx(scale * f, abs=2e-11 * scale)
    assert exact.norm == pytest.approx(scale / np.sqrt(8), rel=1e-10)


@pytest.mark.parametrize("s", [0.02, 0.6])
def test_narrow_gaussian_matches_its_sine_series(s):
    exact = unit_box(s, [Gaussian(0.3, 0.01), Gaussian(0.6, 0.02)])
    k = np.pi * np.arange(1, 301)
    a, b = (
        np.sqrt(8 * np.pi) * w * np.exp(-((k * w) ** 2) / 2) * np.sin(k * c)
        for c, w in [(0.3, 0.01), (0.6, 0.02)]
    )
    amplitudes = np.outer(a, b) / (k[:, None] ** 2 + k**2) ** s
    x = np.array([[0.3], [0.6], [0]]) + 0.7 * (random_points() - 0.4) ** 3
    series = ((np.sin(np.outer(x[0], k)) @ amplitudes) * np.sin(np.outer(x[1], k))).sum(axis=1)
    assert exact(x) == pytest.approx(series, abs=2e-11 * series.max())
    assert exact.norm == pytest.approx(np.linalg.norm(amplitudes) / 2, rel=1e-10)


def test_step_and_cut_gaussian_solve_the_differential_equation():
    terms = [(2.0, (Step(0.2, 0.55), One())), (-1.0, (Gaussian(0.1, 0.2), Gaussian(0.9, 0.3)))]
    ends = [(ZERO_FLUX, DIRICHLET), (DIRICHLET, DIRICHLET)]
    exact = BoxSolution(1.0, terms, (0, 0), (1, 1), reaction=3, ends=ends)
    x = np.array([[0.02, 0.3, 0.7], [0.5, 0.97, 0.1], [0, 0, 0]])
    steps = 2e-4 * np.eye(3)[:2, :, None]
    laplacian = sum(exact(x + h) - 2 * exact(x) + exact(x - h) for h in steps) / 2e-4**2
    assert 3 * exact(x) - laplacian == pytest.approx(exact.f(x), abs=1e-5)


@pytest.mark.parametrize("s", [0.02, 0.3])
def test_boundary_layer_matches_the_half_line(s):
    ends = [(DIRICHLET, ZERO_FLUX), (ZERO_FLUX, ZERO_FLUX)]
    exact = unit_box(s, [One(), One()], ends=ends)
    distance = np.array([1e-11, 1e-10])
    layer = gamma(0.5 - s) / (np.sqrt(np.pi) * gamma(1 + s)) * (distance / 2) ** (2 * s)
    assert exact(np.array([distance, [0.5, 0.5]])) == pytest.approx(layer, abs=1e-9)


def test_point_source_decays_like_the_bessel_function():
    exact = unit_box(1.0, [Step(0.5 - 1e-6, 0.5 + 1e-6)] * 2, reaction=900, ends=ZERO_FLUX)
    value = exact(np.array([[0.53], [0.54]]))[0] / 4e-12
    assert value == pytest.approx(k0(30 * 0.05) / (2 * np.pi), rel=1e-7)


@pytest.mark.parametrize(("side", "size"), [(1e-5, 1e-12), (1e5, 1e12)])
def test_units_only_scale_the_solution(side, size):
    def solution(side, size):
        profiles = (Step(0.3 * side, 0.4 * side), Gaussian(0.5 * side, 0.1 * side))
        return BoxSolution(0.7, [(size, profiles)], (0, 0), (side, side))

    unit, scaled, factor = solution(1, 1), solution(side, size), size * side**1.4
    x = random_points()
    assert scaled(side * x) / factor == pytest.approx(unit(x), rel=1e-9)
    assert scaled.norm / (factor * side) == pytest.approx(unit.norm, rel=1e-9)
    u = interpolant(zero, 2, 2, 1)
    u.function_space.mesh.geometry.x[:] *= side
    assert l2_error(u, scaled) / scaled.norm == pytest.approx(1, rel=0.01)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: unit_box(0, [One(), One()]), "s must"),
        (lambda: unit_box(0.5, [One(), One()], ends=ZERO_FLUX), "singular"),
        (lambda: unit_box(0.5, [One(), One()], ends="neumann"), "ends"),
        (lambda: unit_box(0.5, [Mode(0), One()]), "modes"),
        (lambda: BoxSolution(0.5, [(1, [One()])], (0, 0), (1, 1)), "each axis"),
    ],
)
def test_bad_boxes_are_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def case_two_amplitudes(s, count):
    n = np.arange(1, count + 1)
    k = np.pi * n[:, None]
    nodes, weights = roots_legendre(3 * count)
    angle = np.pi / 4 * (nodes + 1)
    x, top = 0.6 * np.sin(angle), 0.6 * np.cos(angle)
    disc = (np.sin(k * x) * top * weights) @ ((1 - np.cos(k * top)) / k).T * np.pi / 4
    line = (1 - np.cos(k)) / k
    source = 4 * (line * line.T - 2 * disc * (1 + np.cos(k) * np.cos(k.T)))
    return k, source / (k**2 + k.T**2) ** s


@pytest.mark.parametrize(("s", "tolerance"), [(0.1, 2e-7), (0.9, 1e-9)])
def test_case_two_matches_its_filtered_sine_series(s, tolerance):
    k, amplitudes = case_two_amplitudes(s, 700)
    # A smooth filter makes the series converge fast away from the singular lines.
    window = np.exp(-30 * (k / k.max()) ** 8)
    x = 0.04 + 0.92 * random_points(500)
    x = x[:, (abs(np.hypot(*x[:2]) - 0.6) > 0.04) & (abs(np.hypot(*(1 - x[:2])) - 0.6) > 0.04)]
    series = (amplitudes.T @ (window * np.sin(k * x[0])) * window * np.sin(k * x[1])).sum(axis=0)
    assert case_two(s)(x) == pytest.approx(series, abs=tolerance)


def test_case_two_satisfies_parseval():
    _, amplitudes = case_two_amplitudes(0.9, 700)
    assert case_two(0.9).norm == pytest.approx(np.linalg.norm(amplitudes) / 2, rel=1e-7)


def test_case_two_has_the_layer_of_a_straight_jump():
    s, gap = 0.1, 1e-7
    r = 0.6 + np.array([-gap, gap])
    inside, outside = case_two(s)(np.array([0.8 * r, 0.6 * r]))
    layer = gamma(0.5 - s) / (np.sqrt(np.pi) * gamma(1 + s)) * (gap / 2) ** (2 * s)
    assert outside - inside == pytest.approx(2 * layer, rel=1e-4)


@pytest.mark.parametrize("exact", [SectorSolution(), SectorSolution(np.pi, zero_flux=True)])
def test_sector_solves_the_poisson_problem(exact):
    r, angle, _ = 0.1 + 0.85 * random_points()
    x = np.array([r * np.cos(angle * exact.opening), r * np.sin(angle * exact.opening)])
    steps = 1e-4 * np.eye(2)[:, :, None]
    laplacian = sum(exact(x + h) - 2 * exact(x) + exact(x - h) for h in steps) / 1e-8
    assert -laplacian == pytest.approx(exact.f(x), abs=1e-4)
    assert exact(np.array([[0.5], [0.0]])) == pytest.approx(0)


def test_sector_norm_and_zero_flux_side():
    exact = SectorSolution(np.pi, zero_flux=True, corner=(0.5, 0.0), radius=0.5)
    on_side, above = exact(np.array([[0.3, 0.3], [0.0, 1e-6]]))
    assert above == pytest.approx(on_side, rel=1e-9)
    assert l2_error(interpolant(zero, 2, 4, 1), exact) == pytest.approx(exact.norm, rel=0.01)


@pytest.mark.parametrize(("d", "n", "degree"), [(2, 8, 1), (2, 8, 2), (2, 100, 3), (3, 3, 3)])
def test_error_of_a_smooth_interpolant_matches_assembly(d, n, degree):
    exact = unit_box(0.5, [Mode(1)] * d)
    u = interpolant(exact, d, n, degree)
    x = ufl.SpatialCoordinate(u.function_space.mesh)
    formula = np.prod([ufl.sin(np.pi * x[i]) for i in range(d)]) / np.sqrt(d * np.pi**2)
    squared = fem.assemble_scalar(fem.form((u - formula) ** 2 * ufl.dx(degree=10)))
    assert l2_error(u, exact) / np.sqrt(MPI.COMM_WORLD.allreduce(squared)) == pytest.approx(1, 0.01)


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("profile", [One(), Step(0.3, 0.3001), Gaussian(0.41, 0.002)])
def test_error_of_zero_is_the_norm_however_narrow_the_source(d, profile):
    exact = unit_box(0.02, [profile] * d)
    assert l2_error(interpolant(zero, d, 2, 1), exact) / exact.norm == pytest.approx(1, rel=0.01)


def test_error_finds_a_thin_layer_in_few_cells():
    def layer(x):
        return np.exp(-x[0] / 1e-3)

    error = l2_error(interpolant(zero, 2, 16, 2), layer)
    assert error == pytest.approx(np.sqrt(1e-3 / 2), rel=0.01)


def test_error_that_is_not_finite_is_refused():
    with pytest.raises(ValueError, match="not finite"):
        l2_error(interpolant(zero, 2, 2, 1), lambda x: np.full(x.shape[1], np.nan))
