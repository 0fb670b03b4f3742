"""What a plane shows of a mesh: all of it in 2D, and a slice in 3D."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.common.rows import facets_of, number_rows, unshared
from dolfinx_multimesh.plot.inputs import Field

# A vertex this close to the plane, relative to the domain's coordinates, lies in it.
_ROUND_OFF = 4e-15


@dataclass(frozen=True, eq=False)
class Section:
    """The cells that meet the plane.

    Attributes:
        field: The whole field.
        points: Its vertices as (right, up), and in 3D the height above the plane.
        rows: Which of its cells meet the plane.
        box: The lower and the upper corner of the domain, of shape (2, 2).
        labels: The names of the two axes.
        where: The plane in words, or nothing in 2D.
    """

    field: Field
    points: Floats
    rows: Ints
    box: Floats
    labels: tuple[str, str]
    where: str

    def edges(self) -> Floats:
        """Return the lines between the cells, each once, of shape (lines, 2, 2)."""
        return self._lines(number_rows(facets_of(self.field.cells[self.rows])).sets)

    def outline(self) -> Floats:
        """Return the lines of the domain's boundary, of shape (lines, 2, 2)."""
        facets = facets_of(self.field.coarse[_meeting(self.points, self.field.coarse)])
        return self._lines(np.sort(facets[unshared(facets)]))

    def _lines(self, facets: Ints) -> Floats:
        """Return the lines in which facets, with sorted vertices, meet the plane."""
        return _cut(self.points[facets]) if facets.shape[1] == 3 else self.points[facets]


def section(field: Field, axis: str, position: float | None) -> Section:
    """Return the section at right angles to `axis`, by default through the domain's middle."""
    normal = "xyz".index(checks.choice("axis", axis, ("x", "y", "z")))
    right, up = (k for k in range(3) if k != normal)
    used = field.points[: field.coarse.max() + 1]
    box, where = np.array([used.min(axis=0), used.max(axis=0)]), ""
    points = field.points[: field.cells.max() + 1]
    if points.shape[1] == 2:
        if axis != "z" or position is not None:
            raise ValueError("axis and position choose a slice in 3D, but this mesh is 2D")
    else:
        low, high = box[:, normal]
        margin = _ROUND_OFF * max(abs(low), abs(high))
        position = (low + high) / 2 if position is None else position
        position = checks.within("position", position, -np.inf, np.inf)
        if not low - margin <= position <= high + margin:
            raise ValueError(f"position must be from {low:g} to {high:g} in {axis}, not {position}")
        heights = points[:, normal] - position
        heights[np.abs(heights) <= margin] = 0
        points = np.column_stack([points[:, right], points[:, up], heights])
        where = f" at {axis} = {position:g}"
    labels = "xyz"[right], "xyz"[up]
    return Section(field, points, _meeting(points, field.cells), box[:, [right, up]], labels, where)


def _meeting(points: Floats, cells: Ints) -> Ints:
    if points.shape[1] == 2:
        return np.arange(len(cells), dtype=np.int32)
    sides = np.sign(points[:, 2]).astype(np.int8)[cells]
    return np.flatnonzero(np.abs(sides.sum(axis=1)) < 4).astype(np.int32)


def _cut(triangles: Floats) -> Floats:
    """Return the distinct lines in which (n, 3, 3) triangles, with sorted vertices, meet z = 0.

    A triangle in the plane gives none: its edges come from the other faces of its cell.
    """
    start, stop = triangles[:, [0, 0, 1]], triangles[:, [1, 2, 2]]
    crosses = np.sign(start[..., 2]) * np.sign(stop[..., 2]) < 0
    fraction = start[..., 2] / np.where(crosses, start[..., 2] - stop[..., 2], 1)
    candidates = np.hstack([triangles, start + fraction[..., None] * (stop - start)])
    found = np.hstack([triangles[..., 2] == 0, crosses])
    found &= found.sum(axis=1, keepdims=True) == 2
    return np.unique(candidates[found][:, :2].reshape(-1, 4), axis=0).reshape(-1, 2, 2)
