"""The Dirichlet boundary of the user's mesh, and its corners, as the layers need to know them."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.adaptive.data.model import Model
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import heights, volumes
from dolfinx_multimesh.adaptive.forest.points import physical
from dolfinx_multimesh.adaptive.forest.reference import symmetric_units
from dolfinx_multimesh.adaptive.geometry.corners import Corners
from dolfinx_multimesh.adaptive.geometry.entities import entity_table
from dolfinx_multimesh.adaptive.layers.subdivision import Subdivision
from dolfinx_multimesh.adaptive.term.coefficients import CellCoefficients
from dolfinx_multimesh.common.arrays import Floats, Ints, Longs

# A smaller kink is round-off.
_STRAIGHT = 1e-7
# The elements on the wall leave about one part in so many of a singularity that they hold.
_RESOLVED = 10
# A tangent is the chord of this share of an edge.
_STEP = 1e-2


@dataclass(frozen=True)
class Aim:
    """What the layers are sized for.

    Attributes:
        error: The L2 error that the wall and the corners may leave.
        norm: The norm of u, as far as it is known.
        source: The size of f on each facet of the `Wall`.
    """

    error: float
    norm: float
    source: Floats


@dataclass(frozen=True)
class Tips:
    """Vertices or edges at which u is singular.

    Attributes:
        dim: Their dimension.
        entities: Their numbers in the user's mesh.
        vertices: Their (n, dim + 1) vertices.
        sizes: How far the cells at each reach out from it.
        lengths: Their own lengths, or 1 for vertices.
        diffusion: The least mean eigenvalue of A at each.
        kinks: How far each is from smooth, from 0 to 1.
        exponents: The α of the singular solution r^α at each.
    """

    dim: int
    entities: Ints
    vertices: Ints
    sizes: Floats
    lengths: Floats
    diffusion: Floats
    kinks: Floats
    exponents: Floats


@dataclass(frozen=True)
class Facets:
    """The facets of a mesh that lie in the wall. Across it, the unit of length makes A one.

    Attributes:
        rows: The user's facet that each lies in, as a row of the `Wall`.
        vertices: Their (n, dim) vertices.
        apexes: The other vertex of each one's cell.
        heights: Its distance from the facet, in that unit.
        areas: The volume of a layer on the facet that is one unit thick.
        units: That unit.
    """

    rows: Ints
    vertices: Ints
    apexes: Ints
    heights: Floats
    areas: Floats
    units: Floats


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


class Wall:
    """The facets on which u = 0.

    Attributes:
        cells: The cell of each.
        facets: Their numbers.
        vertices: Their (n, dim) vertices.
        source: The root mean square of f on each.
        across: n·An on each, for the unit normal n.
        tips: The corners: in 3D first the vertices and then the edges.
    """

    def __init__(self, model: Model, coefficients: CellCoefficients, corners: Corners) -> None:
        """`coefficients` are those on the user's cells."""
        self._forest = forest = model.coarse.forest
        dim = forest.dim
        cells, sides = np.nonzero(model.operator.dirichlet[forest.cell_facets])
        self.cells = cells.astype(np.int32)
        self.facets = forest.cell_facets[self.cells, sides]
        local = reference.entities(dim, dim - 1)
        self.vertices = forest.tables.cell_vertices[self.cells[:, None], local[sides]]

        nodes, weights = reference.quadrature(dim - 1, 5)
        on_facets = reference.barycentric(nodes) @ reference.corners(dim)[local]
        # Just inside, since f may be infinite on the boundary itself, or jump there.
        inside = on_facets + 1e-6 * (1 / (dim + 1) - on_facets)
        self.source = np.zeros(0)
        if len(sides):
            values = model.f.sample(forest, self.cells, inside[sides])
            self.source = np.sqrt(values**2 @ weights)

        # The pulled-back A, on the slope of a barycentric coordinate, is |K| n·An / height².
        slopes = reference.slopes(dim)[sides]
        means = coefficients.means[self.cells, :-1]
        stiffness = np.einsum("cu,uab,ca,cb->c", means, symmetric_units(dim), slopes, slopes)
        height = heights(forest.coordinates(self.cells))[np.arange(len(sides)), sides]
        self.across = stiffness * height**2 / coefficients.volumes[self.cells]

        self._rise = None
        if model.f.is_solution and len(sides):
            self._rise = _Rise(model, self.cells, sides, height / np.sqrt(self.across))

        self.tips = [self._ridges(coefficients.strength, corners)]
        if dim == 3:
            self.tips.insert(0, self._peaks(self.tips[0]))

    def source_for(self, error: float) -> Floats:
        """Return for each facet the constant f that takes the same layers to reach an error."""
        return self.source if self._rise is None else self._rise.size(error)

    def refined(self, mesh: Subdivision) -> Facets:
        """Return the facets of `mesh` that lie in the wall."""
        dim, table = self._forest.dim, entity_table(self._forest, self._forest.dim - 1)
        place = np.full(table.max() + 2, -1)
        place[self.facets] = np.arange(len(self.facets))
        rows = place[mesh.names(table, dim - 1)]
        cells, sides = np.nonzero(rows >= 0)
        rows, x = rows[cells, sides], mesh.points[mesh.cells[cells]]
        height = heights(x)[np.arange(len(cells)), sides]
        unit = np.sqrt(self.across[rows])
        vertices = mesh.cells[cells[:, None], reference.entities(dim, dim - 1)[sides]]
        areas = dim * volumes(x) / height
        return Facets(rows, vertices, mesh.cells[cells, sides], height / unit, areas * unit, unit)

    def at_tips(self, tips: Tips, values: Floats) -> Floats:
        """Return for each tip the largest of the values on the facets that touch it."""
        largest = np.zeros(len(self._forest.tables.vertex_point))
        np.maximum.at(largest, self.vertices, values[:, None])
        return largest[tips.vertices].min(axis=1)

    def _ridges(self, diffusion: Floats, corners: Corners) -> Tips:
        """Return the singular vertices in 2D, or edges in 3D."""
        forest, t = self._forest, self._forest.tables
        kinks = np.where(np.isfinite(corners.exponents), 1.0, corners.kinks)
        chosen = np.flatnonzero(kinks > _STRAIGHT).astype(np.int32)
        of_cells = t.cell_vertices if forest.dim == 2 else t.cell_edges
        cells, local = np.nonzero((kinks > _STRAIGHT)[of_cells])
        place = np.searchsorted(chosen, of_cells[cells, local])
        sizes, weakest = np.zeros(len(chosen)), np.full(len(chosen), np.inf)
        x = forest.coordinates(cells.astype(np.int32))
        ends = reference.entities(forest.dim, forest.dim - 2)[local]
        spokes = x - x[np.arange(len(x)), ends[:, 0], None]
        if forest.dim == 3:
            along = spokes[np.arange(len(x)), ends[:, 1], None]
            spokes = np.cross(spokes, along / np.linalg.norm(along, axis=2, keepdims=True))
        np.maximum.at(sizes, place, np.linalg.norm(spokes, axis=2).max(axis=1))
        np.minimum.at(weakest, place, diffusion[cells])
        if forest.dim == 2:
            vertices, lengths = chosen[:, None], np.ones(len(chosen))
        else:
            vertices, lengths = t.edge_vertices[chosen], np.sqrt(t.edge_length[chosen])
        exponents = corners.lowest[chosen]
        return Tips(
            forest.dim - 2, chosen, vertices, sizes, lengths, weakest, kinks[chosen], exponents
        )

    def _peaks(self, edges: Tips) -> Tips:
        """Return the vertices at which singular edges end or turn."""
        forest, t = self._forest, self._forest.tables
        points, place = t.vertex_point, np.empty(len(t.edge_vertices), np.int64)
        place[t.cell_edges.ravel()] = np.arange(t.cell_edges.size)
        # Each edge pulls at its ends along its tangents, so a smooth curve leaves no pull.
        cells, local = np.divmod(place[edges.entities], t.cell_edges.shape[1])
        ends = reference.entities(3, 1)[local]
        steps = np.array([[1, 0], [0, 1], [1 - _STEP, _STEP], [_STEP, 1 - _STEP]])
        x = physical(forest, cells.astype(np.int32), steps @ reference.corners(3)[ends])
        along = np.moveaxis(x[:, :, 2:] - x[:, :, :2], 0, -1)
        along *= edges.kinks[:, None, None] / np.linalg.norm(along, axis=2, keepdims=True)
        pull = np.zeros_like(points)
        np.add.at(pull, t.cell_vertices[cells[:, None], ends], along)
        kinks = np.minimum(np.linalg.norm(pull, axis=1), 1)
        chosen = np.flatnonzero(kinks > 1e3 * _STRAIGHT).astype(np.int32)

        def least(values: Floats) -> Floats:
            found = np.full(len(points), np.inf)
            np.minimum.at(found, edges.vertices, values[:, None])
            return found[chosen]

        sizes, exponents = -least(-edges.sizes), least(edges.exponents) + 0.5
        ones, diffusion = np.ones(len(chosen)), least(edges.diffusion)
        return Tips(0, chosen, chosen[:, None], sizes, ones, diffusion, kinks[chosen], exponents)
