"""Enriched spaces on the reference cell, built from Basix's Lagrange elements."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import permutations, product

import numpy as np
import scipy.linalg

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.common.arrays import Floats


@dataclass(frozen=True)
class EnrichedSpace:
    """A local space whose basis starts with the Lagrange basis of the term's degree.

    The other basis functions span the Bank-Weiser space: they vanish at the Lagrange nodes, and
    are orthonormal.

    Attributes:
        tabulate: Maps (m, dim) points to (1 + dim, m, basis) values and derivatives.
        quadrature: Maps a dimension and a degree to a rule that follows the space's pieces.
    """

    tabulate: Callable[[Floats], Floats]
    quadrature: Callable[[int, int], tuple[Floats, Floats]]


def enriched_space(dim: int, degree: int, top: int, enrichment: str) -> EnrichedSpace:
    """Return the space of degree `top` ("p"), or of the same degree on 2^dim pieces ("h")."""

    def lagrange(order: int, points: Floats) -> Floats:
        element = reference.lagrange(dim, order)
        return np.asarray(element.tabulate(1, np.ascontiguousarray(points)))[..., 0]

    def larger(points: Floats) -> Floats:
        if enrichment == "p":
            return lagrange(top, points)
        return _macro_basis(degree, points)

    quadrature = reference.quadrature if enrichment == "p" else _macro_quadrature
    points, weights = quadrature(dim, 2 * top)
    bubbles = scipy.linalg.null_space(larger(reference.nodes(dim, degree))[0], rcond=1e-10)
    triangle = np.linalg.qr(np.sqrt(weights)[:, None] * larger(points)[0] @ bubbles, mode="r")
    bubbles = bubbles @ np.linalg.inv(triangle)
    return EnrichedSpace(
        lambda points: np.concatenate([lagrange(degree, points), larger(points) @ bubbles], axis=2),
        quadrature,
    )


@cache
def pieces(dim: int) -> Floats:
    """Return the (2^dim, dim + 1, dim) vertices of Freudenthal's uniform partition of the cell."""
    # Walk along the axes through a grid of halves, within 1 >= y_1 >= ... >= y_dim >= 0.
    walks = np.array(
        [
            (start + np.vstack([np.zeros(dim), np.cumsum(np.eye(dim)[list(order)], axis=0)])) / 2
            for start in product((0, 1), repeat=dim)
            for order in permutations(range(dim))
        ]
    )
    vertices = -np.diff(walks, axis=2, append=0)
    return vertices[(vertices >= 0).all(axis=(1, 2))]


def _macro_quadrature(dim: int, degree: int) -> tuple[Floats, Floats]:
    points, weights = reference.quadrature(dim, degree)
    mapped = reference.barycentric(points) @ pieces(dim)
    return mapped.reshape(-1, dim), np.tile(weights, 2**dim) / 2**dim


def _macro_basis(degree: int, points: Floats) -> Floats:
    """Tabulate the continuous functions that are polynomials of `degree` on each piece."""
    dim = points.shape[1]
    element, vertices = reference.lagrange(dim, degree), pieces(dim)
    nodes = (reference.barycentric(reference.nodes(dim, degree)) @ vertices).reshape(-1, dim)
    same = np.abs(nodes[:, None] - nodes).max(axis=2) < 1e-9
    dofs = np.unique(same.argmax(axis=1), return_inverse=True)[1].reshape(len(vertices), -1)
    inverses = np.linalg.inv(vertices[:, 1:] - vertices[:, :1])
    local = (points - vertices[:, :1]) @ inverses
    piece, rows = reference.barycentric(local).min(axis=2).argmax(axis=0), np.arange(len(points))
    table = np.array(element.tabulate(1, local[piece, rows]))[..., 0]
    table[1:] = np.einsum("mab,bmi->ami", inverses[piece], table[1:])
    out = np.zeros((1 + dim, len(points), dofs.max() + 1))
    out[:, rows[:, None], dofs[piece]] = table
    return out
