"""Conforming refinement through DOLFINx's Plaza algorithm.

Left alone, Plaza splits a cell several times in a call and breaks ties by local order, so meshes
refined apart do not nest. Given only *terminal* edges, which are the longest in every cell around
them, each call is a pure bisection and its parent cells extend the forest.
"""

import dolfinx.mesh
import numpy as np

from dolfinx_multimesh.adaptive.forest import closure
from dolfinx_multimesh.adaptive.forest.bisection import EDGES, SHEAR
from dolfinx_multimesh.adaptive.forest.export import serial_mesh
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Flags, Ints


def refine(forest: Forest, cut: Ints, marked: Ints) -> Ints:
    """Return the same cut as `closure.refine`, with DOLFINx doing the bisections."""
    while (pending := np.isin(cut, marked)).any():
        cut = forest.halve(cut, _bisect_terminal_edges(forest, cut, pending))
    return cut


def _bisect_terminal_edges(forest: Forest, cut: Ints, pending: Flags) -> Flags:
    """Call Plaza once on all the terminal edges that `pending` leads to; return what it split."""
    t, dim = forest.tables, forest.dim
    involved = pending.copy()
    closure.spread(forest, cut, involved, np.zeros(t.sizes[EDGES], bool))
    # Every cell around an edge that matters is involved, and DOLFINx needs to see no others.
    patch = cut[involved]
    longest = t.cell_longest[patch]
    edges = t.cell_edges[patch]
    refinement_edges = edges[np.arange(len(patch)), longest]
    around = np.bincount(edges.ravel())[refinement_edges]
    terminal = np.bincount(refinement_edges)[refinement_edges] == around

    vertices, cells = np.unique(t.cell_vertices[patch], return_inverse=True)
    points = t.vertex_point[vertices]
    mesh = serial_mesh(
        (points - points[0]) @ SHEAR[: points.shape[1], : points.shape[1]].T,
        cells.reshape(-1, dim + 1),
    )
    order = mesh.topology.original_cell_index
    mesh.topology.create_connectivity(dim, 1)
    mesh_edges = mesh.topology.connectivity(dim, 1).array.reshape(len(patch), -1)
    chosen = mesh_edges[np.arange(len(patch)), longest[order]][terminal[order]]
    _, parents, _ = dolfinx.mesh.refine(mesh, np.unique(chosen), partitioner=None)

    pieces = np.bincount(order[parents], minlength=len(patch))
    if not terminal.any() or not np.array_equal(pieces, 1 + terminal):
        if forest.layers is not None:
            raise RuntimeError(
                "refinement='plaza' cannot follow the thin cells of the boundary layers: DOLFINx "
                "does not tell their longest edges apart. Use refinement='forest', or layers=False."
            )
        raise RuntimeError(
            "DOLFINx did not bisect these cells at their longest edges, which happens when they "
            "are near the limit of double precision. Use refinement='forest'."
        )
    involved[involved] = pieces == 2
    return involved
