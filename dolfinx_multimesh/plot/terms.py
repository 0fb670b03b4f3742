"""Pictures with one value for each term."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from dolfinx_multimesh.adaptive.records.outcome import Outcome
from dolfinx_multimesh.plot.figures import axes, note, show_two_decades
from dolfinx_multimesh.plot.inputs import checked

# The outer terms of a sinc scheme fall far below anything that matters.
_SMALLEST_SHOWN = 1e-10


def refinements(result: Outcome, *, ax: Axes | None = None) -> Axes:
    """Draw for each term in how many iterations its mesh was refined.

    Args:
        result: A result.
        ax: The axes to draw on. By default, those of a new figure.
    """
    counts, ax = np.array([term.refinements for term in checked(result).terms]), axes(ax)
    # With many terms, the gaps between bars would be thinner than a pixel.
    ax.bar(np.arange(len(counts)), counts, width=0.8 if len(counts) <= 50 else 1)
    ax.set(ylabel="refinements", ylim=(0, 1.05 * max(counts.max(), 1)))
    ax.set_title(f"Terms refined: {np.count_nonzero(counts)} of {len(counts)}")
    ax.yaxis.set_major_locator(_integers())
    if not counts.any():
        note(ax, "all are on the first mesh")
    return _over_terms(ax, len(counts))


def term_estimates(result: Outcome, *, ax: Axes | None = None) -> Axes:
    """Draw each term's weighted estimate, with one curve for each iteration.

    A dashed curve is from an earlier scheme, with another number of terms.

    Args:
        result: A result.
        ax: The axes to draw on. By default, those of a new figure.
    """
    history, ax = checked(result).history, axes(ax)
    ax.set(ylabel="|a| times the estimate", title="Weighted estimates")
    _over_terms(ax, max(len(record.term_estimates) for record in history))
    values = np.concatenate([record.term_estimates for record in history])
    if not (values > 0).any():
        ax.set_yticks([])
        note(ax, "no error")
        return ax
    colours = ScalarMappable(Normalize(0, max(history[-1].iteration, 1)), "viridis")
    for record in history:
        weighted = record.term_estimates
        ax.plot(
            np.where(weighted > 0, weighted, np.nan),
            color=colours.to_rgba(np.array([record.iteration]))[0],
            linestyle="-" if len(weighted) == len(result.terms) else "--",
            linewidth=1,
            marker="." if len(weighted) <= 50 else "",
        )
    ax.set_yscale("log")
    floor = _SMALLEST_SHOWN * history[-1].term_estimates.max()
    if values[values > 0].min() < floor:
        ax.set_ylim(floor, 3 * values.max())
    show_two_decades(ax)
    ax.grid(alpha=0.3)
    if len(history) > 1:
        bar = ax.inset_axes((1.04, 0, 0.045, 1))
        ax.figure.colorbar(colours, cax=bar, label="iteration", ticks=_integers())
    return ax


def _integers() -> MaxNLocator:
    return MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)


def _over_terms(ax: Axes, count: int) -> Axes:
    ax.set(xlabel="term", xlim=(-0.7, count - 0.3))
    ax.xaxis.set_major_locator(_integers())
    return ax
