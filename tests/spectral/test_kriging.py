"""Conditioning, against dense matrices and scikit-learn's Gaussian process."""

import tracemalloc
from unittest.mock import Mock

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from fields import SPACES, basis_at, dense_root, small_space
from operators import SELF, curved, sphere, square, values_at, zero_boundary
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import dolfinx_multimesh as dmm
from dolfinx_multimesh.spectral.fields import observations
from dolfinx_multimesh.spectral.fields.cells import Cells
from dolfinx_multimesh.spectral.fields.kriging import Kriging
from dolfinx_multimesh.spectral.fields.law import Law
from dolfinx_multimesh.spectral.fields.locate import Locator
from dolfinx_multimesh.spectral.fields.points import Points

pytestmark = pytest.mark.filterwarnings("error", "ignore:the mesh is too coarse")


def scattered(V, count, seed=0):
    """Random points in random cells, and the matrix of the basis at them."""
    random, geometry, d = np.random.default_rng(seed), V.mesh.geometry, V.mesh.topology.dim
    cells = random.integers(len(geometry.dofmaps[0]), size=count)
    references = random.dirichlet(np.ones(d + 1), count)[:, :d]
    points = [
        geometry.cmaps[0].push_forward(X[None], geometry.x[geometry.dofmaps[0][c], : geometry.dim])[
            0
        ]
        for c, X in zip(cells, references, strict=True)
    ]
    return np.array(points), basis_at(V, points, cells)


def assert_is_dense_kriging(field, exact, R, points, H, noise, rtol):
    """The last point is not observed. Data are drawn from the model."""
    random, B = np.random.default_rng(1), H[:-1] @ R
    noise = np.broadcast_to(noise, len(B))
    values = B @ random.standard_normal(R.shape[1]) + noise * random.standard_normal(len(B))
    post = field.condition(points[:-1], values, noise)
    # S = Uᵀ U, from a QR factorisation, which does not square the condition.
    Q, U = np.linalg.qr(np.vstack([B.T, np.diag(noise)]))
    Q, z = Q[: R.shape[1]], np.linalg.solve(U.T, values)
    assert exact.error(post.mean, R @ Q @ z) < rtol
    last = R.T @ H[-1]
    assert exact.error(post.covariance(points[-1]), R @ (last - Q @ (Q.T @ last))) < rtol
    density = stats.norm.logpdf(z).sum() - np.log(np.abs(U.diagonal())).sum()
    assert post.log_likelihood == pytest.approx(density, abs=rtol * len(values))
    if not noise.any():
        prior = R @ exact.vectors.T @ field.internals.noise.load(field.noise(2))
        correction = R @ Q @ np.linalg.solve(U.T, values - H[:-1] @ prior)
        assert exact.error(post.sample(2), prior + correction) < rtol


@pytest.mark.parametrize("name", SPACES)
def test_on_every_kind_of_cell(name):
    V, boundary = small_space(name), "dirichlet" if name == "triangles" else "neumann"
    bcs = zero_boundary(V) if name == "triangles" else []
    exact, R = dense_root(V, 0.7, lambda x: 0.5, lambda x: 2, bcs=bcs)
    field = dmm.MaternField(V, 0.7, 0.5, 2, boundary=boundary, rtol=1e-6)
    assert_is_dense_kriging(field, exact, R, *scattered(V, 6), [0, 0.1, 0, 0.3, 1], 1e-6)


@pytest.mark.parametrize(
    ("nu", "count", "noise", "rtol"),
    [(0.4, 20, 0, 1e-4), (3, 30, 0, 1e-4), (1, 150, 1e-3, 1e-4), (1.5, 10, 0.1, 1e-9)],
)
def test_a_varying_field_meets_rtol(nu, count, noise, rtol, solver):
    V, length, sigma = square(12), (lambda x: 0.3 + 0.3 * x[0]), (lambda x: 1 + x[1])
    x = ufl.SpatialCoordinate(V.mesh)
    exact, R = dense_root(V, nu, length, sigma)
    field = dmm.MaternField(V, nu, length(x), sigma(x), boundary="neumann", rtol=rtol)
    assert_is_dense_kriging(field, exact, R, *scattered(V, count + 1), noise, rtol)


def test_a_useless_guess_is_replaced(monkeypatch):
    V, useless = square(10), np.diag(np.geomspace(1e-10, 1, 40))
    monkeypatch.setattr(observations.Stencils, "guess", lambda *_, **__: useless.copy())
    exact, R = dense_root(V, 1, lambda x: 0.5, lambda x: 1)
    field = dmm.MaternField(V, 1, 0.5, boundary="neumann")
    assert_is_dense_kriging(field, exact, R, *scattered(V, 41), 1e-5, 1e-4)


@pytest.mark.parametrize(("nu", "noise"), [(1.5, 0.1), (2.5, 0.05)])
def test_far_from_the_boundary_it_is_scikit_learns_process(nu, noise):
    V, random = square(60, 2), np.random.default_rng(0)
    points, lengths = random.uniform(0.35, 0.65, (15, 2)), np.array([0.1, 0.14])
    kernel = kernels.ConstantKernel(4.0) * kernels.Matern(lengths, nu=nu)
    process = GaussianProcessRegressor(kernel, alpha=noise**2, optimizer=None)
    values = process.sample_y(points, random_state=0)[:, 0]
    process.fit(points, values)
    post = dmm.MaternField(V, nu, 1, 2, anisotropy=np.diag(lengths**2)).condition(
        points, values, noise
    )
    grid = np.mgrid[0.3:0.7:9j, 0.3:0.7:9j].reshape(2, -1).T
    mean, covariance = process.predict(grid, return_cov=True)
    assert values_at(post.mean, grid) == pytest.approx(mean, abs=0.02)
    assert values_at(post.covariance(grid[20]), grid) == pytest.approx(covariance[20], abs=0.01)
    assert post.log_likelihood == pytest.approx(process.log_marginal_likelihood_value_, abs=0.1)


def test_conditional_samples_have_the_conditional_law():
    V = fem.functionspace(dmesh.create_unit_interval(SELF, 7), ("P", 1))
    post = dmm.MaternField(V, 1.5, 0.4, rtol=1e-3).condition(
        [0.1, 0.5, 0.5], [1, -1, -2], [0.1, 0.7, 1]
    )
    C = np.array([post.covariance(x).x.array for x in V.tabulate_dof_coordinates()])
    samples = np.array([post.sample(seed).x.array for seed in range(300)])
    z = np.linalg.solve(np.linalg.cholesky(C), (samples - post.mean.x.array).T)
    assert np.abs(z.mean(axis=1)).max() < 4 / np.sqrt(300)
    assert np.abs(z @ z.T / 300 - np.eye(8)).max() < 4 / np.sqrt(300)
    assert np.array_equal(post.sample(0).x.array, samples[0])


def test_points_on_the_boundary_on_nodes_and_off_a_surface():
    V, points = square(8), [[0, 0, 0], [1, 0.5, 0], [0.5, 0.5, 0], [0.25, 1 + 1e-12, 0]]
    post = dmm.MaternField(V, 1, 0.4).condition(points, [1, 2, 3, 4])
    nodes = np.round(points, 6)
    for u in post.mean, post.sample(1):
        assert values_at(u, nodes) == pytest.approx([1, 2, 3, 4], abs=1e-4)
    assert np.abs(post.covariance([0.5, 0.5]).x.array).max() < 1e-9
    assert not dmm.MaternField(V, 1, 0.4).condition(points, np.zeros(4)).mean.x.array.any()

    # Points of the sphere lie outside the flat triangles, and outside the boxes of curved ones.
    directions = stats.uniform_direction.rvs(3, 100, random_state=0)
    for mesh in sphere(8), curved(sphere(3), lambda x: x / np.linalg.norm(x, axis=1)[:, None], 3):
        W = fem.functionspace(mesh, ("P", mesh.geometry.cmaps[0].degree))
        mean = dmm.MaternField(W, 2, 1.0).condition(directions, directions[:, 2], 0.01).mean
        assert mean.x.array == pytest.approx(W.tabulate_dof_coordinates()[:, 2], abs=0.1)


@pytest.mark.parametrize("name", ["thin", "thin and bent", "far from the origin"])
def test_points_are_found_in_awkward_cells(name):
    mesh = square(12).mesh
    if name == "thin and bent":
        turn = lambda x: np.column_stack([np.cos(3 * x[:, 1]), np.sin(3 * x[:, 1])])  # noqa: E731
        mesh = curved(mesh, lambda x: (1 + x[:, :1] / 500) * turn(x))
    else:
        mesh.geometry.x[:, :2] *= [1e-9, 1] if name == "thin" else 100
        mesh.geometry.x[:, :2] += 0 if name == "thin" else [5e5, 6e6]
    V = fem.functionspace(mesh, ("P", 2))
    x, across = (
        scattered(fem.functionspace(mesh, ("P", 1)), 200)[0],
        V.tabulate_dof_coordinates()[:, 0],
    )
    found = Points(V, Locator(Cells(mesh)), x, "row {}").values(across)
    assert found == pytest.approx(x[:, 0], abs=1e-9 * np.ptp(across))


def test_the_cost_does_not_grow_like_observations_times_unknowns(monkeypatch):
    V, random, products = square(120), np.random.default_rng(0), []
    covariance = Law.covariance
    monkeypatch.setattr(Law, "covariance", lambda *given: products.append(1) or covariance(*given))
    field = dmm.MaternField(V, 1, 0.1)
    tracemalloc.start()
    field.condition(random.random((600, 2)), random.standard_normal(600), 0.1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 600 * 121**2 / 3 and len(products) < 40


def test_the_progress_bar(capsys):
    field = dmm.MaternField(square(8), 1, 0.4)
    arguments = [[0.1, 0.2], [0.7, 0.7]], [1, 2]
    assert field.condition(*arguments).log_likelihood < 0 and not capsys.readouterr().err
    assert field.condition(*arguments, progress=True).log_likelihood < 0
    lines = capsys.readouterr().err.splitlines()
    assert lines[0].startswith("[..........] iteration 0")
    assert "[##########] conditioned on 2 observations" in lines
    assert lines[-1] == "[##########] covariance of observation 2 of 2"


def test_an_interrupt_stays_one_and_leaves_the_field_usable(monkeypatch):
    field, arguments = dmm.MaternField(square(8), 1, 0.4), ([[0.25, 0.5]], [1])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Kriging, "_times", Mock(side_effect=KeyboardInterrupt))
        field.condition(*arguments)
    assert values_at(field.condition(*arguments).mean, [0.25, 0.5]) == pytest.approx(1, abs=1e-4)


def test_bad_observations_name_their_row():
    V, good = square(8), np.array([[0.1, 0.2], [0.7, 0.7], [0.3, 0.9]])
    field, values = dmm.MaternField(V, 1, 0.4, boundary="dirichlet"), np.ones(3)
    line = [[0.51, 0.55], [0.52, 0.56], [0.53, 0.57]]
    for arguments, error, cause in [
        (
            ([*good[:2], [1.01, 0.5]], values),
            ValueError,
            r"row 2 of points: \[1.01, 0.5\] is outside",
        ),
        (([[0.5, 0.5, 0], [0.1, 0.1, 1]], [1, 2]), ValueError, "row 1 .* outside"),
        (([good[0], [np.inf, 0], good[1]], values), ValueError, "points must be finite, but row 1"),
        ((good, [1, 2, np.nan]), ValueError, "values must be finite, but row 2 is nan"),
        ((good, np.ma.masked_equal([1, -999, 2], -999)), ValueError, "finite, but row 1"),
        ((good, values, [0, -1, 0]), ValueError, "not negative, but row 1"),
        ((good, values, np.nan), ValueError, "noise must be finite"),
        ((good[[0, 1, 0]], values), ValueError, "row 2 of points repeats row 0"),
        ((line, values), ValueError, "row 2 of points has no noise, but earlier rows"),
        (([*good[:2], [0, 0.3]], values), ValueError, "row 2 .* on the boundary"),
        ((good.T, values), ValueError, "values must have the shape"),
        ((good[0], values), ValueError, "a row of 2 coordinates"),
        ((good[:0], []), ValueError, "at least one"),
        ((good, values, [1, 2]), ValueError, "noise must be a number or have the shape"),
        ((good, ["1", "2", "3"]), TypeError, "real numbers"),
    ]:
        with pytest.raises(error, match=cause):
            field.condition(*arguments)
    assert field.condition(good[[0, 1, 0]], [1, 2, 3], [0, 0, 0.1]).log_likelihood < -100
    crowd = np.column_stack([np.linspace(0.4, 0.6, 21), np.full(21, 0.5)])
    with pytest.raises(RuntimeError, match="too close together"):
        dmm.MaternField(square(100), 9, 0.5).condition(crowd, np.arange(21) % 2)
    V.mesh.geometry.x[:] *= 2
    with pytest.raises(ValueError, match="mesh has moved"):
        field.condition(good, values)
