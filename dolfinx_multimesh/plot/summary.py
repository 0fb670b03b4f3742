"""One figure that sums up a result."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator
from matplotlib.transforms import ScaledTranslation

from dolfinx_multimesh.adaptive.records.outcome import Outcome
from dolfinx_multimesh.plot.domain import mesh, solution
from dolfinx_multimesh.plot.figures import new_figure
from dolfinx_multimesh.plot.history import cost, estimates
from dolfinx_multimesh.plot.inputs import checked
from dolfinx_multimesh.plot.layers import across_layers, raised
from dolfinx_multimesh.plot.terms import refinements, term_estimates

# A layout engine would measure every label several times, which takes longer than all the rest.
_GRID = {"left": 0.065, "right": 0.98, "bottom": 0.07, "top": 0.9, "wspace": 0.45, "hspace": 0.32}


def overview(result: Outcome) -> Figure:
    """Return a figure of the solution, the union mesh, the convergence, the terms and the cost.

    Pyplot never holds it, so it needs no closing. `Result.plot` is the one for `pyplot.show`.
    """
    return draw_overview(checked(result), shown=False)


def draw_overview(result: Outcome, *, shown: bool) -> Figure:
    """Return the overview, on a figure of pyplot's if it is to be `shown` and that is possible."""
    figure = new_figure((14, 8), shown=shown, layout="none")
    for draw, ax in zip(
        _panels(result), figure.subplots(2, 3, gridspec_kw=_GRID).flat, strict=True
    ):
        draw(result, ax=ax)
        _simplify(ax)
    figure.suptitle(
        f"s = {result.scheme.s:g}, degree {result.internals.u.degree}: "
        f"{'converged' if result.converged else 'not converged'}, with an estimated error of "
        f"{result.error_estimate:.2e} for a tolerance of {result.tolerance:.2e}"
    )
    return figure


def _panels(result: Outcome) -> list[Callable[..., object]]:
    last: list[Callable[..., object]] = [refinements, cost]
    if raised(result.internals.u.forest).any():
        # With layers, the first mesh is often the last.
        last = [across_layers, refinements if any(x.refinements for x in result.terms) else cost]
    return [solution, mesh, estimates, term_estimates, *last]


def _simplify(ax: Axes) -> None:
    """Leave out what is slow to draw: most ticks, formulas, and the search for free places."""
    for axis in ax.xaxis, ax.yaxis:
        if axis.get_scale() == "log":
            axis.set_minor_locator(NullLocator())
            axis.set_major_formatter(lambda x, _: f"1e{np.log10(x):.0f}")
    for part in ax, *ax.child_axes:
        for axis in part.xaxis, part.yaxis:
            if isinstance(locator := axis.get_major_locator(), MaxNLocator):
                locator.set_params(nbins=4)
    ax.set_title(ax.get_title(), y=1)
    ax.xaxis.set_label_coords(
        0.5, 0, ax.transAxes + ScaledTranslation(0, -0.3, ax.figure.dpi_scale_trans)
    )
