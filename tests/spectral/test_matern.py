"""MaternField against Matérn's formula, the sphere's series and dense matrices."""

import re
import warnings

import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh
from fields import SPACES, TILTED, basis_at, box, matern, shuffled, small_space, variance
from operators import (
    SELF,
    Dense,
    laplacian,
    mass,
    sphere,
    square,
    twins,
    values_at,
    zero_boundary,
)
from scipy import integrate, special, stats

import dolfinx_multimesh as dmm
from dolfinx_multimesh.spectral.fields import formulas, noise
from dolfinx_multimesh.spectral.fields.cells import Cells

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def coarse():
    warnings.filterwarnings("ignore", "the mesh is too coarse")


@pytest.mark.parametrize(
    ("dim", "n", "degree", "nu", "length", "A"),
    [
        (1, 4000, 1, 0.3, 0.1, None),
        (1, 200, 1, 0.5, 0.1, None),
        (1, 100, 2, 4.2, 0.1, [[0.25]]),
        (2, 100, 1, 0.8, 0.1, None),
        (2, 30, 2, 1, 0.15, None),
        (2, 30, 2, 2.5, 0.15, TILTED),
        (3, 36, 1, 1.5, 0.2, None),
        (3, 32, 1, 2, 0.2, [[1.2, 0.2, 0], [0.2, 0.8, 0], [0, 0, 0.9]]),
    ],
)
def test_the_covariance_is_materns(dim, n, degree, nu, length, A):
    V, centre = fem.functionspace(box(dim, n), ("Lagrange", degree)), [0.5] * dim
    c = dmm.MaternField(V, nu, length, 3.0, anisotropy=A).covariance(centre)
    x = V.tabulate_dof_coordinates()[:, :dim] - centre
    r = np.sqrt(np.sum(x * (x if A is None else x @ np.linalg.inv(A)), axis=1)) / length
    inside, top = np.abs(x).max(axis=1) < 0.35, values_at(c, centre)[0]
    assert top == pytest.approx(9, rel=0.03)
    assert np.abs(c.x.array / top - matern(nu, r))[inside].max() < 0.02
    if nu == 1:
        assert values_at(c, [0.8, 0.5]) / top == pytest.approx(0.139667, abs=2e-3)


@pytest.mark.parametrize("nu", [0.5, 0.8, 1.5, 3])
def test_the_variance_near_a_flat_side(nu):
    V = square(60 if nu < 0.8 else 40, 2)
    fields = {b: dmm.MaternField(V, nu, 0.2, boundary=b) for b in ("robin", "neumann", "dirichlet")}
    for x in 0, 0.05, 0.1, 0.2, 0.3:
        assert variance(fields["robin"], [x, 0.5]) == pytest.approx(1, abs=0.15)
    assert variance(fields["neumann"], [0, 0.5]) == pytest.approx(2, rel=0.03)
    assert variance(fields["dirichlet"], [0, 0.5]) == 0
    assert variance(fields["dirichlet"], [0.1, 0.5]) == pytest.approx(1 - matern(nu, 1), abs=0.03)


def test_sides_have_the_same_variance_with_anisotropy():
    field = dmm.MaternField(square(36, 2), 2, 0.1, anisotropy=[[3, 0.6], [0.6, 0.6]])
    sides = [variance(field, point) for point in ([0, 0.5], [0.5, 0])]
    isotropic = dmm.MaternField(square(36, 2), 2, 0.1)
    assert sides == pytest.approx([variance(isotropic, [0, 0.5])] * 2, abs=0.01)


@pytest.mark.parametrize(("nu", "beta"), [(0.25, 1.87), (0.5, 1), (1, 0.62), (3, 0.33)])
def test_the_robin_coefficient_against_the_half_spaces_eigenfunctions(nu, beta):
    assert formulas.robin_coefficient(nu) == pytest.approx(beta, abs=0.01)

    def density(k):
        return (1 + k**2) ** -(nu + 0.5) * 2 / special.beta(nu, 0.5)

    # The eigenfunctions are cos(kx - atan(β / k)). Here x = 0.4.
    parts = {"cos": lambda k: k**2 - beta**2, "sin": lambda k: 2 * k * beta}
    exact = 1 + sum(
        integrate.quad(
            lambda k, part=part: density(k) * part(k) / (k**2 + beta**2),
            0,
            np.inf,
            weight=name,
            wvar=0.8,
        )[0]
        for name, part in parts.items()
    )
    assert formulas.half_space_variance(nu, beta, np.array([0.4])) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize(("nu", "length"), [(1, 2**0.5), (1.7, 0.6)])
def test_the_sphere_matches_its_series(nu, length):
    V, kappa, n = (
        fem.functionspace(sphere(24), ("Lagrange", 1)),
        np.sqrt(2 * nu) / length,
        np.arange(400),
    )
    weights = nu * kappa ** (2 * nu) * (2 * n + 1) * (kappa**2 + n * (n + 1)) ** -(nu + 1)
    if nu == 1:
        assert weights.sum() / (4 * np.pi) == pytest.approx(0.122206, abs=1e-6)
    field = dmm.MaternField(V, nu, length)
    for point in [0, 0, 1], [0.36, 0.48, 0.8]:  # The second is not on the flat triangles.
        exact = np.polynomial.legendre.legval(V.tabulate_dof_coordinates() @ point, weights)
        assert np.abs(field.covariance(point).x.array - exact).max() < 0.01 * weights.sum()


@pytest.mark.usefixtures("coarse")
def test_anisotropy_on_a_surface_acts_along_it():
    A, turn = np.diag([2, 1, 0.6]), stats.special_ortho_group.rvs(3, random_state=0)
    tilted = square(10, gdim=3)
    tilted.mesh.geometry.x[:] = tilted.mesh.geometry.x @ turn
    plane = dmm.MaternField(square(10), 1.5, 0.3, anisotropy=(turn @ A @ turn.T)[:2, :2], rtol=1e-7)
    c = dmm.MaternField(tilted, 1.5, 0.3, anisotropy=A, rtol=1e-7).covariance([0.1, 0.45, 0] @ turn)
    assert c.x.array == pytest.approx(plane.covariance([0.1, 0.45]).x.array, abs=1e-6)
    ball = dmm.MaternField(fem.functionspace(sphere(40), ("P", 1)), 1.5, 0.15, anisotropy=A)
    assert [variance(ball, point) for point in np.eye(3)] == pytest.approx([1] * 3, abs=0.03)


@pytest.mark.parametrize("name", SPACES)
def test_the_loads_covariance_is_the_mass_matrix(name):
    V = small_space(name)
    white = noise.WhiteNoise(V, Cells(V.mesh), np.eye(V.mesh.geometry.dim))
    root = np.array([white.load(row) for row in np.eye(white.size)])
    M = fem.assemble_matrix(fem.form(mass(V))).to_dense()
    assert np.abs(root.T @ root - M).max() < 1e-13 * M.max()


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize("name", SPACES)
def test_covariance_and_samples_meet_rtol(name):
    V, nu, length, rtol = small_space(name), 0.7, 0.5, 1e-6
    boundary = "dirichlet" if name == "triangles" else "neumann"
    field, d = dmm.MaternField(V, nu, length, 2, boundary=boundary, rtol=rtol), V.mesh.topology.dim
    kappa = np.sqrt(2 * nu) / length
    a = laplacian(V) + fem.Constant(V.mesh, kappa**2) * mass(V)
    exact = Dense(a, zero_boundary(V) if boundary == "dirichlet" else [])
    tau = 2 * (4 * np.pi) ** (d / 4) * kappa**nu * np.sqrt(special.poch(nu, d / 2))
    roots = exact.vectors * tau * exact.values ** -(nu / 2 + d / 4)

    geometry = V.mesh.geometry
    nodes = geometry.x[geometry.dofmaps[0][3], : geometry.dim]
    point = geometry.cmaps[0].push_forward(np.array([[0.2, 0.3, 0.1][:d]]), nodes)[0]
    (basis,) = basis_at(V, [point], [3])
    assert exact.error(field.covariance(point), roots @ roots.T @ basis) < rtol
    load = field.internals.noise.load(field.noise(1))
    assert exact.error(field.sample(1), roots @ exact.vectors.T @ load) < rtol


@pytest.mark.usefixtures("coarse")
def test_samples_have_that_covariance_and_are_independent():
    V = square(4)
    field = dmm.MaternField(V, 0.8, 0.4, 1.5, anisotropy=TILTED)
    C = np.array([field.covariance(x).x.array for x in V.tabulate_dof_coordinates()])
    samples = np.array([field.sample(seed).x.array for seed in range(400)])

    def fits(samples):
        """With the right covariance, these are independent standard normal numbers."""
        z = np.linalg.solve(np.linalg.cholesky(C), samples.T)
        size, count = z.shape
        return (
            abs(z.var() - 1) < 4 * np.sqrt(2 / z.size)
            and np.abs(z @ z.T / count - np.eye(size)).max() < 5 / np.sqrt(count)
            and np.abs(z[:, 1:] @ z[:, :-1].T / count).max() < 5 / np.sqrt(count)
            and stats.kstest(z.ravel(), "norm").pvalue > 1e-3
        )

    assert fits(samples)
    assert not fits(1.2 * samples)
    assert not fits(np.repeat(samples[::2], 2, axis=0))


def test_the_noise_of_a_regular_grid_has_no_pattern():
    V = square(128, cell_type=dmesh.CellType.quadrilateral)
    white = noise.WhiteNoise(V, Cells(V.mesh), np.eye(2))
    grid = np.rint(128 * V.tabulate_dof_coordinates()[:, :2]).astype(int)
    loads = np.zeros((8, 129, 129))
    loads[:, *grid.T] = [white.load(white.normals(seed)) for seed in (*range(6), 2**32, 2**80)]
    # Every other inner vertex: these share no cell.
    z = loads[:, 1::2, 1::2] * 128 * 1.5
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    correlations = np.fft.ifftn(np.abs(np.fft.fftn(z)) ** 2).real.ravel() / z.size
    assert np.abs(correlations[1:]).max() < 5.5 / np.sqrt(z.size)


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_seed_gives_one_field_for_any_numbering_and_units(dim):
    before, mesh = repr(np.random.get_state()), box(dim, 3)  # noqa: NPY002
    other = shuffled(mesh)
    other.geometry.x[:] *= 1e-9
    V, W = (fem.functionspace(m, ("Lagrange", 2)) for m in (mesh, other))
    u, w = (
        dmm.MaternField(V, 1.2, 0.5).sample(7),
        dmm.MaternField(W, 1.2, 0.5e-9).sample(np.int8(7)),
    )
    assert w.x.array == pytest.approx(values_at(u, 1e9 * W.tabulate_dof_coordinates()), abs=1e-4)
    assert repr(np.random.get_state()) == before  # noqa: NPY002


@pytest.mark.parametrize(("nu", "A"), [(0.5, None), (2, None), (1, np.diag([1, 0.25])), (60, None)])
def test_a_coarse_mesh_gets_a_warning_with_a_size_that_does(nu, A):
    with pytest.warns(RuntimeWarning, match="too coarse for this length_scale") as caught:
        dmm.MaternField(square(4), nu, 0.2, anisotropy=A)
    assert caught[0].filename == __file__
    size = float(re.search(r"diameter (\S+) would do", str(caught[0].message))[1])
    field = dmm.MaternField(square(2 * int(0.5**0.5 / size + 1)), nu, 0.2, anisotropy=A)
    assert variance(field, [0.5, 0.5]) == pytest.approx(1, abs=0.05)


def test_cells_that_are_stretched_like_the_field_resolve_it():
    V = fem.functionspace(dmesh.create_rectangle(SELF, [[0, 0], [100, 1]], [30, 30]), ("P", 1))
    field = dmm.MaternField(V, 1.5, 0.2, anisotropy=np.diag([1e4, 1]))
    assert variance(field, [50, 0.5]) == pytest.approx(1, abs=0.03)


def test_the_warning_says_where_the_large_cells_are():
    V = fem.functionspace(dmesh.create_rectangle(SELF, [[0, 0], [2, 1]], [40, 20]), ("P", 1))
    x = V.mesh.geometry.x[:, 0]
    x += 9 * np.maximum(x - 1.5, 0)
    where = r"in part: 400 of .* in \[1.5, 6.5\] × \[0, 1\], and the others in \[0, 1.5\] × "
    with pytest.warns(RuntimeWarning, match=where):
        dmm.MaternField(V, 1, 0.3)


def shape(name):
    """A mesh of this name. Its thin parts are 0.05 across, and the rest is 0.5 or more."""
    turn = stats.special_ortho_group.rvs(3, random_state=1)
    match name:
        case "interval":
            return dmesh.create_interval(SELF, 4, [0, 0.05])
        case "strip" | "turned strip":
            mesh = dmesh.create_rectangle(SELF, [[0, 0], [2, 0.05]], [40, 2])
            turn = np.eye(3) if name == "strip" else [[0.8, 0.6, 0], [-0.6, 0.8, 0], [0, 0, 1]]
        case "ring" | "disc" | "arm" | "L":
            mesh, turn = dmesh.create_rectangle(SELF, [[-1, -1], [1, 1]], [80, 80]), np.eye(3)
            inside = {
                "ring": lambda x: abs(np.hypot(x[0], x[1]) - 0.9) < 0.04,
                "disc": lambda x: np.hypot(x[0], x[1]) < 0.3,
                "arm": lambda x: (x[0] < -0.49) & (x[1] < -0.49) | (x[1] < -0.94),
                "L": lambda x: (x[0] < -0.49) | (x[1] < -0.49),
            }
            mesh = dmesh.create_submesh(mesh, 2, dmesh.locate_entities(mesh, 2, inside[name]))[0]
        case "ribbon":
            mesh = square(20, gdim=3).mesh
            mesh.geometry.x[:, 1] *= 0.05
        case "sphere":
            mesh = sphere(4)
            mesh.geometry.x[:] *= 0.02
        case _:
            kind = dmesh.CellType.prism if "prisms" in name else dmesh.CellType.tetrahedron
            sides = {"plate": [1, 1, 0.05], "rod": [0.05, 1, 0.05], "cube": [0.5] * 3}
            mesh = dmesh.create_box(SELF, [[0, 0, 0], sides[name.split()[0]]], [6, 6, 5], kind)
    mesh.geometry.x[:] = mesh.geometry.x @ turn
    return mesh


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize(
    "name",
    ["interval", "strip", "turned strip", "ring", "arm", "ribbon", "plate", "plate prisms", "rod"],
)
def test_a_thin_domain_gets_a_warning(name):
    V, boundary = fem.functionspace(shape(name), ("P", 1)), "neumann" if " " in name else "robin"
    with pytest.warns(RuntimeWarning, match="thinner than the field's length.*Pad it") as caught:
        warnings.filterwarnings("ignore", "the mesh is too coarse")
        dmm.MaternField(V, 1, 0.2, boundary=boundary)
    assert caught[0].filename == __file__
    assert name != "arm" or re.search(r"in \[-0.\d+, 1\] × \[-1, -0.95\]", str(caught[0].message))
    dmm.MaternField(V, 1, 0.02, boundary=boundary)


@pytest.mark.usefixtures("coarse")
@pytest.mark.parametrize("name", ["disc", "L", "cube", "cube prisms", "sphere"])
def test_other_domains_get_none(name):
    V = fem.functionspace(shape(name), ("P", 1))
    for length in 0.001, 0.1, 0.4:
        dmm.MaternField(V, 1, length, boundary="neumann")


@pytest.mark.usefixtures("coarse")
def test_thinness_is_measured_along_the_anisotropy():
    V = fem.functionspace(shape("turned strip"), ("P", 1))
    along, across = np.outer([0.8, 0.6], [0.8, 0.6]), np.outer([-0.6, 0.8], [-0.6, 0.8])
    dmm.MaternField(V, 1, 0.2, anisotropy=along + across / 100)
    dmm.MaternField(square(40), 1, 0.3, anisotropy=along + across / 100)
    for W, A in (V, along / 100 + across), (square(40), np.diag([1, 100])):
        with pytest.raises(RuntimeWarning, match="thinner than"):
            dmm.MaternField(W, 1, 0.2, anisotropy=A)


def test_padding_a_strip_gives_materns_correlation():
    padded = dmesh.create_rectangle(SELF, [[-0.4, -0.4], [2.4, 0.44]], [140, 42])
    c = dmm.MaternField(fem.functionspace(padded, ("P", 2)), 0.5, 0.2).covariance([1, 0.02])
    assert values_at(c, [[1, 0.02], [1.2, 0.02]]) == pytest.approx([1, np.exp(-1)], rel=0.02)


@pytest.mark.parametrize("submesh", [False, True])
def test_cells_in_one_place_have_independent_noise(submesh):
    mesh = (
        dmesh.create_submesh(twins(), 2, np.arange(64, dtype=np.int32))[0] if submesh else twins()
    )
    V = fem.functionspace(mesh, ("P", 1))
    white = noise.WhiteNoise(V, Cells(mesh), np.eye(2))
    loads = np.array([white.load(white.normals(seed)) for seed in range(1000)])
    M = fem.assemble_matrix(fem.form(mass(V))).to_dense()
    root = np.sqrt(M.diagonal())
    assert np.abs((loads.T @ loads / 1000 - M) / root / root[:, None]).max() < 6 / np.sqrt(1000)


@pytest.mark.usefixtures("coarse")
def test_on_a_moved_mesh_samples_stay_and_points_are_refused():
    V = square(4)
    field = dmm.MaternField(V, 1, 0.5)
    before = field.sample(1)
    V.mesh.geometry.x[:] *= 2
    assert np.array_equal(field.sample(1).x.array, before.x.array)
    with pytest.raises(ValueError, match="mesh has moved"):
        field.covariance([0.5, 0.5])


@pytest.mark.usefixtures("coarse")
def test_bad_input():
    V = square(4)
    vectors = fem.functionspace(V.mesh, ("Lagrange", 1, (2,)))
    for arguments, error, cause in [
        *(
            ({name: x}, ValueError, f"{name} must be positive")
            for name in ("nu", "length_scale", "sigma")
            for x in (0, -1, np.nan, np.inf)
        ),
        ({"nu": "1"}, TypeError, "nu must be a real number"),
        ({"V": V.mesh}, TypeError, "function space"),
        ({"V": vectors}, ValueError, "scalar space"),
        ({"V": vectors.sub(0)}, ValueError, "collapse"),
        ({"V": fem.functionspace(V.mesh, ("DG", 1))}, ValueError, "continuous space"),
        ({"V": fem.functionspace(V.mesh, ("CR", 1))}, ValueError, "continuous space"),
        ({"V": small_space("prisms")}, ValueError, 'on prisms.*Use "neumann"'),
        ({"V": small_space("prisms"), "boundary": "dirichlet"}, ValueError, "on prisms"),
        ({"boundary": "periodic"}, ValueError, "boundary must be one of"),
        ({"anisotropy": [[1, 2], [2, 1]]}, ValueError, "positive definite"),
        ({"anisotropy": np.ones((2, 2))}, ValueError, "positive definite"),
        ({"anisotropy": [[1, 0.1], [0, 1]]}, ValueError, "symmetric"),
        ({"anisotropy": np.eye(3)}, ValueError, r"shape \(2, 2\)"),
        ({"anisotropy": [[1, 0], [1]]}, ValueError, "rows of one length"),
        ({"anisotropy": np.nan * TILTED}, ValueError, "finite"),
        ({"anisotropy": "isotropic"}, TypeError, "real numbers"),
        ({"rtol": 1}, ValueError, "rtol must be"),
        ({"length_scale": 1e20, "boundary": "neumann"}, ValueError, "length_scale is so large"),
    ]:
        with pytest.raises(error, match=cause):
            dmm.MaternField(**{"V": V, "nu": 1, "length_scale": 0.5} | arguments)
    field, ball = (dmm.MaternField(W, 1, 0.5) for W in (V, fem.functionspace(sphere(4), ("P", 1))))
    for call, argument, error, cause in [
        (field.sample, -1, ValueError, "seed must be at least 0"),
        (field.sample, 0.5, TypeError, "seed must be an integer"),
        (field.sample, None, TypeError, "seed must be an integer"),
        (field.covariance, [1.001, 0.5], ValueError, "outside the mesh"),
        (field.covariance, [0.5, 0.5, 1], ValueError, "outside the mesh"),
        (field.covariance, 0.5, ValueError, "2 coordinates"),
        (field.covariance, [np.nan, 0], ValueError, "finite"),
        (ball.covariance, [0, 0, 0.7], ValueError, "outside the mesh"),
    ]:
        with pytest.raises(error, match=cause):
            call(argument)
