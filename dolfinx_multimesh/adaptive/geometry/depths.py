"""How far the cells along the Dirichlet boundary reach from it."""

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Flags, Floats, Ints


def depths(forest: Forest, cut: Ints, dirichlet: Flags) -> Floats:
    """Bound the distance of each cell's points from the `dirichlet` facets of the user's mesh.

    The bound is infinite unless the cell touches them or lies in a layer.
    """
    t = forest.tables
    reach = np.full(len(cut), np.inf)
    touching = _on_wall(forest, cut, dirichlet)[t.cell_vertices[cut]].any(axis=1)
    reach[touching] = np.sqrt(forest.squared_diameters(cut[touching]))
    if forest.layers is None:
        return reach
    feet = forest.layers.feet
    raised = np.linalg.norm(t.vertex_point[: len(feet)] - t.vertex_point[feet], axis=1)
    raised[~_on_wall(forest, forest.roots, dirichlet)[feet]] = np.inf
    return np.minimum(reach, raised[t.cell_vertices[forest.roots]].max(axis=1)[t.cell_root[cut]])


def _on_wall(forest: Forest, cut: Ints, dirichlet: Flags) -> Flags:
    """Return which of the forest's vertices are those of `cut` on the wall."""
    t, local = forest.tables, reference.entities(forest.dim, forest.dim - 1)
    cells, sides = np.nonzero(
        np.append(dirichlet, False)[forest.facet_origin[forest.cell_facets[cut]]]
    )
    found = np.zeros(len(t.vertex_point), bool)
    found[t.cell_vertices[cut[cells, None], local[sides]]] = True
    return found
