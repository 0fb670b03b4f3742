"""A field as an image with its exact value at each pixel, whatever its degree and cell sizes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import AxesImage

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.polynomials import Polynomials
from dolfinx_multimesh.common.arrays import Floats, Ints, Longs
from dolfinx_multimesh.plot.section import Section

# Pixels along a side: at first, and for axes that are drawn larger than that.
_FEW_PIXELS, _MANY_PIXELS = 300, 600

# A pixel this far outside a cell, in barycentric coordinates, counts as inside.
_MARGIN = 1e-9


class FieldImage(AxesImage):
    """An image that samples its section anew when the view changes, so that zooming adds detail."""

    def __init__(self, ax: Axes, section: Section) -> None:
        # In the layout, the part that is out of view would squeeze zoomed axes.
        super().__init__(ax, origin="lower", in_layout=False, interpolation="nearest")
        self._section, self._box, self._pixels = section, section.box, _FEW_PIXELS
        self.set_data(sample(section, self._box, self._pixels))
        self.set_extent(self.get_extent())

    def get_extent(self) -> tuple[float, float, float, float]:
        """Return the sampled part of the domain, as left, right, bottom, top."""
        (left, bottom), (right, top) = self._box
        return left, right, bottom, top

    def make_image(self, renderer: Any, magnification: float = 1.0, unsampled: bool = False) -> Any:
        """Render the part of the domain that is in view."""
        assert self.axes is not None
        box = np.clip(np.sort(self.axes.viewLim.get_points(), axis=0), *self._section.box)
        small = max(self.axes.bbox.size) * magnification <= _FEW_PIXELS
        pixels = self._pixels if small else _MANY_PIXELS
        if (box[0] < box[1]).all() and (pixels > self._pixels or (box != self._box).any()):
            self._box, self._pixels = box, pixels
            self.set_data(sample(self._section, box, pixels))
        return super().make_image(renderer, magnification, unsampled)


def sample(section: Section, box: Floats, pixels: int) -> Floats:
    """Return the values at the centres of the pixels of `box`, as [up, right], or NaN outside."""
    points = section.points.copy()
    points[:, :2] = (points[:, :2] - box[0]) / (box[1] - box[0]) * pixels - 0.5
    rows = section.rows
    first, last = _pixel_bounds(points, section.field.cells[rows], pixels)
    # On a fine mesh most cells lie between the pixels' centres.
    seen = (first <= last).all(axis=1)
    rows, first, last = rows[seen], first[seen], last[seen]
    vertices = points[section.field.cells[rows]]
    # A layer that is within round-off of the plane has been pressed into it.
    solid = np.linalg.slogdet(vertices[:, 1:] - vertices[:, :1]).sign != 0
    rows, first, last, vertices = rows[solid], first[solid], last[solid], vertices[solid]
    inverse = np.linalg.inv(vertices[:, 1:] - vertices[:, :1])

    # Along one row of pixels, a cell's reference coordinates are start + column * step.
    cell, up = _ranges(first[:, 1], last[:, 1])
    origin = -np.einsum("ci,cij->cj", vertices[:, 0], inverse)
    start, step = origin[cell] + up[:, None] * inverse[cell, 1], inverse[cell, 0]
    left, right = _inside(start, step)
    line, column = _ranges(np.maximum(left, first[cell, 0]), np.minimum(right, last[cell, 0]))

    image = np.full((pixels, pixels), np.nan)
    if len(line):
        local, field = start[line] + column[:, None] * step[line], section.field
        polynomials = Polynomials.through(step.shape[1], field.degree, field.values[rows])
        image[up[line], column] = polynomials(cell[line].astype(np.int32), local[:, None])[:, 0]
    return image


def _pixel_bounds(points: Floats, cells: Ints, pixels: int) -> tuple[Floats, Floats]:
    """Return the first and the last pixel, as (column, row), in the box around each cell."""
    corners = points[:, :2].take(cells.T, axis=0)
    first, last = np.ceil(corners.min(axis=0) - 1e-6), np.floor(corners.max(axis=0) + 1e-6)
    return np.maximum(first, 0), np.minimum(last, pixels - 1)


def _inside(start: Floats, step: Floats) -> tuple[Floats, Floats]:
    """Return the first and the last integer k with `start + k * step` in the reference cell."""
    weights = reference.barycentric(start) + _MARGIN
    slopes = np.column_stack([-step.sum(axis=1), step])
    zeros = -weights / np.where(slopes == 0, 1, slopes)
    first = np.where(slopes > 0, zeros, -np.inf).max(axis=1)
    last = np.where(slopes < 0, zeros, np.inf).min(axis=1)
    last[((slopes == 0) & (weights < 0)).any(axis=1)] = -np.inf
    return np.ceil(first), np.floor(last)


def _ranges(first: Floats, last: Floats) -> tuple[Longs, Longs]:
    """Return all pairs (k, i) of integers with first[k] <= i <= last[k]."""
    counts = np.maximum(last - first + 1, 0).astype(np.intp)
    owner = np.repeat(np.arange(len(counts)), counts)
    offsets = np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]
    return owner, first[owner].astype(np.intp) + offsets
