"""The entities of the user's cells, named by *masks*: their vertices in the cell, as bits."""

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Flags, Ints


def entity_table(coarse: Forest, entity_dim: int) -> Ints:
    """Return for each cell and mask the entity of this dimension that the mask names, or -1."""
    t = coarse.tables
    table = np.full((len(coarse.roots), 2 ** (coarse.dim + 1)), -1, np.int32)
    masks = (1 << reference.entities(coarse.dim, entity_dim)).sum(axis=1)
    table[:, masks] = (t.cell_vertices, t.cell_edges, t.cell_faces)[entity_dim]
    return table


def closure(coarse: Forest, entity_dim: int, chosen: Flags) -> Flags:
    """Return for each cell and mask whether it names a `chosen` entity, or a part of one."""
    inside = np.append(chosen, False)[entity_table(coarse, entity_dim)]
    masks = np.arange(inside.shape[1])
    within = (masks[:, None] & masks) == masks  # Entry [m, n] says that n is a part of m.
    for lower in range(entity_dim):
        table, rows = entity_table(coarse, lower), inside.any(axis=1)
        found = np.zeros(table.max() + 2, bool)
        found[table[rows][inside[rows] @ within]] = True
        found[-1] = False
        inside |= found[table]
    return inside
