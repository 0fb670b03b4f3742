"""The lines of a picture: those between the cells, and the outline of the domain."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.rows import facets_of, number_rows, unshared
from dolfinx_multimesh.plot.curved import Simplices
from dolfinx_multimesh.plot.section import meeting
from dolfinx_multimesh.plot.view import View

# Lines are joined into paths of this many: one each is slow, and one for all overflows Agg.
_LINES_IN_A_PATH = 2000
# More lines than this go into a PDF or SVG file as pixels.
_MOST_VECTOR_LINES = 50_000
# A curve is drawn to within this many pixels, which is less than half its width.
_ERROR = 0.2
# On a surface, a curve is shown or hidden in lengths of at most this many pixels.
_STEP = 4


class Lines(LineCollection):
    """Lines of shape (n, 2, 2)."""

    def __init__(self, lines: Floats, width: float) -> None:
        super().__init__([], colors="0.1", linewidths=width, snap=False, in_layout=False)
        self._show(lines)

    def _show(self, lines: Floats) -> None:
        broken = np.full((len(lines), 3, 2), np.nan)
        broken[:, :2] = lines
        starts = range(0, len(lines), _LINES_IN_A_PATH)
        self.set_segments([broken[k : k + _LINES_IN_A_PATH].reshape(-1, 2) for k in starts])
        self.set_rasterized(len(lines) > _MOST_VECTOR_LINES)


class Curves(Lines):
    """The curves that facets show. They are traced anew when the view changes."""

    def __init__(self, view: View, facets: Simplices, width: float) -> None:
        self._view, self._facets, self._traced = view, facets, view.grid
        super().__init__(self._trace(), width)

    def draw(self, renderer: Any) -> None:
        """Render the curves that are in view."""
        if self._view.follow(renderer.get_image_magnification()) is not self._traced:
            self._traced = self._view.grid
            self._show(self._trace())
        super().draw(renderer)

    def _trace(self) -> Floats:
        section, (box, pixels) = self._view.section, self._view.grid
        if not section.field.surface:
            lines = _in_plane(section.pieces(self._facets, box, _ERROR / pixels).points)
            # An edge in a slice comes from the cells on both sides, with different round-off.
            middles = np.round(self._view.grid.coordinates(lines.mean(axis=1)), 3)
            return lines[np.unique(middles @ [1, 1j], return_index=True)[1]]
        step = _STEP * np.ptp(box, axis=0).max() / pixels
        lines = section.pieces(self._facets, box, _ERROR / pixels, step).points
        return lines[self._view.visible(lines.mean(axis=1)), :, :2]


def edges(view: View) -> Lines:
    """Return the lines between the cells, each once."""
    section, curved = view.section, view.section.field.curved
    if curved is None:
        facets = number_rows(facets_of(section.field.cells[section.rows])).sets
        lines = _in_plane(section.points[facets])
        return Lines(lines, _width(len(lines)))
    rows = np.flatnonzero(np.isin(curved.fine.owners, view.pieces().owners))
    every, names = curved.fine.take(rows).facets(), curved.names[rows]
    _, first, numbers = number_rows(every.vertices)
    # What parts two simplices of one quadrilateral or hexahedron is no line of the mesh.
    names = names.repeat(curved.fine.vertices.shape[1])
    inner = np.bincount(numbers, names == names[first][numbers], len(first)) == 2
    return Curves(view, every.take(first[~inner]), _width(1.5 * len(section.rows)))


def outline(view: View, width: float) -> Lines:
    """Return the lines of the domain's boundary."""
    section, field = view.section, view.section.field
    if field.curved is None:
        facets = facets_of(field.coarse[meeting(section.points, field.coarse)])
        return Lines(_in_plane(section.points[np.sort(facets[unshared(facets)])]), width)
    every = field.curved.coarse.facets()
    return Curves(view, every.take(unshared(every.vertices)), width)


def _width(lines: float) -> float:
    return float(np.clip(25 / np.sqrt(lines + 1), 0.1, 0.6))


def _in_plane(facets: Floats) -> Floats:
    """Return the distinct lines in which (n, 3, 3) triangles meet z = 0, or lines as they are.

    A triangle in the plane gives none: its edges come from the other faces of its cell.
    """
    if facets.shape[1] == 2:
        return facets
    start, stop = facets[:, [0, 0, 1]], facets[:, [1, 2, 2]]
    crosses = np.sign(start[..., 2]) * np.sign(stop[..., 2]) < 0
    fraction = start[..., 2] / np.where(crosses, start[..., 2] - stop[..., 2], 1)
    candidates = np.hstack([facets, start + fraction[..., None] * (stop - start)])
    found = np.hstack([facets[..., 2] == 0, crosses])
    found &= found.sum(axis=1, keepdims=True) == 2
    return np.unique(candidates[found][:, :2].reshape(-1, 4), axis=0).reshape(-1, 2, 2)
