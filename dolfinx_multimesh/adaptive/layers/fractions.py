"""Planned cuts, as the fractions of edges that `Subdivision.slice` takes."""

from itertools import permutations

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.geometry.entities import entity_table
from dolfinx_multimesh.adaptive.layers.subdivision import Fractions, Subdivision
from dolfinx_multimesh.adaptive.layers.wall import Facets, Tips
from dolfinx_multimesh.common.arrays import Array, Floats, Longs


def at_tips(coarse: Forest, mesh: Subdivision, tips: Tips, cuts: Floats) -> Fractions:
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
    return lambda foot, _: cuts[rows[order][deepest[np.searchsorted(vertices, foot)]]]


def at_wall(
    mesh: Subdivision, facets: Facets, levels: Floats, wanted: Longs, highest: float
) -> Fractions:
    """Cut the edges that leave the wall at distances from it, so that layers run level.

    The edge from a foot on the wall to an inner head gets its cut k at the fraction

        levels[k] / distance(head),   for skipped(head) <= k < depth(foot).

    Earlier cuts lie at the head, and later ones at the foot.

    Args:
        mesh: The mesh.
        facets: Its facets in the wall.
        levels: The falling distances.
        wanted: How many of them each facet needs. A foot's depth is the most of its facets'.
        highest: A head skips the levels above this fraction of its distance.
    """
    size = len(mesh.points)
    on_wall = np.isin(np.arange(size), facets.vertices)
    near = np.flatnonzero(on_wall[mesh.cells].any(axis=1))
    pairs = mesh.cells[near][:, list(permutations(range(mesh.dim + 1), 2))]
    cells, edges = np.nonzero(on_wall[pairs[:, :, 0]] & ~on_wall[pairs[:, :, 1]])
    feet, heads = pairs[cells, edges].T

    # A head is as far from the wall as from its facets there. With none, its edges tell.
    units = (
        _most(size, facets.vertices, facets.leanings[:, None])[feet] * facets.scales[near[cells]]
    )
    tallest = _most(size, facets.vertices, facets.heights[:, None])
    lengths = np.linalg.norm(mesh.points[heads] - mesh.points[feet], axis=1) / units
    guess = np.minimum(-_most(size, heads, -lengths), _most(size, heads, 2 * tallest[feet]))
    exact = -_most(size, facets.apexes, -facets.heights)
    distance = np.where(np.isfinite(exact), exact, guess)

    skipped = np.searchsorted(-levels, -highest * distance)
    # No edge may lose a level at both of its ends.
    depth = np.maximum(
        _most(size, facets.vertices, wanted[:, None]), _most(size, feet, skipped[heads])
    )

    def fractions(foot: Longs, head: Longs) -> Floats:
        k = np.arange(len(levels))
        inside = np.where(k < skipped[head, None], 1, levels / distance[head, None])
        return np.where(k < depth[foot, None], inside, 0)

    return fractions


def _most(size: int, vertices: Array, values: Array) -> Floats:
    """Return for each vertex the largest of the values that are given for it, or -inf."""
    np.maximum.at(found := np.full(size, -np.inf), vertices, values)
    return found
