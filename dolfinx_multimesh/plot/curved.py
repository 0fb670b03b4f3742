"""Fields on cells that are not straight simplices: curved cells, surfaces and boxes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import basix
import numpy as np
from dolfinx.fem import Function

from dolfinx_multimesh.adaptive.forest import points, reference
from dolfinx_multimesh.adaptive.forest.chart import Chart
from dolfinx_multimesh.adaptive.forest.polynomials import Polynomials
from dolfinx_multimesh.adaptive.geometry.locate import Locator, Places
from dolfinx_multimesh.adaptive.records.piecewise import Piecewise
from dolfinx_multimesh.common.arrays import Array, Floats, Ints
from dolfinx_multimesh.common.cells import split
from dolfinx_multimesh.common.rows import facets_of

# Values of basis functions that are held at a time, to stay within the processor's cache.
_BATCH = 2**17


class Simplices(NamedTuple):
    """Straight simplices, each within one of the user's cells, whose map bends them.

    Attributes:
        vertices: Their vertex numbers, of shape (n, k).
        corners: Those vertices before the map, of shape (n, k, d).
        owners: The user's cell around each.
    """

    vertices: Ints
    corners: Floats
    owners: Ints

    def take(self, rows: Array) -> "Simplices":
        """Return some of them."""
        return Simplices(self.vertices[rows], self.corners[rows], self.owners[rows])

    def facets(self) -> "Simplices":
        """Return the facets of each."""
        _, k, d = self.corners.shape
        corners = self.corners[:, facets_of(np.arange(k)[None])].reshape(-1, k - 1, d)
        return Simplices(facets_of(self.vertices), corners, self.owners.repeat(k))


@dataclass(frozen=True, eq=False)
class Curved:
    """A field and its cells, as functions of straight coordinates.

    Attributes:
        coarse: The user's cells, as simplices.
        fine: The simplices on which the field is a polynomial.
        names: The cell that each of those is drawn as part of.
        place: From (n, m, d) points and their n owners, the (n, m, gdim) true positions.
        values: From (n, d) points and their owners, the field.
    """

    coarse: Simplices
    fine: Simplices
    names: Ints
    place: Callable[[Floats, Ints], Floats]
    values: Callable[[Floats, Ints], Floats]

    def vertices(self) -> Floats:
        """Return the true positions of the vertices by their numbers, of shape (n, gdim)."""
        numbers, first = np.unique(self.fine.vertices, return_index=True)
        cells, local = np.divmod(first, self.fine.vertices.shape[1])
        x = self.place(self.fine.corners[cells, local, None], self.fine.owners[cells])[:, 0]
        return x[np.searchsorted(numbers, np.arange(numbers[-1] + 1))]


def placed(chart: Chart, x: Floats, owners: Ints) -> Floats:
    """Return the true positions of (n, m, gdim) straight points in n of the user's simplices."""
    padded = np.zeros((3, *x.shape[:2]))
    padded[: x.shape[2]] = x.transpose(2, 0, 1)
    return chart.place(padded, owners)[: x.shape[2]].transpose(1, 2, 0)


def of_piecewise(w: Piecewise) -> Curved:
    """Describe a function on a forest with a chart. Its straight coordinates are the forest's."""
    forest, chart, tables = w.forest, w.forest.chart, w.forest.tables
    assert chart is not None
    parents = tables.cell_vertices[forest.roots] if forest.layers is None else forest.layers.parents
    corners = tables.vertex_point[parents]

    @cache
    def tools() -> tuple[Floats, Locator, Polynomials]:
        inverses = np.linalg.pinv(corners[:, 1:] - corners[:, :1])
        return inverses, Locator(forest), Polynomials.through(forest.dim, w.degree, w.values)

    def values(x: Floats, owners: Ints) -> Floats:
        inverses, locator, polynomials = tools()
        local = np.einsum("ni,nij->nj", x - corners[owners, 0], inverses[owners])
        weights, gaps = np.maximum(reference.barycentric(local), 0), np.zeros(len(x))
        weights /= weights.sum(axis=1, keepdims=True)
        roots, weights = locator.in_roots(x, Places(owners, weights, gaps, np.zeros_like(owners)))
        rows = points.follow(forest, points.positions(forest, w.cut), roots, weights)
        return polynomials(rows, weights[:, None, 1:])[:, 0]

    coarse = Simplices(parents, corners, np.arange(len(parents), dtype=np.int32))
    fine = Simplices(tables.cell_vertices[w.cut], forest.coordinates(w.cut), forest.origins(w.cut))
    return Curved(coarse, fine, w.cut, partial(placed, chart), values)


def of_function(u: Function) -> Curved:
    """Describe a DOLFINx function. Its straight coordinates are those of the reference cell."""
    space, geometry = u.function_space, u.function_space.mesh.geometry
    kind, cmap, nodes = space.mesh.basix_cell(), geometry.cmaps[0], geometry.dofmaps[0]
    corners = np.asarray(basix.geometry(kind), dtype=float)
    owners, local = split(kind, nodes[:, : len(corners)])
    cells = Simplices(nodes[owners[:, None], local], corners[local], owners.astype(np.int32))
    variant = basix.LagrangeVariant(cmap.variant)
    element = basix.create_element(basix.ElementFamily.P, kind, cmap.degree, variant)
    place = _expansion(element, geometry.x[:, : geometry.dim][nodes])
    values = _expansion(space.element.basix_element, u.x.array[space.dofmap.list][..., None])
    return Curved(cells, cells, cells.owners, place, lambda x, at: values(x[:, None], at)[:, 0, 0])


def _expansion(
    element: basix.finite_element.FiniteElement, nodal: Floats
) -> Callable[[Floats, Ints], Floats]:
    """Return what evaluates (cells, nodes, c) values at (n, m, dim) points of n of the cells."""

    def legendre(x: Array) -> Floats:
        x = np.ascontiguousarray(x, dtype=float)
        kind = basix.PolynomialType.legendre
        return np.asarray(basix.tabulate_polynomials(kind, element.cell_type, element.degree, x)).T

    at_nodes = np.asarray(element.tabulate(0, element.points))[0, :, :, 0]
    modal = np.linalg.solve(legendre(element.points), at_nodes) @ nodal

    def evaluate(x: Floats, cells: Ints) -> Floats:
        out = np.empty((*x.shape[:2], nodal.shape[2]))
        step = _BATCH // (x.shape[1] * element.dim) + 1
        for start in range(0, len(x), step):
            part = slice(start, start + step)
            basis = legendre(x[part].reshape(-1, x.shape[2])).reshape(-1, x.shape[1], element.dim)
            out[part] = basis @ modal[cells[part]]
        return out

    return evaluate
