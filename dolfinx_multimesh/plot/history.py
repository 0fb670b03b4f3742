"""Pictures of the iterations: estimates, effectivity and cost."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from dolfinx_multimesh.adaptive.records.outcome import Outcome
from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.plot.figures import axes, note, show_two_decades
from dolfinx_multimesh.plot.inputs import checked, labelled

_ESTIMATES = {
    "error_estimate": ("error estimate", "o-"),
    "triangle_estimate": ("triangle estimate", "^--"),
    "union_estimate": ("union estimate", "s--"),
}
_UNKNOWNS = "unknowns on the union mesh, N"
_LEAST_GROWTH = 1.5


def estimates(
    results: Outcome | Mapping[str, Outcome], *, rate: float | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the estimates against the unknowns N, with the tolerance and a slope guide.

    Args:
        results: One result, to draw all its estimates, or several by label, to compare their
            `error_estimate`.
        rate: The guide falls as N^-rate. By default, it is fitted to the later half of the first
            result's iterations, if N grows by half in those.
        ax: The axes to draw on. By default, those of a new figure.
    """
    runs = labelled(results)
    if rate is not None:
        rate = checks.positive("rate", rate)
    ax = axes(ax)
    for label, result in runs.items():
        for key in _ESTIMATES if isinstance(results, Outcome) else ["error_estimate"]:
            name, style = _ESTIMATES[key]
            _curve(ax, _column(result, "dofs"), _column(result, key), style, label or name)
    first = next(iter(runs.values()))
    _guide(ax, *_drawable(_column(first, "dofs"), _column(first, "error_estimate")), rate)
    _tolerance(ax, runs)
    return _finish(ax, _UNKNOWNS, "estimated L2 error", "Convergence")


def effectivity(result: Outcome, errors: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """Draw each estimate divided by the true error, against the unknowns.

    Args:
        result: A result.
        errors: The true L2 error for each record of `result.history`, or NaN where it is unknown.
        ax: The axes to draw on. By default, those of a new figure.
    """
    count = len(checked(result).history)
    try:
        true = np.asarray(errors, dtype=float)
    except (TypeError, ValueError):
        raise TypeError("errors must be a sequence of numbers") from None
    if true.shape != (count,):
        raise ValueError(f"errors must hold {count} numbers, one an iteration, not {true.shape}")
    if (true < 0).any():
        raise ValueError("errors must not be negative")
    ax = axes(ax)
    for key, (name, style) in _ESTIMATES.items():
        ratios = _column(result, key) / np.where(true > 0, true, np.nan)
        _curve(ax, _column(result, "dofs"), ratios, style, name)
    if ax.lines:
        ax.axhline(1, color="0.3", linestyle=":", linewidth=1)
    return _finish(ax, _UNKNOWNS, "estimate / true error", "Effectivity", yscale="linear")


def cost(results: Outcome | Mapping[str, Outcome], *, ax: Axes | None = None) -> Axes:
    """Draw the error estimate against the cumulative cost: the unknowns of all solves so far.

    Args:
        results: One result, or several by label.
        ax: The axes to draw on. By default, those of a new figure.
    """
    runs, ax = labelled(results), axes(ax)
    for label, result in runs.items():
        spent = np.cumsum(_column(result, "solved_dofs"))
        _curve(ax, spent, _column(result, "error_estimate"), "o-", label or "error estimate")
    _tolerance(ax, runs)
    return _finish(ax, "unknowns solved so far", "estimated L2 error", "Cumulative cost")


def _column(result: Outcome, key: str) -> Floats:
    """Return one attribute of all records, with NaN for None."""
    return np.array([getattr(record, key) for record in result.history], dtype=float)


def _drawable(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the points that logarithmic axes can show."""
    kept = (x > 0) & (y > 0) & np.isfinite(y)
    return x[kept], y[kept]


def _curve(ax: Axes, x: Floats, y: Floats, style: str, label: str) -> None:
    x, y = _drawable(x, y)
    if len(x):
        ax.plot(x, y, style, label=label, markersize=3.5, linewidth=1.2)


def _guide(ax: Axes, dofs: Floats, errors: Floats, rate: float | None) -> None:
    """Draw a power law a little below the later half of a curve."""
    start = max(min(len(dofs) // 2, len(dofs) - 3), 0)
    # A slope between meshes of nearly one size is no rate of convergence.
    if len(dofs) < 2 or dofs[-1] <= dofs[start] * (_LEAST_GROWTH if rate is None else 1):
        return
    dofs, errors = dofs[start:], errors[start:]
    if rate is None:
        rate = -np.polyfit(np.log(dofs), np.log(errors), 1)[0]
    ends = dofs[[0, -1]]
    heights = np.min(errors * (dofs / ends[1]) ** rate) / 2 * (ends / ends[1]) ** -rate
    ax.plot(ends, heights, "-.", color="0.3", linewidth=1, label=f"slope {-rate:.2f}")


def _tolerance(ax: Axes, runs: dict[str, Outcome]) -> None:
    """Draw the tolerance, if the runs agree on it."""
    targets = [result.tolerance for result in runs.values()]
    if ax.lines and 0 < max(targets) <= 1.05 * min(targets):
        ax.axhline(targets[0], color="0.3", linestyle=":", linewidth=1, label="tolerance")


def _finish(ax: Axes, xlabel: str, ylabel: str, title: str, **settings: Any) -> Axes:
    ax.set(xlabel=xlabel, ylabel=ylabel, title=title)
    if not ax.lines:
        ax.set(xticks=[], yticks=[])
        note(ax, "no unknowns, or no error")
        return ax
    ax.set(**{"xscale": "log", "yscale": "log", **settings})
    show_two_decades(ax)
    ax.grid(alpha=0.3)
    ax.legend(fontsize="small")
    return ax
