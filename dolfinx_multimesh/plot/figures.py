"""New figures, which pyplot holds only where it can show them."""

import io
import sys
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends import BackendFilter, backend_registry
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from dolfinx_multimesh.common.notebook import in_notebook


class Standalone(Figure):
    """A figure that pyplot does not hold. A notebook shows it when it is the value of a cell."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(size: tuple[float, float], *, shown: bool, layout: Any = "constrained") -> Figure:
    """Return an empty figure, which is pyplot's if it is to be `shown` and pyplot can do that."""
    if shown and ("matplotlib.pyplot" in sys.modules or in_notebook()):
        from matplotlib import pyplot

        for_files = backend_registry.list_builtin(BackendFilter.NON_INTERACTIVE)
        if pyplot.get_backend().lower() not in for_files:
            return pyplot.figure(figsize=size, layout=layout)
    return Standalone(figsize=size, layout=layout)


def axes(ax: Axes | None) -> Axes:
    """Return the user's axes, or those of a new figure."""
    if ax is None:
        return new_figure((5.6, 4.2), shown=True).add_subplot()
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, not {type(ax).__name__}")
    return ax


def show_two_decades(ax: Axes) -> None:
    """Label only the powers of ten on logarithmic axes, and widen them until they hold two."""
    limits: Any = (ax.dataLim.intervalx, ax.set_xlim), (ax.dataLim.intervaly, ax.set_ylim)
    for axis, ((low, high), set_limits) in zip((ax.xaxis, ax.yaxis), limits, strict=True):
        if axis.get_scale() == "log":
            axis.set_minor_formatter(NullFormatter())
            if low > 0 and np.floor(np.log10(high)) <= np.ceil(np.log10(low)):
                ends = np.floor(np.log10(0.9 * low)), np.ceil(np.log10(1.1 * high))
                set_limits(10 ** ends[0], 10 ** ends[1], auto=None)


def note(ax: Axes, text: str) -> None:
    """Say in the middle of the axes why they are empty."""
    ax.text(0.5, 0.5, text, ha="center", va="center", color="0.4", transform=ax.transAxes)
