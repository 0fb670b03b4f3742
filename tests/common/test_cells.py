"""Splits are checked by volume and by their faces, and tangles against dense samples."""

import re
from collections import Counter
from itertools import combinations, product
from math import factorial

import basix
import numpy as np
import pytest
from basix import CellType

from dolfinx_multimesh.common.cells import basis, check_untangled, nodes_of, split

KINDS = [
    CellType[name]
    for name in ("triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism", "pyramid")
]


@pytest.mark.parametrize("kind", KINDS)
def test_simplices_fill_their_cell(kind):
    x = basix.geometry(kind)
    vertices = np.random.default_rng(0).random((200, len(x))).argsort(axis=1)
    parents, corners = split(kind, vertices)
    volumes = abs(np.linalg.det(x[corners[:, 1:]] - x[corners[:, :1]])) / factorial(x.shape[1])
    assert (np.diff(parents) >= 0).all() and volumes.min() > 0.1
    assert np.allclose(np.bincount(parents, volumes), basix.cell.volume(kind))
    assert split(kind, vertices[:0])[1].shape == (0, x.shape[1] + 1)


@pytest.mark.parametrize("seed", range(10))
def test_neighbours_of_any_kind_pick_the_same_diagonals(seed):
    number = np.random.default_rng(seed).permutation(27).reshape(3, 3, 3)
    parts = {
        CellType.hexahedron: [range(8)],
        CellType.prism: [[0, 1, 2, 4, 5, 6], [3, 1, 2, 7, 5, 6]],
    }
    faces = Counter()
    for i, j, k in product(range(2), repeat=3):
        cube = number[i : i + 2, j : j + 2, k : k + 2].ravel(order="F")
        kind = CellType.prism if i == j else CellType.hexahedron
        vertices = cube[np.array(parts[kind])]
        parents, corners = split(kind, vertices)
        for simplex in vertices[parents[:, None], corners]:
            faces.update(combinations(sorted(simplex), 3))
    assert Counter(faces.values()).keys() == {1, 2}
    assert Counter(faces.values())[1] == 6 * 4 * 2


@pytest.mark.parametrize(("kind", "degree"), list(product(KINDS, (1, 2, 3))))
def test_verdict_agrees_with_dense_samples(kind, degree):
    x, rng = nodes_of(kind, degree), np.random.default_rng(degree)
    points = basix.create_lattice(kind, 24, basix.LatticeType.equispaced, True)
    if kind == CellType.pyramid:
        points = points * 0.999
    slopes = basis(kind, degree, points, 1)[1:]
    for size in np.geomspace(0.02, 0.6, 20) / degree**2:
        nodes = x + size * rng.standard_normal(x.shape)
        nodes[:, 0] *= rng.choice([-1, 1])
        det = np.linalg.det((slopes @ nodes).transpose(1, 0, 2))
        ratio = det.min() * det.max() / abs(det).max() ** 2
        if ratio < -1e-4:
            with pytest.raises(ValueError, match=r"tangled.*HighOrderOptimize"):
                check_untangled(kind, degree, nodes[None])
        elif ratio > 0.02:
            check_untangled(kind, degree, nodes[None])


@pytest.mark.parametrize("kind", KINDS[:4])
@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_small_fold_inside_is_found_and_placed(kind, scale):
    x = nodes_of(kind, 3)

    def cells(depth):
        """The determinant is |x - 0.23|² - depth."""
        d, nodes = x - 0.23, x.copy()
        nodes[:, 0] = d[:, 0] ** 3 / 3 + d[:, 0] * ((d[:, 1:] ** 2).sum(axis=1) - depth)
        return scale * np.array([x + 5, nodes])

    check_untangled(kind, 3, cells(-1e-4))
    with pytest.raises(ValueError, match="tangled") as error:
        check_untangled(kind, 3, cells(1e-4))
    found = np.array(re.search(r"\((.*?)\)", str(error.value))[1].split(","), float) / scale
    assert np.allclose(found, [0, 0.23, 0.23][: len(found)], atol=0.01)


@pytest.mark.parametrize("kind", [CellType.triangle, CellType.tetrahedron])
def test_quarter_point_cells_only_touch_zero(kind):
    x = nodes_of(kind, 2)
    nodes = x * x.sum(axis=1, keepdims=True)
    check_untangled(kind, 2, nodes[None])
    nodes[nodes == 0.25] = 0.24
    nodes[nodes[:, 0] == 0.24, 0] = 0.2
    with pytest.raises(ValueError, match="tangled"):
        check_untangled(kind, 2, nodes[None])


@pytest.mark.parametrize("turn", [np.eye(2), np.array([[0.6, 0, 0.8], [0, 1, 0]])])
def test_corners_of_quadrilaterals_in_the_plane_and_in_space(turn):
    def check(*corners):
        check_untangled(CellType.quadrilateral, 1, (np.array(corners, float) @ turn)[None])

    check((0, 0), (1, 0), (0, 1), (0.5, 0.5))
    for wrong in ([(0, 1), (0.49, 0.49)], [(1, 1), (0, 1)]):
        with pytest.raises(ValueError, match="tangled"):
            check((0, 0), (1, 0), *wrong)


def test_strongly_curved_surface_is_not_tangled():
    u, v = nodes_of(CellType.quadrilateral, 6).T
    nodes = np.column_stack([np.cos(2.8 * u), np.sin(2.8 * u), v])
    check_untangled(CellType.quadrilateral, 6, nodes[None])
