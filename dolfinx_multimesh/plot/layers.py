"""The solution across the boundary layers, most of which are far thinner than a pixel."""

import numpy as np
from matplotlib.axes import Axes

from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.records.outcome import Outcome
from dolfinx_multimesh.common.arrays import Flags, Floats, Longs
from dolfinx_multimesh.plot.curved import of_piecewise
from dolfinx_multimesh.plot.figures import show_two_decades

_SAMPLES = 300


def raised(forest: Forest) -> Flags:
    """Return which vertices of the first mesh lie between two layers."""
    feet = np.zeros(0, np.int32) if forest.layers is None else forest.layers.feet
    return feet != np.arange(len(feet))


def across_layers(result: Outcome, *, ax: Axes) -> Axes:
    """Draw u along the edge through the layers at which it is largest, and where they meet it."""
    forest = result.internals.u.forest
    assert forest.layers is not None
    x, vertices = forest.tables.vertex_point, np.flatnonzero(raised(forest))
    feet = forest.layers.feet[vertices]
    highest = np.abs(_sample(result, x[vertices], vertices)[1]).argmax()
    foot = x[feet[highest]]
    spokes, direction = x[vertices[feet == feet[highest]]] - foot, x[vertices[highest]] - foot
    direction /= np.linalg.norm(direction)
    cuts = np.linalg.norm(spokes, axis=1)
    cuts = cuts[spokes @ direction > 0.999 * cuts]

    distances = np.geomspace(cuts.min() / 10, 2 * cuts.max(), _SAMPLES)
    steps = np.r_[0, cuts, distances]
    line, values = _sample(result, foot + steps[:, None] * direction, vertices[[highest]])
    if forest.chart is not None:
        foot, steps = line[0], np.linalg.norm(line - line[0], axis=1)
    cuts, distances, values = steps[1:-_SAMPLES], steps[-_SAMPLES:], values[-_SAMPLES:]
    ax.plot(distances, values, linewidth=1.2, label="u")
    across = ax.get_xaxis_transform()
    ax.vlines(cuts, 0, 1, transform=across, colors="0.7", linewidths=0.8, label="ends of layers")
    where = ", ".join(f"{coordinate:.3g}" for coordinate in foot)
    ax.set(xscale="log", xlabel=f"distance from ({where})", title="Across the boundary layers")
    show_two_decades(ax)
    ax.legend(fontsize="small")
    return ax


def _sample(result: Outcome, x: Floats, vertices: Longs) -> tuple[Floats, Floats]:
    """Return the true positions of straight points, and u. Each shares a cell with its vertex."""
    u = result.internals.u
    if u.forest.chart is None:
        return x, result.internals.evaluator(x, lenient=False)
    curved, owners = of_piecewise(u), np.empty(len(u.forest.tables.vertex_point), np.int32)
    owners[curved.fine.vertices] = curved.fine.owners[:, None]
    owners = np.resize(owners[vertices], len(x))
    return curved.place(x[:, None], owners)[:, 0], curved.values(x, owners)
