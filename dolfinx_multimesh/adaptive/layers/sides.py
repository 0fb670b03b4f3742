"""The sides of the user's cells from which u rises like d^2s.

Where f jumps by J across a facet, each term has a layer on both sides. Let a and a' be n·An on this
side and on the other. Continuity of the term and of its flux then give this side the layer that

    f = J √a' / (√a + √a')

would have at a Dirichlet facet. That boundary is the case in which f is zero beyond, and a'
infinite.
"""

import numpy as np

from dolfinx_multimesh.adaptive.data.model import Model
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import heights
from dolfinx_multimesh.adaptive.forest.reference import symmetric_units
from dolfinx_multimesh.adaptive.term.coefficients import CellCoefficients
from dolfinx_multimesh.common.arrays import Floats, Ints, Longs
from dolfinx_multimesh.common.rows import equal_pairs

# The elements on the wall leave about one part in so many of a singularity that they hold.
_RESOLVED = 10
# f is sampled at this share of a cell's height, since it may be infinite on the boundary itself.
_AT_BOUNDARY = 1e-6
# Between cells it is this share, and twice that. A curved facet may miss the true jump by so much.
_AT_JUMPS = 1e-3
# Relative to f, a smaller jump is round-off, or the curvature of a smooth f.
_LEAST_JUMP = 1e-6
_BATCH = 2**14


class Sides:
    """All such sides, with the Dirichlet ones first.

    Attributes:
        cells: The cell of each.
        facets: Its facet.
        vertices: The (n, dim) vertices of that.
        jumps: The root mean square of f's jump, or infinity on the boundary.
        source: The f that would make the same layer at a Dirichlet facet.
        across: n·An, for the unit normal n.
        heights: The height of the cell, in the unit that makes that one.
        volumes: The straight volume of the cell.
    """

    def __init__(self, model: Model, coefficients: CellCoefficients) -> None:
        """`coefficients` are those on the user's cells."""
        forest, dim = model.coarse.forest, model.coarse.dim
        outer = np.flatnonzero(model.operator.dirichlet[forest.cell_facets[forest.roots]])
        pairs, jumps = _jumps(model)
        cells, local = np.divmod(np.r_[outer, pairs.ravel()], dim + 1)
        self.cells, self.jumps = cells.astype(np.int32), np.r_[outer + np.inf, jumps, jumps]
        self.facets, self.volumes = forest.cell_facets[cells, local], forest.root_volumes[cells]
        corners = reference.entities(dim, dim - 1)[local]
        self.vertices = forest.tables.cell_vertices[cells[:, None], corners]

        # The pulled-back A, on the slope of a barycentric coordinate, is |K| n·An / height².
        slopes, means = reference.slopes(dim)[local], coefficients.means[cells, :-1]
        stiffness = np.einsum("cu,uab,ca,cb->c", means, symmetric_units(dim), slopes, slopes)
        height = heights(forest.coordinates(self.cells))[np.arange(len(cells)), local]
        self.across = stiffness * height**2 / coefficients.volumes[cells]
        self.heights = height / np.sqrt(self.across)

        squares = (
            _on_sides(model, outer, 5, _AT_BOUNDARY) ** 2 @ reference.quadrature(dim - 1, 5)[1]
        )
        roots = np.sqrt(self.across[len(outer) :]).reshape(2, -1)
        self.source = np.r_[np.sqrt(squares), (jumps * roots[::-1] / roots.sum(axis=0)).ravel()]
        self._rise = None
        if model.f.is_solution and len(cells):
            self._rise = _Rise(model, self.cells, local, self.heights)

    def source_for(self, error: float) -> Floats:
        """Return for each side the constant f that takes the same layers to reach an error."""
        return self.source if self._rise is None else self._rise.size(error)


def _jumps(model: Model) -> tuple[Longs, Floats]:
    """Return the (2, n) sides of the inner facets across which f jumps, and by how much.

    A side is `cell * (dim + 1) + facet`. Each side's value is extrapolated from two points, so that
    a slope is no jump. Nor is a difference that changes much between those points.
    """
    forest, f = model.coarse.forest, model.f
    if f.uniform is not None or f.is_solution:
        return np.zeros((2, 0), np.int64), np.zeros(0)
    pairs = equal_pairs(forest.cell_facets[forest.roots].ravel())
    weights, found = reference.quadrature(forest.dim - 1, 2)[1], np.zeros((3, pairs.shape[1]))
    for part in (slice(k, k + _BATCH) for k in range(0, pairs.shape[1], _BATCH)):
        values = np.array(
            [[_on_sides(model, x, 2, k * _AT_JUMPS) for x in pairs[:, part]] for k in (1, 2)]
        )
        near, far = values[:, 0] - values[:, 1]
        both = np.array([2 * near - far, far - near, np.abs(values).max(axis=(0, 1))])
        found[:, part] = np.sqrt(both**2 @ weights)
    kept = found[0] > np.maximum(found[1], _LEAST_JUMP * found[2].max(initial=0))
    return pairs[:, kept], found[0, kept]


def _on_sides(model: Model, sides: Longs, degree: int, depth: float) -> Floats:
    """Return f just inside, over the points of a rule that both cells of a facet place alike."""
    forest, dim = model.coarse.forest, model.coarse.dim
    nodes, (cells, local) = reference.quadrature(dim - 1, degree)[0], np.divmod(sides, dim + 1)
    if not len(sides):
        return np.zeros((0, len(nodes)))
    own = reference.entities(dim, dim - 1)[local]
    order = np.argsort(forest.tables.cell_vertices[cells[:, None], own], axis=1)
    corners = reference.corners(dim)
    on_facet = reference.barycentric(nodes) @ corners[np.take_along_axis(own, order, axis=1)]
    inside = on_facet + depth * (corners[local, None] - on_facet)
    return model.f.sample(forest, cells.astype(np.int32), inside)


class _Rise:
    """An f that may be zero on the wall and yet singular there, as an earlier solution is.

    At the distance d its singular part is 2 f(d) - f(2d), which is zero for a linear f and f for
    a constant. What counts is its size at the distance below which the layers may stop.
    """

    def __init__(self, model: Model, cells: Ints, sides: Longs, heights: Floats) -> None:
        """`heights` are those of the `cells` over their `sides`, in the unit that makes A one."""
        forest, dim = model.coarse.forest, model.coarse.dim
        corners, fractions = reference.corners(dim), 0.5 ** np.arange(1, 42)
        centres = corners[reference.entities(dim, dim - 1)].mean(axis=1)
        rays = centres[:, None] + fractions[:, None] * (corners - centres)[:, None]
        values = model.f.sample(forest, cells, rays[sides])
        self._sizes = np.abs(2 * values[:, 1:] - values[:, :-1])
        # u is about f d^2s, so this is its norm in the layer below each distance.
        weights = dim * forest.root_volumes[cells] * heights ** (4 * model.s)
        self._norms = np.sqrt(weights @ self._sizes**2 * fractions[1:] ** (4 * model.s + 1))

    def size(self, error: float) -> Floats:
        """Return the size on each facet, for an L2 error."""
        matters = np.flatnonzero(self._norms > _RESOLVED * error)
        return self._sizes[:, matters.max(initial=0)]
