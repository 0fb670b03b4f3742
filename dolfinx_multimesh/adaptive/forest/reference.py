"""The reference simplex: its entities, polynomials, and how they restrict to its halves."""

from functools import cache

import basix
import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Ints

CELL_TYPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
# The highest degrees of the rules with the fewest points.
_XIAO_GIMBUTAS = {2: 30, 3: 15}


@cache
def entities(dim: int, entity_dim: int) -> Ints:
    """Return the vertices of each sub-entity. Facet i lies opposite vertex i."""
    return np.array(basix.topology(CELL_TYPES[dim])[entity_dim], dtype=np.int32)


def corners(dim: int) -> Floats:
    """Return the vertices, of shape (dim + 1, dim)."""
    return np.vstack([np.zeros(dim), np.eye(dim)])


def barycentric(points: Floats) -> Floats:
    """Return the barycentric coordinates (..., dim + 1) of reference points (..., dim)."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def slopes(dim: int) -> Floats:
    """Return the gradients of the barycentric coordinates, of shape (dim + 1, dim)."""
    return np.vstack([-np.ones(dim), np.eye(dim)])


@cache
def symmetric_units(dim: int) -> Floats:
    """Return the symmetric unit matrices, in the order of the upper triangle's rows."""
    rows, columns = np.triu_indices(dim)
    units = np.zeros((len(rows), dim, dim))
    units[np.arange(len(rows)), rows, columns] = units[np.arange(len(rows)), columns, rows] = 1
    return units


@cache
def quadrature(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Return a rule that is exact up to `degree`, with positive weights that sum to one.

    Its points are strictly inside, where piecewise data has one value. Those of some of Basix's
    default rules are not.
    """
    tabulated = degree <= _XIAO_GIMBUTAS.get(dim, -1)
    kind = basix.QuadratureType.xiao_gimbutas if tabulated else basix.QuadratureType.gauss_jacobi
    points, weights = map(np.asarray, basix.make_quadrature(CELL_TYPES[dim], max(degree, 1), kind))
    return points, weights / weights.sum()


def guard_points(dim: int) -> Floats:
    """Return the vertices and edge midpoints, moved just inside.

    A jump that cuts the cell separates some of them, and one that follows its boundary does not.
    """
    points = np.vstack([corners(dim), corners(dim)[entities(dim, 1)].mean(axis=1)])
    return points + 1e-6 * (1 / (dim + 1) - points)


@cache
def guarded_rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Return a `quadrature` followed by the `guard_points`, whose weight is zero."""
    (points, weights), guards = quadrature(dim, degree), guard_points(dim)
    return np.vstack([points, guards]), np.r_[weights, np.zeros(len(guards))]


@cache
def lagrange(dim: int, degree: int) -> basix.finite_element.FiniteElement:
    """Return the Lagrange element with the nodes that DOLFINx uses by default."""
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(
        basix.ElementFamily.P, CELL_TYPES[dim], degree, variant, discontinuous=degree == 0
    )


def nodes(dim: int, degree: int) -> Floats:
    """Return the (n, dim) nodes of the Lagrange element."""
    return np.asarray(lagrange(dim, degree).points, dtype=float)


def nodal(degree: int, points: Floats) -> Floats:
    """Return the Lagrange basis at reference points, of shape (points, basis)."""
    element = lagrange(points.shape[1], degree)
    return np.asarray(element.tabulate(0, np.ascontiguousarray(points)))[0, :, :, 0]


def gradients(degree: int, points: Floats) -> Floats:
    """Return its gradients, of shape (dim, points, basis)."""
    element = lagrange(points.shape[1], degree)
    return np.asarray(element.tabulate(1, np.ascontiguousarray(points)))[1:, :, :, 0]


def orthonormal(degree: int, points: Floats) -> Floats:
    """Return polynomials, orthonormal for the mean over the cell, of shape (points, basis)."""
    cell = CELL_TYPES[points.shape[1]]
    kind = basix.PolynomialType.legendre
    values = np.asarray(
        basix.tabulate_polynomials(kind, cell, degree, np.ascontiguousarray(points))
    )
    return values.T / values[0, 0]


def mean_squares(values: Floats) -> Floats:
    """Return each cell's mean square, from (cells, m) coefficients in an orthonormal basis."""
    return np.einsum("ci,ci->c", values, values)


@cache
def restrictions(dim: int, degree: int, *, modal: bool = False) -> Floats:
    """Return the matrices that carry a polynomial from a cell to its halves.

    Entry [e, h] of the (edges, 2, n, n) array maps the parent's coefficients to a half's.
    Half h keeps end h of edge e, and has the midpoint in place of the other end.
    """
    basis = orthonormal if modal else nodal
    points, _ = quadrature(dim, 2 * degree)
    inverse = np.linalg.pinv(basis(degree, points))
    matrices = np.empty((len(entities(dim, 1)), 2, len(inverse), len(inverse)))
    for edge, ends in enumerate(entities(dim, 1)):
        for half in range(2):
            vertices = corners(dim)
            vertices[ends[1 - half]] = vertices[ends].mean(axis=0)
            matrices[edge, half] = inverse @ basis(degree, barycentric(points) @ vertices)
    # Exact zeros keep a boundary value exactly zero all the way down.
    matrices[np.abs(matrices) < 1e-13] = 0
    return matrices


@cache
def nodal_to_modal(dim: int, degree: int) -> Floats:
    """Return the matrix from nodal values to coefficients in the orthonormal basis.

    That basis is ordered by degree, so a higher degree's coefficients continue these with zeros.
    """
    points, weights = quadrature(dim, 2 * degree)
    return (orthonormal(degree, points).T * weights) @ nodal(degree, points)


@cache
def raising(dim: int, degree: int, higher: int) -> Floats:
    """Return the matrix from nodal values to those of the same polynomial in a higher degree."""
    return nodal(degree, nodes(dim, higher))


@cache
def modal_gradients(dim: int, degree: int) -> Floats:
    """Return the (n, dim, m) gradients of the Lagrange basis, in the orthonormal one."""
    points, weights = quadrature(dim, 2 * degree)
    modes = weights[:, None] * orthonormal(degree - 1, points)
    return np.ascontiguousarray((gradients(degree, points).mT @ modes).swapaxes(0, 1))
