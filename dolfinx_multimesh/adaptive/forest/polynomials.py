"""Polynomials on cells, at reference points that differ from cell to cell.

In Bernstein's basis that is quick, and unlike with monomials a high degree loses no digits.
"""

from functools import cache
from itertools import product
from math import prod

import numpy as np
from scipy.special import factorial

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.common.jit import inner, kernel

# So many points share each vector operation.
_BLOCK = 64


class Polynomials:
    """A polynomial for each row of (rows, ..., n) coefficients in the orthonormal basis.

    Attributes:
        powers: The (n, 4) powers of the barycentric coordinates.
        coefficients: The (rows, components, n) factors on the products of those.
    """

    def __init__(self, dim: int, degree: int, modal: Floats) -> None:
        self.powers, change = _tables(dim, degree)
        self._shape, size = modal.shape[1:-1], modal.shape[-1]
        self.coefficients = (modal.reshape(-1, size) @ change).reshape(-1, prod(self._shape), size)

    @classmethod
    def through(cls, dim: int, degree: int, nodal: Floats) -> "Polynomials":
        """Return the polynomials with these values at the Lagrange nodes."""
        return cls(dim, degree, nodal @ reference.nodal_to_modal(dim, degree).T)

    @property
    def hull(self) -> Floats:
        """The (rows, ..., n) Bernstein coefficients, whose convex hull holds all values."""
        counts = factorial(self.powers[0].sum()) / factorial(self.powers).prod(axis=1)
        return (self.coefficients / counts).reshape(len(self.coefficients), *self._shape, -1)

    def __call__(self, rows: Ints, points: Floats) -> Floats:
        """Return the (..., n, m) values of n `rows` at their (n, m, dim) reference points."""
        out = np.zeros((self.coefficients.shape[1], points[..., 0].size))
        flat = np.ascontiguousarray(points).reshape(-1, points.shape[2])
        room = _room(self.powers, _BLOCK)
        _evaluate(self.coefficients, self.powers, rows.repeat(points.shape[1]), flat, *room, out)
        return out.reshape(*self._shape, *points.shape[:2])


def project(values: Floats, degree: int, points: Floats) -> Floats:
    """Return the means of (n, m) values times each orthonormal polynomial at (n, m, dim) points."""
    powers, change = _tables(points.shape[2], degree)
    sums = np.zeros((len(values), len(powers)))
    _project(values, powers, points, *_room(powers, points.shape[1]), sums)
    return sums @ change.T / points.shape[1]


@cache
def _tables(dim: int, degree: int) -> tuple[Ints, Floats]:
    """Return (n, 4) powers of the barycentric coordinates, and the orthonormal basis in those."""
    every = np.array(list(product(range(degree + 1), repeat=dim + 1)), np.int32)
    powers, nodes = every[every.sum(axis=1) == degree], reference.nodes(dim, degree)
    at_nodes = (reference.barycentric(nodes)[:, None] ** powers).prod(axis=2)
    change = np.linalg.solve(at_nodes, reference.orthonormal(degree, nodes)).T
    return np.pad(powers, [(0, 0), (0, 3 - dim)]), change


def _room(powers: Ints, points: int) -> tuple[Floats, Floats]:
    """Return the `table` and `out` of `_basis`."""
    return np.ones((4, powers[-1, 0] + 1, points)), np.empty((len(powers), points))


@inner
def _basis(powers: Ints, points: Floats, table: Floats, out: Floats) -> None:
    """Fill `out[n, point]`. `table[coordinate, power, point]` is room, and holds ones at first."""
    count, dim = points.shape
    for m in range(count if table.shape[1] > 1 else 0):
        table[0, 1, m] = 1.0
        for axis in range(dim):
            table[axis + 1, 1, m] = points[m, axis]
            table[0, 1, m] -= points[m, axis]
    for i in range(dim + 1):
        for power in range(2, table.shape[1]):
            for m in range(count):
                table[i, power, m] = table[i, power - 1, m] * table[i, 1, m]
    for n in range(len(powers)):
        p, q, r, s = powers[n, 0], powers[n, 1], powers[n, 2], powers[n, 3]
        for m in range(count):
            out[n, m] = table[0, p, m] * table[1, q, m] * table[2, r, m] * table[3, s, m]


@kernel
def _evaluate(
    coefficients: Floats,
    powers: Ints,
    rows: Ints,
    points: Floats,
    table: Floats,
    basis: Floats,
    out: Floats,
) -> None:
    for start in range(0, len(rows), _BLOCK):
        block = rows[start : start + _BLOCK]
        _basis(powers, points[start : start + _BLOCK], table, basis)
        for part in range(len(out)):
            total = out[part, start : start + _BLOCK]
            for n in range(len(powers)):
                for m in range(len(block)):
                    total[m] += coefficients[np.uint32(block[m]), part, n] * basis[n, m]


@kernel
def _project(
    values: Floats, powers: Ints, points: Floats, table: Floats, basis: Floats, out: Floats
) -> None:
    count = points.shape[1]
    for k in range(len(values)):
        _basis(powers, points[k], table, basis)
        for n in range(len(powers)):
            total = 0.0
            for m in range(count):
                total += values[k, m] * basis[n, m]
            out[k, n] = total
