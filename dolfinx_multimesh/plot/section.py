"""What a picture shows of a mesh: all of it in 2D, a slice of a solid, or a view of a surface."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.common.rows import unshared
from dolfinx_multimesh.plot import camera
from dolfinx_multimesh.plot.curved import Simplices
from dolfinx_multimesh.plot.inputs import Field
from dolfinx_multimesh.plot.pieces import Pieces, flatten

# A vertex this close to the plane, relative to the domain's coordinates, lies in it.
_ROUND_OFF = 4e-15
# The same after a curved map, which sums up to hundreds of terms.
_MAPPED_ROUND_OFF = 1e-13
# The box around a curved domain is found to this share of its size: less than a pixel.
_BOX_ERROR = 1e-3


@dataclass(frozen=True, eq=False)
class Projection:
    """Turns positions into (right, up), and in 3D the height above the picture's plane.

    Attributes:
        frame: Those directions, as columns.
        position: The height of the plane.
        margin: Smaller distances are round-off.
    """

    frame: Floats
    position: float = 0.0
    margin: float = 0.0

    def __call__(self, x: Floats) -> Floats:
        """Project (..., gdim) positions."""
        points = (x.reshape(-1, len(self.frame)) @ self.frame).reshape(x.shape)
        heights = points[..., 2:]
        heights -= self.position
        heights[np.abs(heights) <= self.margin] = 0
        return points


@dataclass(frozen=True, eq=False)
class Section:
    """The cells that a picture shows.

    Attributes:
        field: The whole field.
        project: The way into the picture's coordinates.
        points: The field's vertices in those.
        rows: Which of its cells meet the plane, as far as their vertices tell.
        box: The lower and the upper corner of the domain, of shape (2, 2).
        labels: The names of the two axes.
        where: The plane in words, or nothing in 2D.
    """

    field: Field
    project: Projection
    points: Floats
    rows: Ints
    box: Floats
    labels: tuple[str, str]
    where: str

    def place(self, x: Floats, owners: Ints) -> Floats:
        """Map (n, m, d) straight coordinates in n of the user's cells into the picture's."""
        assert self.field.curved is not None
        return self.project(self.field.curved.place(x, owners))

    def pieces(
        self, simplices: Simplices, box: Floats, share: float, longest: float = np.inf
    ) -> Pieces:
        """Return what `box` shows of curved simplices, in pieces straight to a share of it."""
        gdim, depth = self.points.shape[1], np.inf if self.field.surface else 0
        sides = np.ptp(box, axis=0)
        tolerance = np.maximum(share * np.r_[sides, sides.max()], 4 * self.project.margin)
        window = np.column_stack([box, [-depth, depth]])
        return flatten(simplices, self.place, tolerance[:gdim], window[:, :gdim], longest)


def section(field: Field, axis: str, position: float | None) -> Section:
    """Return the section at right angles to `axis`, by default through the domain's middle."""
    checks.choice("axis", axis, camera.SIDES if field.surface else ("x", "y", "z"))
    right, up = (k for k in range(3) if "xyz"[k] != axis[-1])
    labels, where = ("xyz"[right], "xyz"[up]), ""
    if field.points.shape[1] == 2:
        if axis != "z" or position is not None:
            raise ValueError("axis and position choose a slice in 3D, but this mesh is 2D")
        frame = np.eye(2)
    elif field.surface:
        if position is not None:
            raise ValueError("position chooses a slice of a solid, but this mesh is a surface")
        frame, labels = camera.frame(axis), ("", "")
    else:
        frame = np.eye(3)[:, [right, up, "xyz".index(axis)]]

    box, error = _bounds(field, frame)
    margin = _MAPPED_ROUND_OFF * np.abs(box).max()
    if field.cells.shape[1] == 4:
        low, high = box[:, 2]
        if field.curved is None:
            margin = _ROUND_OFF * max(abs(low), abs(high))
        if position is None:
            position = (low + high) / 2
            if error[2]:  # The last digits are those of the box's error.
                position = round(position, -int(np.ceil(np.log10(2 * error[2])))) + 0.0
        position = checks.within("position", position, -np.inf, np.inf)
        if not low - error[2] - margin <= position <= high + error[2] + margin:
            raise ValueError(f"position must be from {low:g} to {high:g} in {axis}, not {position}")
        where = f" at {axis} = {position:g}"
    project = Projection(frame, position or 0.0, margin)
    points = project(field.points[: field.cells.max() + 1])
    box = (box + np.outer([-1, 1], error))[:, :2]
    return Section(field, project, points, meeting(points, field.cells), box, labels, where)


def meeting(points: Floats, cells: Ints) -> Ints:
    """Return which straight cells meet the plane. All triangles count."""
    if cells.shape[1] == 3:
        return np.arange(len(cells), dtype=np.int32)
    sides = np.sign(points[:, 2]).astype(np.int8)[cells]
    return np.flatnonzero(np.abs(sides.sum(axis=1)) < 4).astype(np.int32)


def _bounds(field: Field, frame: Floats) -> tuple[Floats, Floats]:
    """Return the box around the domain along `frame`, and by how much it may be too small."""
    x, curved = field.points[: field.coarse.max() + 1] @ frame, field.curved
    error = np.zeros(len(frame))
    if curved is not None:
        hull = curved.coarse
        if not field.surface:
            hull = hull.facets()
            hull = hull.take(unshared(hull.vertices))
        sides = np.ptp(x, axis=0)
        # A cap can have all its vertices in one plane.
        tolerance = _BOX_ERROR * np.where(sides > _BOX_ERROR * sides.max(), sides, sides.max())
        pieces = flatten(hull, lambda y, owners: curved.place(y, owners) @ frame, tolerance / 2)
        x, error = pieces.points.reshape(-1, len(frame)), tolerance
    return np.array([x.min(axis=0), x.max(axis=0)]), error
