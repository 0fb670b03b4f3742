"""Polynomials on the reference simplex, and the maps of curved cells."""

from itertools import product
from typing import Any

import basix
import dolfinx
import numba
import numpy as np


def fitted(element: Any, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (m, d) powers, and their (rows, m) coefficients for (rows, m) nodal `values`."""
    d = element.points.shape[1]
    powers = np.array(list(product(range(element.degree + 1), repeat=d)))
    powers = powers[powers.sum(axis=1) <= element.degree]
    # Powers about the centroid, and no explicit inverse: degree 8 must keep twelve digits.
    vandermonde = np.prod((element.points[:, None] - 1 / (d + 1)) ** powers, axis=2)
    return powers, np.ascontiguousarray(np.linalg.solve(vandermonde, values.T).T)


class CellMaps:
    """The maps of the first `count` cells of a mesh of simplices.

    Attributes:
        means: Roughly the mean of each cell's Jacobian determinant.
    """

    def __init__(self, mesh: dolfinx.mesh.Mesh, count: int) -> None:
        cmap, cell = mesh.geometry.cmaps[0], mesh.basix_cell()
        variant = basix.LagrangeVariant(cmap.variant)
        element = basix.create_element(basix.ElementFamily.P, cell, cmap.degree, variant)
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][:count]].transpose(0, 2, 1)
        # Offsets from a vertex keep the digits of a small cell.
        self._origins = nodes[:, :, 0]
        offsets = (nodes - nodes[:, :, :1]).reshape(-1, element.dim)
        self._powers, coefficients = fitted(element, offsets)
        self._coefficients = coefficients.reshape(nodes.shape)

        points = basix.make_quadrature(cell, 2)[0]
        cells, x = np.repeat(np.arange(count), len(points)), np.tile(points.T, count)
        sizes = _forward(cells, x, self._coefficients, self._powers)[1].reshape(-1, len(points))
        self.means = np.maximum(sizes.mean(axis=1), np.finfo(float).tiny)

    def __call__(self, cells: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the (3, n) images of (d, n) points, and the determinants there over `means`."""
        offsets, sizes = _forward(cells, reference, self._coefficients, self._powers)
        return self._origins[cells].T + offsets, sizes / self.means[cells]


@numba.njit(cache=True)
def _forward(
    cells: np.ndarray, reference: np.ndarray, coefficients: np.ndarray, powers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the images of points, and the area or volume that the map's tangents span there."""
    d, degree = powers.shape[1], powers.max()
    x, sizes = np.zeros((3, len(cells))), np.empty(len(cells))
    value, slope = np.ones((3, degree + 1)), np.zeros((3, degree + 1))
    basis, image = np.empty((4, len(powers))), np.empty((4, 3))
    for point, cell in enumerate(cells):
        for i in range(d):
            for power in range(degree):
                value[i, power + 1] = value[i, power] * (reference[i, point] - 1 / (d + 1))
                slope[i, power + 1] = value[i, power] * (power + 1)
        for m in range(len(powers)):
            a, b, c = powers[m, 0], powers[m, 1], powers[m, 2] if d == 3 else 0
            basis[0, m] = value[0, a] * value[1, b] * value[2, c]
            basis[1, m] = slope[0, a] * value[1, b] * value[2, c]
            basis[2, m] = value[0, a] * slope[1, b] * value[2, c]
            basis[3, m] = value[0, a] * value[1, b] * slope[2, c]
        for axis in range(3):
            here = first = second = third = 0.0
            for m in range(len(powers)):
                coefficient = coefficients[cell, axis, m]
                here += coefficient * basis[0, m]
                first += coefficient * basis[1, m]
                second += coefficient * basis[2, m]
                third += coefficient * basis[3, m]
            x[axis, point] = here
            image[1, axis], image[2, axis], image[3, axis] = first, second, third
        # By cross products: the root of det(JᵀJ) has no digits once a cell is 1e-8 thick.
        size = 0.0
        for axis in range(3):
            j, k = (axis + 1) % 3, (axis + 2) % 3
            normal = image[1, j] * image[2, k] - image[1, k] * image[2, j]
            size += normal * (image[3, axis] if d == 3 else normal)
        sizes[point] = abs(size) if d == 3 else np.sqrt(size)
    return x, sizes
