"""From where a surface in space is seen."""

import numpy as np
from matplotlib.axes import Axes

from dolfinx_multimesh.common.arrays import Floats

# The eye's azimuth and elevation in degrees. Each is off its axis by 30 to 45 degrees, so that a
# wall parallel to the axis has some width, and the three sides of a box differ in shade.
_EYES = {"x": (25, 20), "y": (115, 20), "z": (-60, 48)}
SIDES = ("x", "y", "z", "-x", "-y", "-z")


def frame(side: str) -> Floats:
    """Return the directions right, up and towards the eye as columns, with z upright."""
    azimuth, elevation = np.radians(_EYES[side[-1]])
    eye = np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)
    eye *= -1 if side[0] == "-" else 1
    right = np.cross([0, 0, 1], eye) / np.cos(elevation)
    return np.column_stack([right, np.cross(eye, right), eye])


def draw_compass(ax: Axes, directions: Floats) -> None:
    """Show the three directions of a `frame` in a corner, in place of ticks."""
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set_visible(False)
    ax.patch.set_visible(False)
    line = {"arrowstyle": "-", "color": "0.4", "linewidth": 0.8, "shrinkA": 0, "shrinkB": 0}
    for name, direction in zip("xyz", directions, strict=True):
        ax.annotate(
            name,
            (-0.03, 0.03),
            24 * direction[:2],
            xycoords="axes fraction",
            textcoords="offset points",
            arrowprops=line,
            ha="center",
            va="center",
            color="0.4",
            fontsize="small",
        )
