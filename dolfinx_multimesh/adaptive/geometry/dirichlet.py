"""The facets on which u = 0, from any form of the argument `dirichlet`.

A locator, or a condition of a low degree, names only nodes. As in DOLFINx, a boundary facet counts
if all its nodes are named. That can take in facets which the user did not mean, so those that look
like by-catch get a warning.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from dolfinx_multimesh.adaptive.forest import points
from dolfinx_multimesh.adaptive.forest.forest import number_entities
from dolfinx_multimesh.adaptive.geometry.boundary import SHARP, outer_facets, ridges
from dolfinx_multimesh.adaptive.geometry.coarse import CoarseMesh
from dolfinx_multimesh.adaptive.geometry.conditions import Conditions, fixed_on_boundary
from dolfinx_multimesh.common.arrays import Array, Flags, Floats, Ints
from dolfinx_multimesh.common.mpi import shared_errors

_ASK = "Give dirichlet as an array of the facets that you mean, or None for the whole boundary."


def dirichlet_facets(coarse: CoarseMesh, where: Any, conditions: Conditions) -> Flags:
    """Return the coarse facets that `where` names, or the `conditions` in it. Collective."""
    outer = _Outer(coarse)
    chosen = np.full(len(outer.numbers), where is None)
    for index, bc in enumerate(conditions):
        whole, nodes = fixed_on_boundary(coarse, f"dirichlet[{index}]", bc)
        _warn_of(outer.by_catch(whole, nodes), f"the unknowns of dirichlet[{index}]")
        chosen |= whole
    if callable(where):
        chosen = _locate(coarse, outer, where)
    elif where is not None and not conditions:
        return _listed(coarse, where)
    flags = np.zeros_like(coarse.boundary)
    flags[outer.numbers] = chosen
    return flags


class _Outer:
    """The facets on the boundary: their `numbers`, (n, dim) `vertices` and simplices."""

    def __init__(self, coarse: CoarseMesh) -> None:
        self._coarse, split = coarse, coarse.simplices
        self.numbers, self.vertices = outer_facets(coarse.cells, coarse.cell_facets)
        self._cells, sides = np.nonzero(coarse.boundary[coarse.cell_facets])
        # The two halves of a hexahedron's face have one of these.
        self._faces = split.parents[self._cells] * 6 + split.facets[self._cells, sides]

    def covered(self, picked: Flags) -> Flags:
        """Return which lie in a facet of the user's whose vertices are all `picked`."""
        return ~np.isin(self._faces, self._faces[~picked[self.vertices].all(axis=1)])

    def by_catch(self, chosen: Flags, nodes: Array) -> Floats:
        """Return the middles of the `chosen` that may be there only because their neighbours are.

        Those are the facets of a smooth piece that has none of its (n, m) `nodes` to itself, and on
        linear tetrahedra also those that fill a notch.
        """
        coarse, facets, cells = self._coarse, self.vertices[chosen], self._cells[chosen]
        x = coarse.points
        if len(facets) == 0:
            return x[:0]

        def place(rows: Any, straight: Floats) -> Floats:
            return _place(coarse, cells[rows], straight)

        between = ridges(x, facets, place if coarse.forest.chart else None)
        first, second = between.sides[:, between.turns < SHARP]
        links = coo_array((np.ones(len(first)), (first, second)), shape=(len(facets),) * 2)
        count, piece = connected_components(links, directed=False)
        node, holder = np.divmod(np.unique(nodes.astype(np.int64) * count + piece[:, None]), count)
        own = np.bincount(holder, np.bincount(node)[node] == 1)
        linear_tetrahedra = nodes.shape[1] == coarse.dim == 3 and coarse.simplices.are_cells
        doubtful = (own[piece] == 0) | (linear_tetrahedra and _fill_notches(x, facets))
        return place(doubtful, x[facets[doubtful]].mean(axis=1))


def _place(coarse: CoarseMesh, cells: Array, x: Floats) -> Floats:
    """Return the true positions of (n, coordinates) straight points, one in each of `cells`."""
    return points.place(coarse.forest, x.T[:, :, None], cells.astype(np.int32))[:, :, 0].T


def _listed(coarse: CoarseMesh, where: Any) -> Flags:
    with shared_errors(coarse.comm):
        facets = np.asarray(where)
        if facets.ndim != 1 or (facets.size and facets.dtype.kind not in "iu"):
            raise TypeError(
                "dirichlet must be None, a one-dimensional array of facet indices, a "
                f"locator function or DirichletBCs, not {where!r:.60}"
            )
    flags = np.zeros_like(coarse.boundary)
    flags[coarse.gather_entities(coarse.dim - 1, facets, facets)[0]] = True
    if inside := np.count_nonzero(flags & ~coarse.boundary):
        raise ValueError(f"dirichlet holds {inside} interior facets; u = 0 needs the boundary")
    return flags


def _locate(coarse: CoarseMesh, outer: _Outer, locator: Callable[[Floats], Any]) -> Flags:
    """Return which of the `outer` facets have all their vertices picked by `locator`."""

    def picks(x: Floats) -> Flags:
        found = np.asarray(locator(np.pad(x.T, [(0, 3 - x.shape[1]), (0, 0)])) if len(x) else [])
        if found.shape != (len(x),) or not np.isin(found, (0, 1)).all():
            raise ValueError("the dirichlet locator must return one boolean for each point")
        return found.astype(bool)

    x, cells = coarse.points, coarse.cells
    with shared_errors(coarse.comm):
        picked = picks(x)
        chosen = outer.covered(picked)
        middles = outer.by_catch(chosen, outer.vertices[chosen])
        unpicked = middles[~picks(middles)]
        # A region that reaches inside also holds points just beside its vertices. A line does not.
        picked[outer.vertices] = False
        cell, corner = np.nonzero(picked[cells])
        inner = cells[cell, corner]
        beside = _place(coarse, cell, 0.99 * x[inner] + 0.01 * x[cells[cell]].mean(axis=1))
        picked[inner[picks(beside)]] = False
    _warn_of(unpicked, "the vertices that the dirichlet locator picks", 5)
    if picked.any():
        message = (
            f"the dirichlet locator picks a line or points inside the domain, as at {x[picked][0]}."
            f" Those are ignored: u = 0 can hold only on the boundary. {_ASK}"
        )
        warnings.warn(message, RuntimeWarning, 4)
    if not chosen.any():
        message = "the dirichlet locator matches no boundary facet, so all have zero flux"
        warnings.warn(f"{message}. Give dirichlet=[] if that is meant.", RuntimeWarning, 4)
    return chosen


def _warn_of(middles: Floats, named: str, stacklevel: int = 4) -> None:
    if len(middles):
        message = (
            f"{named} do not settle which facets are meant. u = 0 is also taken to hold on "
            f"{len(middles)} whose nodes all lie on other such facets, as at {middles[0]}. {_ASK}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel)


def _fill_notches(x: Floats, triangles: Ints) -> Flags:
    """Return the triangles with an edge on the rim, at both of whose ends they bend the rim."""
    sides = x[np.roll(triangles, 1, axis=1)] - x[triangles]
    sides /= np.linalg.norm(sides, axis=2, keepdims=True)
    angles = np.arccos(np.clip(-(sides * np.roll(sides, -1, axis=1)).sum(axis=2), -1, 1))
    around = np.bincount(triangles.ravel(), angles.ravel())[triangles]
    straighter_without = around - np.pi > angles / 2
    edges = number_entities(triangles, 1)[1]  # Edge i lies opposite vertex i.
    on_rim = np.bincount(edges.ravel())[edges] == 1
    at_both_ends = np.roll(straighter_without, 1, axis=1) & np.roll(straighter_without, 2, axis=1)
    return (on_rim & at_both_ends).any(axis=1)
