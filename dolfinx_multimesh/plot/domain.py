"""Pictures over the domain: solutions and meshes."""

import numpy as np
from dolfinx.fem import Function
from matplotlib.axes import Axes

from dolfinx_multimesh.adaptive.records.outcome import Outcome
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.plot import camera, lines
from dolfinx_multimesh.plot.figures import axes, note
from dolfinx_multimesh.plot.image import ViewImage
from dolfinx_multimesh.plot.inputs import field
from dolfinx_multimesh.plot.section import Section, section
from dolfinx_multimesh.plot.view import View

# A domain more slender than this is stretched to fill the axes.
_LARGEST_ASPECT = 20


def solution(
    result: Outcome | Function,
    *,
    term: int | None = None,
    axis: str = "z",
    position: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the solution at its full degree, with a colour bar. The image is `ax.images[-1]`.

    Args:
        result: A result, or a scalar Lagrange or DG function that one rank holds whole.
        term: An index into `result.terms`, to draw that term's w in place of u.
        axis: In a solid, the normal of the slice: "x", "y" or "z". For a surface, the side from
            which it is seen: one of those, or "-x", "-y" or "-z".
        position: In a solid, the slice's coordinate on that axis. By default, the middle.
        ax: The axes to draw on. By default, those of a new figure.
    """
    plane, ax = section(field(result, term), axis, position), axes(ax)
    view = _view(ax, plane)
    image = ViewImage(view, view.values)
    ax.add_image(image)
    image.set_clim(*_colour_range(plane, np.ma.compressed(np.ma.asarray(image.get_array()))))
    bar = ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.045, 1)))
    bar.ax.yaxis.set_offset_position("left")
    ax.add_collection(lines.outline(view, 0.8), autolim=False)
    _frame(view, plane.field.name)
    return ax


def mesh(
    result: Outcome | Function,
    *,
    term: int | None = None,
    axis: str = "z",
    position: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the union mesh, or a term's mesh. The arguments are those of `solution`."""
    plane, ax = section(field(result, term), axis, position), axes(ax)
    view = _view(ax, plane)
    ax.add_collection(lines.edges(view), autolim=False)
    if isinstance(result, Function):
        name = "Mesh"
    else:
        name = "Union mesh" if term is None else f"Term {term % len(result.terms)}"
    _frame(view, name)
    ax.set_title(f"{ax.get_title()}, {plane.field.count:,} cells")
    return ax


def _colour_range(plane: Section, pixels: Floats) -> tuple[float, float]:
    """Return the range of the pixels and of the vertices in the plane, which pixels can miss."""
    cells = plane.field.cells[plane.rows]
    if plane.field.degree > 0:
        corners = plane.field.values[plane.rows, : cells.shape[1]]
        pixels = np.r_[
            pixels, corners[(plane.points[:, 2:] == 0).all(axis=1)[cells] | plane.field.surface]
        ]
        if cells.shape[1] == 4:  # A slice meets the wall between vertices.
            sides = np.sign(plane.points[cells, 2]) * (corners == 0)
            pixels = np.r_[pixels, np.zeros(int((np.ptp(sides, axis=1) == 2).any()))]
    values = pixels[np.isfinite(pixels)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    # Round-off must not paint a pattern on a constant, nor on a slice that lies in the wall.
    nodal = plane.field.values[plane.rows]
    if max(abs(low), abs(high)) <= 1e-12 * np.abs(nodal[np.isfinite(nodal)]).max(initial=0):
        low = high = 0.0
    if high - low <= 1e-10 * max(abs(low), abs(high)):
        spread = abs(high) / 10 or 1
        return low - spread, high + spread
    return low, high


def _view(ax: Axes, plane: Section) -> View:
    """Return the view of a section, and draw the shade that gives a surface its shape."""
    view = View(ax, plane)
    if plane.field.surface:
        ax.add_image(ViewImage(view, view.shade, zorder=0.1))
    return view


def _frame(view: View, name: str) -> None:
    ax, plane = view.ax, view.section
    sides = np.ptp(plane.box, axis=0)
    low, high = plane.box[0] - sides / 50, plane.box[1] + sides / 50
    ax.update_datalim(plane.box)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), title=name + plane.where)
    ax.set(xlabel=plane.labels[0], ylabel=plane.labels[1])
    ax.locator_params(nbins=5)
    ax.set_aspect("equal" if sides.max() <= _LARGEST_ASPECT * sides.min() else "auto")
    if plane.field.surface:
        camera.draw_compass(ax, plane.project.frame)
    if len(plane.rows if plane.field.curved is None else view.pieces().owners) == 0:
        note(ax, "the plane misses the domain")
