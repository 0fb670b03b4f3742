"""The solution across the layers, most of which are far thinner than a pixel."""

import numpy as np
from matplotlib.axes import Axes

from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.records.outcome import Outcome
from dolfinx_multimesh.common.arrays import Flags, Floats, Longs
from dolfinx_multimesh.plot.curved import placed
from dolfinx_multimesh.plot.figures import show_two_decades


def raised(forest: Forest) -> Flags:
    """Return which vertices of the first mesh lie between two layers."""
    feet = np.zeros(0, np.int32) if forest.layers is None else forest.layers.feet
    return feet != np.arange(len(feet))


def across_layers(result: Outcome, *, ax: Axes) -> Axes:
    """Draw u along the edge through the layers at which it is largest, and where they meet it."""
    forest, evaluator = result.internals.u.forest, result.internals.evaluator
    assert forest.layers is not None
    x, vertices = forest.tables.vertex_point, np.flatnonzero(raised(forest))
    feet = forest.layers.feet[vertices]
    highest = np.abs(evaluator(_placed(forest, x[vertices], vertices), lenient=False)).argmax()
    foot = x[feet[highest]]
    spokes, direction = x[vertices[feet == feet[highest]]] - foot, x[vertices[highest]] - foot
    direction /= np.linalg.norm(direction)
    cuts = np.linalg.norm(spokes, axis=1)
    cuts = cuts[spokes @ direction > 0.999 * cuts]

    steps = np.r_[0, cuts, np.geomspace(cuts.min() / 10, 2 * cuts.max(), 300)]
    line = _placed(forest, foot + steps[:, None] * direction, vertices[highest].repeat(len(steps)))
    if forest.chart is not None:
        steps = np.linalg.norm(line - line[0], axis=1)
        foot = np.where(np.abs(foot) > 1e-12 * forest.reach, foot, 0)
    values = evaluator(line[len(cuts) + 1 :], lenient=False)
    _, cuts, distances = np.split(steps, [1, len(cuts) + 1])
    ax.plot(distances, values, linewidth=1.2, label="u")
    across = ax.get_xaxis_transform()
    ax.vlines(cuts, 0, 1, transform=across, colors="0.7", linewidths=0.8, label="ends of layers")
    where = ", ".join(f"{coordinate:.3g}" for coordinate in foot)
    ax.set(xscale="log", xlabel=f"distance from ({where})", title="Across the layers")
    show_two_decades(ax)
    ax.legend(fontsize="small")
    return ax


def _placed(forest: Forest, x: Floats, vertices: Longs) -> Floats:
    """Return the true positions of straight points, each by the map of a cell at its vertex."""
    if forest.chart is None:
        return x
    owners = np.empty(len(forest.tables.vertex_point), np.int32)
    owners[forest.tables.cell_vertices[forest.roots]] = forest.origins(forest.roots)[:, None]
    return placed(forest.chart, x[:, None], owners[vertices])[:, 0]
