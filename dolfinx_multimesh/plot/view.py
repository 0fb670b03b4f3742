"""What lies at each pixel of the part of a section that is in view."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.polynomials import Polynomials
from dolfinx_multimesh.common.arrays import Array, Flags, Floats
from dolfinx_multimesh.plot.pieces import Pieces
from dolfinx_multimesh.plot.raster import Grid, Hits, scan
from dolfinx_multimesh.plot.section import Section, meeting

# Pixels along a side: at first, and for axes that are drawn larger than that.
_FEW_PIXELS, _MANY_PIXELS = 300, 600
# The pieces of curved cells are straight to this many pixels.
_ERROR = 0.1
# The opacity of the shade where a surface faces the eye, and where it is seen edge on.
_LIGHTEST, _DARKEST = 0.03, 0.6


class _Scene(NamedTuple):
    """The pieces in a grid, the nearest at each pixel, and on a surface its height there."""

    pieces: Pieces
    hits: Hits
    heights: Floats


class View:
    """A section on a grid of pixels, which follows the limits of the axes."""

    def __init__(self, ax: Axes, section: Section) -> None:
        self.ax, self.section, self.grid = ax, section, Grid(section.box, _FEW_PIXELS)
        self._scene: _Scene | None = None

    def follow(self, magnification: float) -> Grid:
        """Return the grid for the axes as they are now. It is the same object if that serves."""
        box = np.clip(np.sort(self.ax.viewLim.get_points(), axis=0), *self.section.box)
        small = max(self.ax.bbox.size) * magnification <= _FEW_PIXELS
        pixels = self.grid.pixels if small else _MANY_PIXELS
        if (box[0] < box[1]).all() and (pixels > self.grid.pixels or (box != self.grid.box).any()):
            self.grid, self._scene = Grid(box, pixels), None
        return self.grid

    def values(self) -> Floats:
        """Return the field at the centres of the pixels, as [up, right], or NaN outside."""
        section, field = self.section, self.section.field
        if field.curved is not None:
            pieces, hits, _ = self._look()
            x, owners = _interpolate(pieces.corners, hits), pieces.owners[hits.cells]
            return self._image(hits, field.curved.values(x, owners) if len(x) else np.empty(0))
        hits = scan(section.points, field.cells[section.rows], self.grid)
        if not len(hits.cells):
            return self._image(hits, np.empty(0))
        seen = np.bincount(hits.cells, minlength=len(section.rows)) > 0
        nodal, rows = field.values[section.rows[seen]], np.cumsum(seen, dtype=np.int32) - 1
        polynomials = Polynomials.through(hits.local.shape[1], field.degree, nodal)
        return self._image(hits, polynomials(rows[hits.cells], hits.local[:, None])[:, 0])

    def shade(self) -> Array:
        """Return a black RGBA image, whose opacity grows as a surface turns from the eye."""
        pieces, hits, _ = self._look()
        # The true normals at the corners, from short steps along the edges, hide the pieces.
        steps = [
            pieces.corners + (np.roll(pieces.corners, k, 1) - pieces.corners) / 64 for k in (1, 2)
        ]
        normals = np.cross(*(self.section.place(x, pieces.owners) - pieces.points for x in steps))
        facing = np.nan_to_num(normals[..., 2:] / np.linalg.norm(normals, axis=2, keepdims=True))
        turned = 1 - np.abs(_interpolate(facing, hits)[:, 0]).clip(max=1)
        image = np.zeros((self.grid.pixels, self.grid.pixels, 4), np.uint8)
        image[hits.up, hits.column, 3] = 255 * (_LIGHTEST + (_DARKEST - _LIGHTEST) * turned)
        return image

    def visible(self, points: Floats) -> Flags:
        """Tell which (n, 3) points of a surface no other part of it hides."""
        heights, (box, pixels) = self._look().heights, self.grid
        before = np.floor(self.grid.coordinates(points)[:, :2]).astype(np.intp)
        column, up = np.clip([before.T, before.T + 1], 0, pixels - 1).swapaxes(0, 1)
        # A point is no lower than all four pixels around it, unless it is in a crease.
        around = heights[up[:, None], column].min(axis=(0, 1))
        return np.asarray(points[:, 2] >= around - 2 * np.ptp(box, axis=0).max() / pixels)

    def pieces(self) -> Pieces:
        """Return the pieces of the user's curved cells that are in view, or nearly."""
        return self._look().pieces

    def _look(self) -> _Scene:
        if self._scene is None:
            field, (box, pixels) = self.section.field, self.grid
            assert field.curved is not None
            pieces = self.section.pieces(field.curved.coarse, box, _ERROR / pixels)
            count, k, gdim = pieces.points.shape
            points = pieces.points.reshape(-1, gdim)
            cells = np.arange(count * k, dtype=np.int32).reshape(count, k)
            rows = meeting(points, cells)
            hits = scan(points[:, : k - 1], cells[rows], self.grid)
            hits = hits._replace(cells=rows[hits.cells])
            nearest = np.full((pixels, pixels), -np.inf)
            if field.surface:
                heights = _interpolate(pieces.points[..., 2:], hits)[:, 0]
                np.maximum.at(nearest.ravel(), hits.up * pixels + hits.column, heights)
                front = heights == nearest[hits.up, hits.column]
                hits = Hits(*(part[front] for part in hits))
            self._scene = _Scene(pieces, hits, nearest)
        return self._scene

    def _image(self, hits: Hits, values: Floats) -> Floats:
        image = np.full((self.grid.pixels, self.grid.pixels), np.nan)
        image[hits.up, hits.column] = values
        return image


def _interpolate(at_corners: Floats, hits: Hits) -> Floats:
    """Return at the hits the linear functions with (cells, k, c) values at the corners."""
    return np.einsum("nk,nkc->nc", reference.barycentric(hits.local), at_corners[hits.cells])
