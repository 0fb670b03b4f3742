"""Planned cuts, as the steps at each vertex that `Subdivision.slice` takes."""

from itertools import permutations

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Longs
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.forest.forest import Forest
from dolfinx_multimesh.forest.subdivision import Subdivision, entity_table
from dolfinx_multimesh.planning.wall import Facets, Tips


def at_tips(coarse: Forest, mesh: Subdivision, tips: Tips, cuts: Floats) -> Floats:
    """Give each vertex on the tips the deepest of their `cuts`, as fractions of its edges."""
    table, graded = entity_table(coarse, tips.dim), np.flatnonzero(cuts.any(axis=1))
    place = np.full(table.max() + 2, -1)
    place[tips.entities[graded]] = graded
    rows = place[mesh.names(table, tips.dim)]
    cells, local = np.nonzero(rows >= 0)
    vertices = mesh.cells[cells[:, None], reference.entities(coarse.dim, tips.dim)[local]].ravel()
    rows = rows[cells, local].repeat(tips.dim + 1)
    order = np.argsort(np.where(cuts > 0, cuts, 1).min(axis=1)[rows], kind="stable")
    vertices, deepest = np.unique(vertices[order], return_index=True)
    steps = np.ones((len(mesh.points), cuts.shape[1]))
    steps[vertices] = cuts[rows[order][deepest]]
    return steps


def at_wall(
    mesh: Subdivision, facets: Facets, levels: Floats, wanted: Longs, highest: float
) -> Floats:
    """Cut the edges that leave the wall at distances from it, so that layers run level.

    Args:
        mesh: The mesh.
        facets: Its facets in the wall.
        levels: The falling distances.
        wanted: How many of them each facet gets.
        highest: A level is left out where it is above this fraction of an inner vertex's distance.
    """
    size = len(mesh.points)
    units, tallest = np.zeros((2, size))
    np.maximum.at(units, facets.vertices, facets.units[:, None])
    np.maximum.at(tallest, facets.vertices, facets.heights[:, None])
    near = mesh.cells[(units[mesh.cells] > 0).any(axis=1)]
    pairs = near[:, list(permutations(range(near.shape[1]), 2))].reshape(-1, 2)
    foot, head = pairs[(units[pairs[:, 0]] > 0) & (units[pairs[:, 1]] == 0)].T

    # An inner vertex is as far from the wall as from its facets there, if it has any.
    lengths = np.linalg.norm(mesh.points[head] - mesh.points[foot], axis=1) / units[foot]
    shortest, guess, exact = np.full(size, np.inf), np.zeros(size), np.full(size, np.inf)
    np.minimum.at(shortest, head, lengths)
    np.maximum.at(guess, head, 2 * tallest[foot])
    np.minimum.at(exact, facets.apexes, facets.heights)
    heights = np.where(np.isfinite(exact), exact, np.minimum(shortest, guess))

    steps = np.ones((size, len(levels)))
    steps[head] = levels / heights[head, None]
    steps[steps > highest] = 1
    depths = np.zeros(size, np.int64)
    np.maximum.at(depths, facets.vertices, wanted[:, None])
    # No edge may lose a level at both of its ends.
    np.maximum.at(depths, foot, np.count_nonzero(steps[head] == 1, axis=1))
    steps[units > 0] = np.arange(len(levels)) < depths[units > 0, None]
    return steps
