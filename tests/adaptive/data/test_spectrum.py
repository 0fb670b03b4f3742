from itertools import permutations
from math import factorial

import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.optimize import brentq

from dolfinx_multimesh.adaptive.data.spectrum import spectrum_lower_bound
from dolfinx_multimesh.adaptive.forest.forest import Forest


def box(n, d, jitter=0.0):
    """The unit box in Kuhn simplices, with its interior vertices moved at random."""
    grid = np.indices((n + 1,) * d).reshape(d, -1).T
    stride = (n + 1) ** np.arange(d)[::-1]
    origins = np.flatnonzero((grid < n).all(axis=1))
    paths = np.array([np.cumsum([0, *order]) for order in permutations(stride)])
    inside = ((grid > 0) & (grid < n)).all(axis=1, keepdims=True)
    noise = np.random.default_rng(0).uniform(-jitter, jitter, grid.shape)
    return (grid + inside * noise) / n, (origins[:, None, None] + paths).reshape(-1, d + 1)


def on_sides(points, cells, sides):
    flags = np.zeros(cells.shape, dtype=bool)
    for axis, value in sides:
        on = points[cells, axis] == value
        flags |= on.sum(axis=1, keepdims=True) - on == points.shape[1]
    return flags


def all_sides(d):
    return [(axis, value) for axis in range(d) for value in (0, 1)]


def bound(points, cells, flags, diffusion=1.0, reaction=0.0):
    d = points.shape[1]
    if np.ndim(diffusion) < 2:
        diffusion = np.multiply.outer(diffusion, np.eye(d))
    diffusion = np.broadcast_to(diffusion, (len(cells), d, d))
    forest = Forest(points, cells)
    dirichlet = np.bincount(forest.cell_facets.ravel(), flags.ravel()) > 0
    reaction = np.broadcast_to(np.asarray(reaction, float), len(cells))
    return spectrum_lower_bound(forest, forest.roots, dirichlet, diffusion, reaction)


def p1_eigenvalue(points, cells, flags, diffusion, reaction):
    """An upper bound of the first eigenvalue, by a dense conforming solve."""
    d = points.shape[1]
    stiffness, mass = np.zeros((2, len(points), len(points)))
    free = np.ones(len(points), dtype=bool)
    for cell, flag, a, c in zip(cells, flags, diffusion, reaction, strict=True):
        affine = np.column_stack([np.ones(d + 1), points[cell]])
        volume, gradient = abs(np.linalg.det(affine)) / factorial(d), np.linalg.inv(affine)[1:]
        local = volume * (1 + np.eye(d + 1)) / ((d + 1) * (d + 2))
        stiffness[np.ix_(cell, cell)] += volume * gradient.T @ a @ gradient + c * local
        mass[np.ix_(cell, cell)] += local
        for i in np.flatnonzero(flag):
            free[np.delete(cell, i)] = False
    keep = np.ix_(free, free)
    return eigh(stiffness[keep], mass[keep], subset_by_index=[0, 0])[0][0]


@pytest.mark.parametrize("d", [2, 3])
def test_dirichlet_box_is_exact_however_it_is_turned(d):
    points, cells = box(2, d)
    flags = on_sides(points, cells, all_sides(d))
    assert bound(points, cells, flags, 2.0, 3.0) == pytest.approx(2 * d * np.pi**2 + 3)
    sides = np.array([100.0, 1.0, 3.0])[:d]
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(d, d)))[0]
    exact = np.pi**2 * (sides**-2).sum()
    assert 0.3 * exact < bound(points * sides @ turn, cells, flags) <= exact


def test_l_shape():
    points, cells = box(2, 2)
    cells = cells[(points[cells].mean(axis=1) < 0.5).any(axis=1)]
    flags = on_sides(points, cells, all_sides(2))
    corner = (points[cells] >= 0.5).all(axis=2)
    flags |= corner.sum(axis=1, keepdims=True) - corner == 2
    assert 6.0 < bound(2 * points, cells, flags) < 9.6397


@pytest.mark.parametrize(
    ("d", "n", "jitter", "share"),
    [
        (2, 1, 0, 0.4),
        (2, 16, 0, 0.85),
        (2, 16, 0.3, 0.6),
        (3, 1, 0, 0.3),
        (3, 5, 0.2, 0.4),
        (3, 12, 0, 0.85),
    ],
)
def test_one_dirichlet_side(d, n, jitter, share):
    points, cells = box(n, d, jitter)
    flags = on_sides(points, cells, [(0, 0)])
    found = bound(points, cells, flags)
    assert share < found / (np.pi**2 / 4) <= 1
    assert bound(points, cells, flags) == found
    for side in (1e-5, 1e5):
        assert bound(side * points, cells, flags) * side**2 == pytest.approx(found, rel=1e-5)


@pytest.mark.parametrize(("flags", "exact"), [([1, 1, 1], 5), ([1, 0, 0], 1), ([0, 1, 1], 2)])
def test_one_triangle(flags, exact):
    points = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    found = bound(points, np.array([[0, 1, 2]]), np.array([flags], dtype=bool))
    assert 0.1 < found / (exact * np.pi**2) <= 1


@pytest.mark.parametrize("d", [2, 3])
@pytest.mark.parametrize("c", [1e-14, 1e-3, 1.0, 1e3, 1e9])
def test_reaction_in_half_of_an_insulated_box(d, c):
    def mismatch(k):
        decay = np.sqrt(c - k**2)
        return k * np.tan(k / 2) - decay * np.tanh(decay / 2)

    exact = brentq(mismatch, 0, min(np.pi, np.sqrt(c)) * (1 - 1e-12), xtol=1e-30) ** 2
    points, cells = box(6, d)
    right = points[cells, 0].mean(axis=1) > 0.5
    assert 0.25 < bound(points, cells, np.zeros(cells.shape, bool), 1.0, c * right) / exact <= 1


@pytest.mark.parametrize(("d", "n"), [(2, 16), (3, 12)])
@pytest.mark.parametrize("a", [1e-4, 1e4])
def test_two_layers(d, n, a):
    def mismatch(k):
        return np.sqrt(a) * np.tan(k / 2) * np.tan(k / (2 * np.sqrt(a))) - 1

    exact = brentq(mismatch, 0, np.pi * min(1, np.sqrt(a)) * (1 - 1e-12)) ** 2
    points, cells = box(n, d)
    diffusion = np.where(points[cells, 0].mean(axis=1) > 0.5, a, 1.0)
    assert 0.7 < bound(points, cells, on_sides(points, cells, [(0, 0)]), diffusion) / exact <= 1


@pytest.mark.parametrize(("d", "n"), [(2, 24), (3, 8)])
def test_graded_mesh(d, n):
    points, cells = box(n, d)
    flags = on_sides(points, cells, [(0, 1)])
    assert 0.3 < bound(points**6, cells, flags) / (np.pi**2 / 4) <= 1


@pytest.mark.parametrize("seed", range(12))
def test_below_a_dense_solve_for_random_coefficients(seed):
    rng = np.random.default_rng(seed)
    d = 2 + seed % 2
    points, cells = box(12 if d == 2 else 4, d, 0.2)
    flags = on_sides(points, cells, [[], [(0, 0)], all_sides(d)][seed % 3])
    root = rng.normal(size=(len(cells), d, d))
    diffusion = (root @ root.mT + np.eye(d)) * rng.choice(
        [1.0, 1e4], (len(cells), 1, 1), p=[0.9, 0.1]
    )
    reaction = 10 ** rng.uniform(-2, 3) * (rng.random(len(cells)) < 0.2)
    upper = p1_eigenvalue(points, cells, flags, diffusion, reaction)
    assert upper / 300 < bound(points, cells, flags, diffusion, reaction) <= upper


def test_every_part_must_be_held():
    # The triangles share a vertex, which does not tie them together.
    points = np.array([[0.0, 0.0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    cells = np.array([[0, 1, 2], [0, 3, 4]])
    flags = np.array([[True] * 3, [False] * 3])
    for reaction in ([0.0, 0.0], [1.0, 0.0]):
        with pytest.raises(ValueError, match="singular"):
            bound(points, cells, flags, 1.0, reaction)
    assert bound(points, cells, flags, 1.0, 2.0) == pytest.approx(2.0)
    assert 0.5 < bound(points, cells, flags, 1.0, [0.0, 2.0]) <= 2.0
