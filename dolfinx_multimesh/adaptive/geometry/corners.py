"""Corners where solutions behave like r^α with α < 1.

A corner is a vertex in 2D and an edge in 3D: re-entrant, or where boundary conditions or materials
meet.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.bisection import VERTICES
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.forest.reference import symmetric_units
from dolfinx_multimesh.common.arrays import Array, Flags, Floats, Ints

# A straight side has α = 1, which the angular elements get to a few percent. Ten percent keeps
# those out. The pollution of a weaker corner vanishes like sin²(πα), which is below a tenth here.
_SINGULAR = 0.9
# Below this exponent, the error is the same on all the meshes that double precision can hold.
_STRONGEST = 3e-3
# Cells are of different materials if their weights differ from the mean by this much in all.
_MIXED = 0.1


class _Wedges(NamedTuple):
    """Each pair of facets of each cell: its corner, those facets, and its angle as A sees it.

    Its weight is the size of A, over the mean around the corner.
    """

    corner: Ints
    sides: Ints
    angle: Floats
    weight: Floats


class Corners:
    """The angles and exponents at the vertices (2D) or edges (3D) of the user's mesh.

    Attributes:
        exponents: α for each, or infinity where it is not singular.
        lowest: α for each that is singular or on the Dirichlet boundary; else infinity.
    """

    def __init__(self, forest: Forest, channels: Floats, dirichlet: Flags) -> None:
        """`forest` is on the user's mesh, with the pulled-back A at each cell's guard points.

        A cell's mean would make a corner of each vertex of a smooth, curved boundary.
        """
        self._wedges = _wedges(forest, channels)
        found, on_wall = _survey(forest, self._wedges, dirichlet)
        self.exponents = np.where(found < _SINGULAR, found, np.inf)
        self.lowest = np.where(on_wall, found, self.exponents)

    def kinks(self, walls: Flags) -> Floats:
        """Return for each corner how far the facets `walls` are from straight in one material.

        It goes from 0 to 1, which is a right angle or more. They split the corner into sectors, of
        which the worst counts. A zero-flux side acts as a mirror.
        """
        kinks, corner = np.zeros(len(self.exponents)), self._wedges.corner
        near = np.bincount(corner, walls[self._wedges.sides].any(axis=1))[corner] > 0
        corner, sides, angle, weight = _Wedges._make(x[near] for x in self._wedges)
        wedges, ends = np.nonzero(~walls[sides])
        order = np.lexsort((sides[wedges, ends], corner[wedges]))
        wedges, facets = wedges[order], sides[wedges, ends][order]
        joined = np.flatnonzero((np.diff(facets) == 0) & (np.diff(corner[wedges]) == 0))
        links = np.ones(len(joined)), (wedges[joined], wedges[joined + 1])
        sector = connected_components(csr_array(links, (len(corner),) * 2), directed=False)[1]

        def per_sector(values: Array | None) -> Floats:
            return np.bincount(sector, values)[sector]

        mirrored = 2 * per_sector(angle) / np.maximum(per_sector(walls[sides].sum(axis=1)), 1)
        mixed = per_sector(np.abs(weight * per_sector(None) / per_sector(weight) - 1)) > _MIXED
        np.maximum.at(kinks, corner, np.where(mixed, 1, np.abs(2 * mirrored / np.pi - 2)))
        return np.minimum(kinks, 1)

    def on_cells(self, forest: Forest, cut: Ints) -> Floats:
        """Return for each cell of any forest on the mesh the least `exponents` that it touches."""
        if np.isinf(self.exponents).all():
            return np.full(len(cut), np.inf)
        t = forest.tables
        at_vertices = np.full(t.sizes[VERTICES], np.inf)
        if forest.dim == 2:
            at_vertices[: len(self.exponents)] = self.exponents
        else:
            edges = t.cell_edges.take(cut, axis=0).ravel()
            along = np.append(self.exponents, np.inf).take(t.edge_origin.take(edges))
            singular = np.isfinite(along)
            np.minimum.at(at_vertices, t.edge_vertices[edges[singular]], along[singular, None])
        if forest.layers is not None:  # A long layer that ends above a corner feels it in full.
            at_vertices[: len(forest.layers.feet)] = at_vertices[forest.layers.feet]
        return at_vertices.take(t.cell_vertices.take(cut, axis=0)).min(axis=1)


def _wedges(forest: Forest, channels: Floats) -> _Wedges:
    dim, roots, t = forest.dim, forest.roots, forest.tables
    slopes = reference.slopes(dim)
    # Each pair of facets of a cell makes a wedge, at the entity opposite both.
    i, j = np.array(list(combinations(range(dim + 1), 2))).T
    names = [tuple(vertices) for vertices in reference.entities(dim, dim - 2)]
    local = [
        names.index(tuple(sorted({*range(dim + 1)} - {a, b}))) for a, b in zip(i, j, strict=True)
    ]
    corner = (t.cell_vertices if dim == 2 else t.cell_edges)[roots][:, local].ravel()
    sides = np.stack([forest.cell_facets[roots][:, k].ravel() for k in (i, j)], axis=1)
    at_corners = channels[:, np.array(local) + (dim == 3) * 4, :-1]

    def stiffness(a: Array, b: Array) -> Floats:
        pairs = np.einsum("uab,wa,wb->wu", symmetric_units(dim), slopes[a], slopes[b])
        return np.einsum("cwu,wu->cw", at_corners, pairs).ravel()

    mixed = stiffness(i, j)
    weight = np.sqrt(np.abs(stiffness(i, i) * stiffness(j, j) - mixed**2))
    angle = np.arctan2(weight, -mixed)
    return _Wedges(
        corner, sides, angle, weight / (np.bincount(corner, weight) / np.bincount(corner))[corner]
    )


def _survey(forest: Forest, all_wedges: _Wedges, dirichlet: Flags) -> tuple[Floats, Flags]:
    """Return each corner's α, and whether it lies on the Dirichlet boundary.

    Unless the angle decides α, it solves -(a ψ')' = α² a ψ around it, with one linear element in
    each cell's angle.
    """
    corner, sides, angle, weight = all_wedges

    def per_corner(values: Array) -> Floats:
        return np.bincount(corner, values)

    wedges, exponents = np.bincount(corner), np.full(corner.max() + 1, np.inf)
    outer = np.bincount(forest.cell_facets[forest.roots].ravel()) == 1
    ends, walls = per_corner(outer[sides].sum(axis=1)), per_corner(dirichlet[sides].sum(axis=1))
    between_materials, turn = per_corner(np.abs(weight - 1)) > _MIXED, per_corner(angle)
    # One material between two facets of the boundary. A zero-flux one mirrors a Dirichlet one.
    plain = (ends == 2) & ~between_materials
    exponents[plain] = (np.pi / turn / np.where(walls == 1, 2, 1))[plain]
    # On a surface, the angles around a vertex can add up to more than a full turn.
    suspect = ~plain & ((ends > 0) | between_materials | (turn > 2 * np.pi / _SINGULAR))
    order = np.argsort(corner, kind="stable")
    for size in np.unique(wedges[suspect]):
        chosen = suspect & (wedges == size)
        fans = order[chosen[corner[order]]].reshape(-1, size)
        exponents[chosen] = _lowest(sides[fans], angle[fans], weight[fans], dirichlet)
    return exponents, walls > 0


def _lowest(sides: Ints, angle: Floats, weight: Floats, dirichlet: Flags) -> Floats:
    """Return the least positive α of each fan, given the (fans, wedges, 2) facets of its wedges."""
    flat = sides.reshape(len(sides), -1)
    # A facet's unknown is the first place where the fan lists it. The other places get α = 1.
    first = (flat[:, :, None] == flat[:, None, :]).argmax(axis=2)
    ends = (np.eye(flat.shape[1])[first] * ~dirichlet[flat][:, :, None]).reshape(*sides.shape, -1)

    def assemble(factor: Floats, element: list[list[float]]) -> Floats:
        return np.einsum(
            "fw,fwai,ab,fwbj->fij", factor, ends, np.array(element), ends, optimize=True
        )

    stiffness = assemble(weight / angle, [[1, -1], [-1, 1]])
    # The mean of the lumped and the consistent mass gives eigenvalues of fourth order.
    mass = assemble(weight * angle / 12, [[5, 1], [1, 5]])
    empty = np.eye(flat.shape[1]) * ~ends.any(axis=(1, 2))[:, None, :]
    inverse = np.linalg.inv(np.linalg.cholesky(mass + empty))
    squares = np.linalg.eigvalsh(inverse @ (stiffness + empty) @ inverse.swapaxes(1, 2))
    # Without a Dirichlet facet, the first mode is the constant.
    lowest = np.where(dirichlet[flat].any(axis=1), squares[:, 0], squares[:, 1])
    return np.sqrt(np.maximum(lowest, _STRONGEST**2))
