"""Polynomials on cells, evaluated at points that each lie in a cell of their own.

In Bernstein's basis that is quick, and unlike with monomials a high degree loses no digits.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy.special import factorial

from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.forest import reference


class Polynomials:
    """One polynomial for each row of (cells, n) nodal values."""

    def __init__(self, dim: int, degree: int, values: Floats) -> None:
        self._powers, change = _tables(dim, degree)
        self._coefficients = values @ change

    def __call__(self, rows: Ints, weights: Floats) -> Floats:
        """Return the values at points with (points, dim + 1) barycentric `weights` in `rows`."""
        return _evaluate(self._coefficients, self._powers, rows, weights)


@cache
def _tables(dim: int, degree: int) -> tuple[Ints, Floats]:
    """Return (n, 4) powers of the barycentric coordinates, and the matrix from nodal values."""
    every = np.array(list(product(range(degree + 1), repeat=dim + 1)), np.int32)
    powers = every[every.sum(axis=1) == degree]
    scales = factorial(degree) / factorial(powers).prod(axis=1)
    at_nodes = (reference.barycentric(reference.nodes(dim, degree))[:, None] ** powers).prod(axis=2)
    return np.pad(powers, [(0, 0), (0, 3 - dim)]), np.linalg.inv(at_nodes * scales).T * scales


@kernel
def _evaluate(coefficients: Floats, powers: Ints, rows: Ints, weights: Floats) -> Floats:
    degree = powers[0, 0] + powers[0, 1] + powers[0, 2] + powers[0, 3]
    values, table = np.empty(len(rows)), np.empty((4, degree + 1))
    for i in range(4):
        table[i, 0] = 1
    for k in range(len(rows)):
        for i in range(weights.shape[1]):
            for power in range(degree):
                table[i, power + 1] = table[i, power] * weights[k, i]
        row, total = rows[k], 0.0
        for n in range(len(powers)):
            term = table[0, np.uint32(powers[n, 0])] * table[1, np.uint32(powers[n, 1])]
            term *= table[2, np.uint32(powers[n, 2])] * table[3, np.uint32(powers[n, 3])]
            total += coefficients[row, n] * term
        values[k] = total
    return values
