"""The user's facets that get layers, and the corners at which they bend, cross or end."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.adaptive.data.model import Model
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import heights, volumes
from dolfinx_multimesh.adaptive.forest.points import physical
from dolfinx_multimesh.adaptive.geometry.corners import Corners
from dolfinx_multimesh.adaptive.geometry.entities import entity_table
from dolfinx_multimesh.adaptive.layers.sides import Sides
from dolfinx_multimesh.adaptive.layers.subdivision import Subdivision
from dolfinx_multimesh.common.arrays import Floats, Ints

# A smaller kink is round-off.
_STRAIGHT = 1e-7
# A tangent is the chord of this share of an edge.
_STEP = 1e-2


@dataclass(frozen=True, eq=False)
class Aim:
    """What the layers are sized for.

    Attributes:
        error: The L2 error that the wall and the corners may leave.
        norm: The norm of u, as far as it is known.
        source: The size of f on each of the `Sides`.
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
    """The sides of cells that lie in the wall. Across it, the unit of length makes A one.

    Attributes:
        rows: The one of the `Sides` that each lies in.
        vertices: Their (n, dim) vertices.
        apexes: The other vertex of each one's cell.
        heights: Its distance from the facet, in that unit.
        areas: The volume of a layer on the facet that is one unit thick.
        units: That unit.
        leanings: Its ratio to the cell's mean unit.
        scales: That mean unit, for each cell of the mesh.
    """

    rows: Ints
    vertices: Ints
    apexes: Ints
    heights: Floats
    areas: Floats
    units: Floats
    leanings: Floats
    scales: Floats


class Wall:
    """The `Sides` that get layers: all Dirichlet ones, and those with a jump of some size.

    Attributes:
        sides: All sides. Arrays over them have a row for each.
        chosen: Which of them are in the wall.
        facets: Which facets of the user's mesh are.
        tips: The corners: in 3D first the vertices and then the edges.
    """

    def __init__(
        self, model: Model, sides: Sides, least_jump: float, strength: Floats, corners: Corners
    ) -> None:
        """`strength` is the mean eigenvalue of A on each of the user's cells."""
        self._forest, self._strength = model.coarse.forest, strength
        self.sides, self.chosen = sides, sides.jumps >= least_jump
        self.facets = np.zeros_like(model.operator.dirichlet)
        self.facets[sides.facets[self.chosen]] = True
        self.tips = [self._ridges(strength, corners)]
        if self._forest.dim == 3:
            self.tips.insert(0, self._peaks(self.tips[0]))

    def refined(self, mesh: Subdivision) -> Facets:
        """Return the sides of the cells of `mesh` that lie in the wall."""
        dim, sides, chosen = self._forest.dim, self.sides, np.flatnonzero(self.chosen)
        names = entity_table(self._forest, dim - 1)[sides.cells[chosen]]
        masks = (names == sides.facets[chosen, None]).argmax(axis=1)
        table = np.full((len(self._forest.roots), names.shape[1]), -1)
        table[sides.cells[chosen], masks] = chosen
        rows = mesh.names(table, dim - 1)
        cells, local = np.nonzero(rows >= 0)
        rows, x = rows[cells, local], mesh.points[mesh.cells[cells]]
        height = heights(x)[np.arange(len(cells)), local]
        unit, scales = np.sqrt(sides.across[rows]), np.sqrt(self._strength[mesh.parents])
        vertices = mesh.cells[cells[:, None], reference.entities(dim, dim - 1)[local]]
        sizes = height / unit, dim * volumes(x) / height * unit, unit, unit / scales[cells], scales
        return Facets(rows, vertices, mesh.cells[cells, local], *sizes)

    def at_tips(self, tips: Tips, values: Floats) -> Floats:
        """Return for each tip the largest of the values on the sides that touch it."""
        largest = np.zeros(len(self._forest.tables.vertex_point))
        np.maximum.at(largest, self.sides.vertices[self.chosen], values[self.chosen, None])
        return largest[tips.vertices].min(axis=1)

    def _ridges(self, diffusion: Floats, corners: Corners) -> Tips:
        """Return the singular vertices in 2D, or edges in 3D."""
        forest, t = self._forest, self._forest.tables
        kinks = np.where(np.isfinite(corners.exponents), 1.0, corners.kinks(self.facets))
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
