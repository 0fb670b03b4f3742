import basix
import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy import special
from scipy.optimize import brentq

from benchmarks import meshes
from benchmarks.exact import (
    BallSolution,
    HarmonicsSolution,
    HemisphereSolution,
    RingSolution,
    TwoCapsSolution,
    l2_error,
)
from dolfinx_multimesh.common.round import ball, barycentric_nodes, disc, from_nodes

POWERS = [0.05, 0.3, 0.5, 0.9]
SELF = MPI.COMM_SELF


def on_axis(r):
    return np.array([r, 0 * r, 0 * r])


def zero(mesh):
    return dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))


def sampled(mesh, points):
    """Return each cell's images of the points, and the Jacobians there."""
    table = mesh.ufl_domain().ufl_coordinate_element().basix_element.tabulate(1, points)[..., 0]
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0], : mesh.geometry.dim]
    return table[0] @ nodes, table[1:].transpose(1, 0, 2) @ nodes[:, None]


def volume(mesh):
    points, weights = basix.make_quadrature(mesh.basix_cell(), 16)
    J = sampled(mesh, points)[1]
    return (np.sqrt(np.linalg.det(J @ J.swapaxes(2, 3))) @ weights).sum()


def test_the_disc_has_its_known_values():
    u = BallSolution(0.5, 2)(on_axis(np.array([0, 0.5])))
    assert u[0] == pytest.approx(0.534802, abs=5e-7)
    assert u[1] == pytest.approx(0.4464, abs=5e-5)


@pytest.mark.parametrize("s", POWERS)
@pytest.mark.parametrize("dim", [2, 3])
def test_balls_match_closed_resolvents_down_to_thin_layers(s, dim):
    r = 1 - np.array([0.9, 0.3, 1e-2, 1e-5, 1e-9, 1e-13])
    z = np.exp(np.arange(-260, 400, 0.15))[:, None]
    ratio = special.i0e(z * r) / special.i0e(z)
    if dim == 3:
        ratio = np.expm1(-2 * z * r) / np.expm1(-2 * z) / r
    layer = 1 - np.exp(-z * (1 - r)) * ratio
    # The closed form cancels for small z, where a quotient of power series serves.
    k = np.arange(1, 14)[:, None, None]
    series = (z[z < 1][:, None] / 2) ** (2 * k) / special.factorial(k) / special.poch(dim / 2, k)
    layer[z[:, 0] < 1] = (series * (1 - r ** (2 * k))).sum(axis=0) / (1 + series.sum(axis=0))
    used = z[:, 0] > 1e-150
    u = np.sin(np.pi * s) / np.pi * 0.3 * (z[used] ** (-2 * s) * layer[used]).sum(axis=0)
    assert BallSolution(s, dim)(on_axis(r)) == pytest.approx(u, abs=1e-10)


@pytest.mark.parametrize("s", [0.7, 1.0])
def test_norms_match_eigenfunction_series(s):
    zeros, k = special.jn_zeros(0, 5000), np.pi * np.arange(1, 5001)
    assert BallSolution(s, 2).norm ** 2 == pytest.approx(4 * np.pi * (zeros ** (-2 - 4 * s)).sum())
    assert BallSolution(s, 3).norm ** 2 == pytest.approx(8 * np.pi * (k ** (-2 - 4 * s)).sum())


@pytest.mark.parametrize("s", [*POWERS, 1.0])
def test_the_hemisphere_has_the_legendre_coefficients_of_its_source(s):
    t = np.linspace(-3.2, 3.2, 400)
    z = special.expit(np.pi * np.sinh(t))
    weights = np.pi * np.cosh(t) * z * (1 - z) * (t[1] - t[0])
    u = HemisphereSolution(s, 3.0)(np.array([np.sqrt(1 - z**2), 0 * z, z]))
    for degree in 1, 3, 11:
        tested = weights * special.eval_legendre(degree, z)
        expected = tested.sum() * (3 + degree * (degree + 1)) ** -s
        assert tested @ u == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("s", [0.05, 0.5, 1.0])
@pytest.mark.parametrize("free", [False, True])
def test_the_ring_has_the_first_bessel_coefficient_of_its_source(s, free):
    def mode(k, r, order=0):
        return special.jv(order, k * r) * special.y0(k / 2) - special.yv(order, k * r) * special.j0(
            k / 2
        )

    k = brentq(mode, 1, 7, args=(1, int(free)), xtol=1e-14)
    t = np.linspace(-3, 3, 300)
    share = special.expit(np.pi * np.sinh(t))
    r = (1 + share) / 2
    tested = np.cosh(t) * share * (1 - share) * r * mode(k, r)
    exact = RingSolution(s, free=free)
    assert exact.lambda_min == pytest.approx(k**2, rel=1e-9)
    assert tested @ exact(on_axis(r)) / tested.sum() == pytest.approx(k ** (-2 * s), abs=1e-10)


def test_first_eigenvalues():
    assert BallSolution(0.5, 2).lambda_min == pytest.approx(special.jn_zeros(0, 1)[0] ** 2)
    assert BallSolution(0.5, 3, 1.0).lambda_min == pytest.approx(np.pi**2 + 1)
    assert HemisphereSolution(0.5).lambda_min == pytest.approx(2)


@pytest.mark.parametrize(
    ("make", "cells", "gap"), [(disc, range(24, 60), 1e-13), (ball, range(50, 201), 4e-6)]
)
def test_round_meshes_are_close_well_shaped_and_affine_inside(make, cells, gap):
    mesh = make(SELF)
    dim = mesh.topology.dim
    points = basix.create_lattice(mesh.basix_cell(), 17, basix.LatticeType.equispaced, True)
    x, J = sampled(mesh, points)
    assert len(x) in cells
    assert np.linalg.cond(J).max() < 4.5
    outer = np.isclose(np.linalg.norm(sampled(mesh, np.eye(dim + 1, dim, -1))[0], axis=2), 1)
    weights = np.column_stack([1 - points.sum(axis=1), points])
    on_boundary = (~outer @ weights.T < 1e-12) & (outer.sum(axis=1) > 0)[:, None]
    assert np.abs(np.linalg.norm(x[on_boundary], axis=1) - 1).max() < gap
    assert np.ptp(J[outer.sum(axis=1) < 2], axis=1).max() < 1e-12
    mesh.topology.create_connectivity(dim - 1, dim)
    assert len(dolfinx.mesh.exterior_facet_indices(mesh.topology)) == sum(outer.sum(axis=1) == dim)
    assert volume(mesh) == pytest.approx(2 * np.pi * (dim - 1) / dim, rel=dim * gap)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("cell", meshes.CELLS)
def test_moved_boxes_cover_the_box_once(cell, order):
    assert volume(meshes.moved_box(cell, order, 2, comm=SELF)) == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("kind", ["rolled", "folded"])
def test_sheets_are_not_stretched(kind):
    mesh = meshes.sheet(kind, comm=SELF)
    assert volume(mesh) == pytest.approx(1, rel=1e-9)
    grid = 28 * meshes.flattened(kind, mesh.geometry.x.T)
    assert grid == pytest.approx(np.rint(grid), abs=1e-12)


@pytest.mark.parametrize(
    ("make", "exact"),
    [
        (disc, lambda: BallSolution(0.1, 2)),
        (ball, lambda: BallSolution(0.5, 3)),
        (meshes.ring, lambda: RingSolution(0.3)),
        (meshes.hemisphere, lambda: HemisphereSolution(0.3)),
        (meshes.sphere, lambda: HarmonicsSolution(0.5, 2.0)),
        (meshes.sphere, lambda: TwoCapsSolution(0.5, 2.0, (1, 2, 3))),
    ],
)
def test_the_error_of_zero_on_curved_cells_is_the_norm(make, exact):
    exact = exact()
    assert l2_error(zero(make(comm=SELF)), exact) == pytest.approx(exact.norm, rel=0.005)


def test_the_error_on_curved_cells_matches_assembly():
    mesh = meshes.moved_box("triangle", 3, 3, comm=SELF)
    u = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 3)))
    u.interpolate(lambda x: np.sin(5 * x[0]))
    difference = u - ufl.sin(5 * ufl.SpatialCoordinate(mesh)[0])
    squared = dolfinx.fem.assemble_scalar(dolfinx.fem.form(difference**2 * ufl.dx(degree=20)))
    assert l2_error(u, lambda x: np.sin(5 * x[0])) == pytest.approx(np.sqrt(squared), rel=0.01)


@pytest.mark.parametrize("gdim", [2, 3])
def test_the_error_in_a_curved_layer_1e_13_thick(gdim):
    weights = barycentric_nodes("triangle", 6)
    corners = np.array([[[0, 0], [1, 0], [1, 1]], [[0, 0], [0, 1], [1, 1]]], float)
    mesh = from_nodes(
        SELF, "triangle", 6, np.pad(weights @ corners, [(0, 0), (0, 0), (0, gdim - 2)])
    )
    angle, depth = 0.3 + 0.5 * mesh.geometry.x[:, 0], 1e-13 * mesh.geometry.x[:, 1]
    radius = 1 - depth if gdim == 2 else 1
    x = [radius * np.cos(angle), radius * np.sin(angle), (gdim - 2) * (0.5 + depth)]
    mesh.geometry.x[:] = np.transpose(x)
    error = l2_error(zero(mesh), lambda x: np.ones(x.shape[1]))
    assert error / np.sqrt(0.5e-13) == pytest.approx(1, rel=0.01)
