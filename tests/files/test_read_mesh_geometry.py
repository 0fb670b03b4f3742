"""Which cells make a mesh, at any scale."""

import numpy as np
import pytest
from mesh_samples import box, num_cells, write_cells
from scipy.spatial import Delaunay

from dolfinx_multimesh.files import read_mesh


def rotated(x):
    return x @ np.linalg.qr(np.random.default_rng(1).normal(size=(x.shape[1],) * 2))[0]


def stretched(x):
    return x * [1e-6, 1, 1][: x.shape[1]]


MAPS = {
    "unit": lambda x: x,
    "tiny": lambda x: 1e-5 * rotated(x),
    "huge": lambda x: 1e5 * rotated(x),
    "far": lambda x: 1e7 + rotated(x),
    "stretched": stretched,
    "stretched askew": lambda x: 10 + rotated(stretched(x)),
}
SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HALVES = [[0, 1, 2], [0, 2, 3]]
TETRAHEDRON = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]
BAD = [
    ("zero volume", [*SQUARE, [0.3, 0.3]], [[0, 1, 2], [0, 4, 2]]),
    ("zero volume", SQUARE, [[0, 1, 2], [0, 3, 3]]),
    ("zero volume", [*TETRAHEDRON[:3], [0.7, 0.9, 0]], [[0, 1, 2, 3]]),
    ("hanging node", [*SQUARE, [0.3, 0.3]], [[0, 1, 2], [0, 4, 3], [4, 2, 3]]),
    (
        "hanging node",
        [*TETRAHEDRON, [0, 0, -1], [0.3, 0.7, 0]],
        [[0, 1, 2, 3], [0, 1, 5, 4], [0, 5, 2, 4]],
    ),
    ("duplicated nodes", [*SQUARE, [1, 1]], [[0, 1, 2], [0, 4, 3]]),
    ("duplicated nodes", [*SQUARE, [-1e-11, 0], [1 - 1e-11, 1]], [[0, 1, 2], [4, 5, 3]]),
    ("duplicated nodes", [*TETRAHEDRON, [0, 0, -1], [0, 1, 0]], [[0, 1, 2, 3], [0, 1, 5, 4]]),
    ("same side", SQUARE, [[0, 1, 2], [0, 1, 3]]),
    ("more than two", [*SQUARE, [0.2, 0.9]], [*HALVES, [0, 2, 4]]),
    ("inside another cell", [*SQUARE, [0.6, 0.1], [0.9, 0.1], [0.9, 0.4]], [*HALVES, [4, 5, 6]]),
    (
        "facets that do not match",
        [*TETRAHEDRON, [1, 1, 0], [0, 0, -1]],
        [[0, 1, 2, 3], [1, 2, 4, 3], [0, 1, 4, 5], [0, 2, 4, 5]],
    ),
]


@pytest.mark.parametrize("transform", MAPS)
@pytest.mark.parametrize("dim", [2, 3])
def test_unstructured_cells_in_either_orientation(tmp_path, dim, transform):
    rng = np.random.default_rng(dim)
    points = rng.random((40, dim))
    cells = rng.permuted(Delaunay(points).simplices, axis=1)
    points = MAPS[transform](points)
    mesh = read_mesh(write_cells(tmp_path, points, cells)).mesh
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0], :dim].mean(axis=1)
    expected = points[cells[mesh.topology.original_cell_index]].mean(axis=1)
    assert len(centres) == len(cells)
    assert np.allclose(centres, expected, rtol=1e-14, atol=0)


@pytest.mark.parametrize("transform", ["unit", "tiny", "huge"])
@pytest.mark.parametrize("dim", [2, 3])
def test_thin_layers_beside_large_cells(tmp_path, dim, transform):
    points, cells = box(dim)
    points = np.array([0, 1e-6, 1 - 1e-6, 1])[np.rint(3 * points).astype(int)]
    assert num_cells(read_mesh(write_cells(tmp_path, MAPS[transform](points), cells))) == len(cells)


def test_narrow_notch_and_parts_that_share_one_node(tmp_path):
    points = [[0, 0], [1, 1e-3], [0, 1], [1, -1e-3], [0, -1]]
    assert num_cells(read_mesh(write_cells(tmp_path, points, [[0, 1, 2], [0, 3, 4]]))) == 2


@pytest.mark.parametrize("transform", MAPS)
@pytest.mark.parametrize(("message", "points", "cells"), BAD)
def test_bad_cells(tmp_path, transform, message, points, cells):
    points = MAPS[transform](np.array(points, float))
    with pytest.raises(ValueError, match=rf"{message}.* at \("):
        read_mesh(write_cells(tmp_path, points, cells))


def test_hanging_node_printed_with_six_digits(tmp_path):
    points = [[0, 0], [1, 0], [1, 2], [0, 2], [0.333333, 0.666667]]
    with pytest.raises(ValueError, match=r"hanging node at \(0.333333, 0.666667\)"):
        read_mesh(write_cells(tmp_path, points, [[0, 1, 2], [0, 4, 3], [4, 2, 3]]))


@pytest.mark.parametrize("side", [1e-5, 1, 1e5])
def test_constant_z_is_dropped_and_a_slope_is_a_surface(tmp_path, side):
    points = np.column_stack([side * np.array(SQUARE), np.full(4, 3.0)])
    points[0, 2] = np.nextafter(3, 4)
    assert read_mesh(write_cells(tmp_path, points, HALVES)).mesh.geometry.dim == 2
    points[0, 2] += 1e-6 * side
    assert read_mesh(write_cells(tmp_path, points, HALVES)).mesh.geometry.dim == 3


@pytest.mark.parametrize(
    ("kind", "size", "message"),
    [
        ("quad", 4, "zero volume"),
        ("hexahedron", 8, "zero volume"),
        ("wedge", 6, "zero volume"),
        ("triangle6", 6, "zero volume"),
        ("tetra10", 10, "zero volume"),
        ("line", 2, "no triangles or tetrahedra"),
    ],
)
def test_cells_that_are_one_point(tmp_path, kind, size, message):
    with pytest.raises(ValueError, match=message):
        read_mesh(write_cells(tmp_path, np.zeros((size, 3)), [list(range(size))], kind))
