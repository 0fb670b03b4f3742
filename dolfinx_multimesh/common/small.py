"""Many matrices of order 2 or 3 at once. LAPACK would take ten times as long for each."""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.jit import inner

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]


def determinants(matrices: Floats) -> Floats:
    """Return those of (..., n, n) matrices, for n up to 3."""
    n = matrices.shape[-1]
    return np.sum([matrices[..., 0, j] * _cofactor(matrices, 0, j) for j in range(n)], axis=0)


def inverses(matrices: Floats) -> Floats:
    """Return those of (..., n, n) matrices that are far from singular."""
    n = matrices.shape[-1]
    adjugates = np.array([[_cofactor(matrices, j, i) for j in range(n)] for i in range(n)])
    return np.moveaxis(adjugates / determinants(matrices), (0, 1), (-2, -1))


def _cofactor(matrices: Floats, i: int, j: int) -> Floats:
    if (n := matrices.shape[-1]) < 3:
        minor = matrices[..., 1 - i, 1 - j] if n == 2 else np.ones(matrices.shape[:-2])
        return (-1) ** (i + j) * minor
    p, q, r, s = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
    return matrices[..., p, r] * matrices[..., q, s] - matrices[..., p, s] * matrices[..., q, r]


@inner
def cross(p: Vector, q: Vector) -> Vector:
    """Return the cross product, within a kernel."""
    return p[1] * q[2] - p[2] * q[1], p[2] * q[0] - p[0] * q[2], p[0] * q[1] - p[1] * q[0]


@inner
def dot(p: Vector, q: Vector) -> float:
    """Return the inner product, within a kernel."""
    return p[0] * q[0] + p[1] * q[1] + p[2] * q[2]


@inner
def vector(x: Floats) -> Vector:
    """Return the two or three numbers of an array as a vector, within a kernel."""
    return x[0], x[1], x[2] if len(x) == 3 else 0.0


@inner
def rows_of(matrix: Floats) -> Matrix:
    """Return those of a matrix, within a kernel. One of order 2 gets a 1 on its diagonal."""
    last = vector(matrix[2]) if len(matrix) == 3 else (0.0, 0.0, 1.0)
    return vector(matrix[0]), vector(matrix[1]), last


@inner
def adjugate(columns: Matrix) -> Matrix:
    """Return the rows of a matrix's inverse, times its determinant, within a kernel."""
    p, q, r = columns
    return cross(q, r), cross(r, p), cross(p, q)


@inner
def times(rows: Matrix, x: Vector) -> Vector:
    """Return the product of a matrix and a vector, within a kernel."""
    return dot(rows[0], x), dot(rows[1], x), dot(rows[2], x)
