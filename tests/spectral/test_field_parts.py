"""Varying parameters, noise, levels and matrices of MaternField, against dense matrices."""

import gc
import weakref
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from fields import TILTED, box, dense_root, matern, shuffled, small_space, variance
from operators import (
    SELF,
    disc,
    interpolate,
    sphere,
    square,
    times,
    values_at,
    zero_boundary,
)
from petsc4py import PETSc
from processes import run_python

import dolfinx_multimesh as dmm

pytestmark = pytest.mark.filterwarnings("error", "ignore:the mesh is too coarse")


def length(x):
    return 0.3 + 0.2 * x[0]


def sigma(x):
    return 2 + x[0] ** 2


def sheared(x):
    return [[1 + x[0] ** 2, 0.5 * x[1]], [0.5 * x[1], 0.6 + 0 * x[0]]]


def columns(apply, size):
    return np.array([apply(row) for row in np.eye(size)]).T


@pytest.mark.parametrize(
    ("name", "A", "boundary"),
    [
        ("intervals", None, "neumann"),
        ("triangles", sheared, "dirichlet"),
        ("quadrilaterals", sheared, "neumann"),
        ("prisms", None, "neumann"),
        ("curved surface", None, "neumann"),
    ],
)
def test_a_varying_field_and_its_matrices_meet_rtol(name, A, boundary, solver):
    V, nu, rtol = small_space(name), 0.7, 1e-6
    x, bcs = ufl.SpatialCoordinate(V.mesh), zero_boundary(V) if boundary == "dirichlet" else []
    exact, R = dense_root(V, nu, length, sigma, A, bcs)
    field = dmm.MaternField(
        V,
        nu,
        length(x),
        sigma(x),
        anisotropy=A and ufl.as_matrix(A(x)),
        boundary=boundary,
        rtol=rtol,
    )
    load = field.internals.noise.load(field.noise(1))
    assert exact.error(field.sample(1), R @ exact.vectors.T @ load) < rtol
    C, y, free = R @ R.T, exact.data("rough"), exact.free
    assert exact.error(field.covariance(V.tabulate_dof_coordinates()[free][0]), C[free][0]) < rtol
    assert exact.error(exact.function(times(field.covariance_matrix(), y)), C @ y) < rtol
    expected, product = y.copy(), times(field.precision_matrix(), y)
    expected[free] = np.linalg.solve(C[free][:, free], y[free])
    assert np.array_equal(product[~free], y[~free])
    gap, size = (np.linalg.norm(b @ exact.vectors) for b in (product - expected, expected))
    assert gap < rtol * size


def test_rtol_holds_where_tau_varies_widely(solver):
    V, nu = square(12), 2.3
    ell, scale = (lambda x: 0.05 + 0.6 * x[0]), (lambda x: 1e-3 + (1 - x[0]) ** 4)
    exact, R = dense_root(V, nu, ell, scale)
    field = dmm.MaternField(V, nu, ell, scale, boundary="neumann")
    load = field.internals.noise.load(field.noise(1))
    assert exact.error(field.sample(1), R @ exact.vectors.T @ load) < 1e-4
    far = V.tabulate_dof_coordinates()[:, 0].argmax()
    assert exact.error(field.covariance(V.tabulate_dof_coordinates()[far]), R @ R[far]) < 1e-4


def test_every_way_to_give_a_parameter_gives_one_field():
    V = square(8, 2)
    x, tensors = ufl.SpatialCoordinate(V.mesh), fem.functionspace(V.mesh, ("DG", 2, (2, 2)))
    flat = interpolate(tensors, lambda x: np.reshape(sheared(x), (4, -1)))
    constants = [fem.Constant(V.mesh, value) for value in (0.3, 2.0, TILTED)]
    for ways in [
        [
            (length, sigma, sheared),
            (length(x), sigma(x), ufl.as_matrix(sheared(x))),
            (interpolate(V, length), interpolate(V, sigma), flat),
        ],
        [
            (0.3, 2, TILTED),
            (lambda x: 0.3, lambda x: 2 + 0 * x[0], lambda x: TILTED),
            (ufl.as_ufl(0.3), 1 * constants[1] / 2 + 1, ufl.as_matrix(TILTED.tolist())),
            constants,
        ],
    ]:
        first, *others = (
            dmm.MaternField(V, 1.2, ell, scale, anisotropy=A, rtol=1e-6).sample(3).x.array
            for ell, scale, A in ways
        )
        assert all(other == pytest.approx(first, abs=1e-4) for other in others)


def test_a_field_with_two_materials_has_materns_law_in_each():
    plate = dmesh.create_rectangle(SELF, [[0, 0], [2, 1]], [60, 30])
    V, cells = (fem.functionspace(plate, kind) for kind in (("P", 2), ("DG", 0)))
    ell, scale = (
        interpolate(cells, lambda x, v=v: np.where(x[0] < 1, *v)) for v in [(0.1, 0.15), (1, 3)]
    )
    left = ufl.lt(ufl.SpatialCoordinate(plate)[0], 1)
    A = ufl.conditional(left, ufl.as_matrix([[1, 0], [0, 4]]), ufl.Identity(2))
    field = dmm.MaternField(V, 1, ell, scale, anisotropy=A)
    ell.x.array[:] = scale.x.array[:] = np.nan  # They have been read.
    for centre, steps, size in ([0.5, 0.5], [0.1, 0.2], 1), ([1.5, 0.5], [0.15, 0.15], 9):
        c = values_at(field.covariance(centre), [centre, *(centre + np.diag(steps))])
        assert c == pytest.approx(size * matern(1, np.array([0, 1, 1])), rel=0.02)


def test_varying_anisotropy_on_a_surface_keeps_the_variance():
    V = fem.functionspace(sphere(32), ("P", 1))
    x = ufl.SpatialCoordinate(V.mesh)
    field = dmm.MaternField(
        V, 1.5, 0.2, anisotropy=ufl.Identity(3) * (1 + x[2] / 4) + 9 * ufl.outer(x, x)
    )
    assert [variance(field, point) for point in np.eye(3)] == pytest.approx([1] * 3, abs=0.04)


def test_the_warning_follows_the_local_length():
    with pytest.warns(RuntimeWarning, match=r"in part: .* lie in \[0, 0.5\] × \[0, 1\].*"):
        V = square(20)
        x = ufl.SpatialCoordinate(V.mesh)
        dmm.MaternField(V, 1, ufl.conditional(x[0] < 0.5001, 0.1, 0.4))


@pytest.mark.parametrize("name", ["anisotropic surface", "varying", "dirichlet"])
def test_samples_are_linear_in_the_noise_and_have_the_covariance_matrix(name):
    V, options = {
        "anisotropic surface": (
            fem.functionspace(sphere(1), ("P", 1)),
            {"anisotropy": np.diag([2, 1, 0.5])},
        ),
        "varying": (square(3), {"sigma": sigma, "anisotropy": sheared}),
        "dirichlet": (square(2, 2), {"boundary": "dirichlet"}),
    }[name]
    field = dmm.MaternField(V, 0.8, 0.5, rtol=1e-8, **options)
    noise, size = field.noise(5), V.dofmap.index_map.size_local
    R = np.array([field.sample(z).x.array for z in np.eye(len(noise))]).T
    assert np.array_equal(field.sample(noise).x.array, field.sample(5).x.array)
    assert R @ noise == pytest.approx(field.sample(5).x.array, abs=1e-7)
    covariance, precision = field.covariance_matrix(), field.precision_matrix()
    del field
    gc.collect()
    C, Q = (columns(lambda x, A=A: times(A, x), size) for A in (covariance, precision))
    assert C == pytest.approx(R @ R.T, abs=1e-7)
    assert Q @ C == pytest.approx(np.diag(C.diagonal() > 0).astype(float), abs=1e-6)


def test_a_precision_that_round_off_swamps_is_refused():
    field = dmm.MaternField(V := square(32), 9, 0.5, boundary="neumann")
    with pytest.raises(PETSc.Error) as caught:
        times(field.precision_matrix(), np.ones(V.dofmap.index_map.size_local))
    assert "round-off" in str(caught.value.__cause__)


def nested(name):
    def refined(mesh, some=False):
        mesh.topology.create_entities(1)
        return dmesh.refine(mesh, np.arange(3, dtype=np.int32) if some else None)[0]

    def warped(mesh):
        x = mesh.geometry.x
        x[:, 0] += 0.4 * x[:, 0] * x[:, 1]
        return mesh

    match name:
        case "intervals":
            return box(1, 3), 2, box(1, 9), 3
        case "triangles":
            return (mesh := shuffled(box(2, 2))), 3, refined(mesh, some=True), 3
        case "quadrilaterals":
            return warped(box(2, 1, "quadrilateral")), 1, warped(box(2, 3, "quadrilateral")), 1
        case "tetrahedra":
            return (mesh := box(3, 1)), 1, refined(mesh), 1
        case "surface":
            return (mesh := sphere(1)), 1, refined(mesh), 1
        case "a larger fine mesh":
            return box(2, 2), 1, dmesh.create_rectangle(SELF, [[0, 0], [1.5, 1]], [6, 4]), 1
    return (mesh := disc(1)), 1, mesh, 2


@pytest.mark.parametrize(
    "name",
    [
        *("intervals", "triangles", "quadrilaterals", "tetrahedra", "surface"),
        *("a larger fine mesh", "curved, two degrees"),
    ],
)
def test_the_coarse_field_keeps_its_law(name):
    coarse, p, fine, q = nested(name)
    V, W = fem.functionspace(coarse, ("P", p)), fem.functionspace(fine, ("P", q))
    A = np.diag([2, 0.4, 0.7][: coarse.geometry.dim])
    boundary = "dirichlet" if name == "triangles" else "neumann"
    nu = 2 - coarse.topology.dim / 2  # A sample is one solve.
    field = dmm.MaternField(V, nu, 0.4, anisotropy=A, boundary=boundary, rtol=1e-8)
    other = dmm.MaternField(W, 1.5, 0.3, 2, boundary="neumann")
    R = columns(lambda z: field.sample(z, noise_of=other).x.array, len(other.noise(0)))
    C = columns(lambda x, A=field.covariance_matrix(): times(A, x), len(R))  # noqa: B008
    assert R @ R.T == pytest.approx(C, abs=1e-8 * C.max())
    assert field.sample(4, noise_of=other).x.array == pytest.approx(R @ other.noise(4), abs=1e-8)
    alive, other = weakref.ref(other.internals), None
    assert alive() is None


@pytest.mark.parametrize(("dim", "nu", "rate"), [(1, 0.5, 1), (1, 1.5, 3), (1, 3.5, 4), (2, 1, 2)])
def test_the_variance_of_the_difference_falls_like_the_power_2_nu_up_to_4(dim, nu, rate):
    spaces = [fem.functionspace(box(dim, n * (3 - dim)), ("P", 1)) for n in (16, 32, 64)]
    variances = []
    for V, W in pairwise(spaces):
        coarse, fine, carried = (
            dmm.MaternField(V, nu, 0.4),
            dmm.MaternField(W, nu, 0.4),
            fem.Function(W),
        )
        cells = np.arange(len(W.dofmap.list), dtype=np.int32)
        places = fem.create_interpolation_data(W, V, cells, padding=1e-9)
        # On the line, the sum over all unit vectors is the exact variance.
        noises = np.eye(len(fine.noise(0))) if dim == 1 else [fine.noise(k) / 4 for k in range(16)]
        u, variances = fem.Function(W), [*variances, 0]
        squared = fem.form((u - carried) ** 2 * ufl.dx)
        for noise in noises:
            u.x.array[:] = fine.sample(noise).x.array
            carried.interpolate_nonmatching(coarse.sample(noise, noise_of=fine), cells, places)
            variances[-1] += fem.assemble_scalar(squared)
    assert np.log2(variances[0] / variances[1]) == pytest.approx(rate, abs=0.2)


def test_bad_input():
    V = square(4)
    x, other = ufl.SpatialCoordinate(V.mesh), square(6)
    for arguments, error, cause in [
        ({"length_scale": lambda x: x[0] - 0.1}, ValueError, r"positive, but at \(0, .* is -0.1"),
        ({"sigma": ufl.sqrt(x[0] - 0.5)}, ValueError, "sigma must be finite and positive, but at"),
        ({"length_scale": x[1]}, ValueError, "length_scale must be finite and positive"),
        ({"sigma": lambda x: x}, ValueError, "sigma must return an array of shape"),
        ({"sigma": x}, ValueError, r"sigma must have the shape \(\)"),
        ({"sigma": fem.Constant(V.mesh, -1.0)}, ValueError, "sigma must be positive"),
        ({"sigma": ufl.TestFunction(V)}, ValueError, "a value at each point"),
        ({"sigma": interpolate(other, sigma)}, ValueError, "another mesh"),
        ({"anisotropy": ufl.as_matrix([[1, 2 * x[0]], [2 * x[0], 1]])}, ValueError, "definite"),
        ({"anisotropy": ufl.as_matrix([[1, x[0] / 2], [0, 1]])}, ValueError, "symmetric"),
        ({"anisotropy": x[0]}, ValueError, r"shape \(2, 2\)"),
        ({"V": square(4, 2), "sigma": lambda x: 0.01 + (x[0] > 0.4)}, ValueError, "overshoots"),
        ({"V": small_space("serendipity"), "sigma": sigma}, ValueError, "values at points"),
    ]:
        with pytest.raises(error, match=cause):
            dmm.MaternField(**{"V": V, "nu": 1, "length_scale": 0.5} | arguments)
    field = dmm.MaternField(V, 1, 0.5)
    half = fem.functionspace(dmesh.create_rectangle(SELF, [[0, 0], [1, 0.75]], [8, 6]), ("P", 1))
    crossing = square(8, diagonal=dmesh.DiagonalType.left)
    for W in other, square(2), half, crossing:
        with pytest.raises(ValueError, match="must be nested"):
            field.sample(1, noise_of=dmm.MaternField(W, 1, 0.5))
    for call, error, cause in [
        (
            lambda: dmm.MaternField(square(4, 2), 1, 0.5).sample(1, noise_of=field),
            ValueError,
            "degree",
        ),
        (
            lambda: dmm.MaternField(small_space("intervals"), 1, 0.5).sample(1, noise_of=field),
            ValueError,
            "dimensions",
        ),
        (lambda: field.sample(1, noise_of=V), TypeError, "noise_of must be a MaternField"),
        (lambda: field.sample(np.zeros(25)), ValueError, r"must have the shape \(96,\)"),
        (lambda: field.sample(np.nan * field.noise(0)), ValueError, "noise must be finite"),
        (lambda: field.noise(-1), ValueError, "seed must be at least 0"),
    ]:
        with pytest.raises(error, match=cause):
            call()


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_with_a_serial_run(ranks):
    script = Path(__file__).with_name("parts_on_ranks.py")
    assert run_python(script, ranks=ranks).count("done") == ranks
