"""One figure that sums up a result."""

from collections.abc import Callable

from matplotlib.figure import Figure

from dolfinx_multimesh.plot.domain import mesh, solution
from dolfinx_multimesh.plot.figures import new_figure
from dolfinx_multimesh.plot.history import cost, estimates
from dolfinx_multimesh.plot.inputs import checked
from dolfinx_multimesh.plot.terms import refinements, term_estimates
from dolfinx_multimesh.records.outcome import Outcome

_PANELS: list[Callable[..., object]] = [
    solution,
    mesh,
    estimates,
    term_estimates,
    refinements,
    cost,
]


def overview(result: Outcome) -> Figure:
    """Return a figure of the solution, the union mesh, the convergence, the terms and the cost.

    Pyplot never holds it, so it needs no closing. `Result.plot` is the one for `pyplot.show`.
    """
    return draw_overview(checked(result), shown=False)


def draw_overview(result: Outcome, *, shown: bool) -> Figure:
    """Return the overview, on a figure of pyplot's if it is to be `shown` and that is possible."""
    figure = new_figure((13.5, 8), shown=shown)
    for draw, ax in zip(_PANELS, figure.subplots(2, 3).flat, strict=True):
        draw(result, ax=ax)
    figure.suptitle(
        f"s = {result.scheme.s:g}, degree {result.internals.u.degree}: "
        f"{'converged' if result.converged else 'not converged'}, with an estimated error of "
        f"{result.error_estimate:.2e} for a tolerance of {result.tolerance:.2e}"
    )
    return figure
