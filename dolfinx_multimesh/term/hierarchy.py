"""Nested spaces for multigrid, read off the forest.

Each level drops the vertices that no other vertex descends from. That coarsens a graded mesh
everywhere at once, by about 2^dim.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.common.arrays import Flags, Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.forest.bisection import VERTICES
from dolfinx_multimesh.forest.forest import Forest
from dolfinx_multimesh.term.space import Unknowns

# A level this small is factorised.
_COARSEST = 300
# So is one that the forest cannot coarsen, up to this size by dimension.
MOST_FACTORISED = {2: 30_000, 3: 3_000}


class Interpolation(NamedTuple):
    """A CSR matrix from a space of `coarse` unknowns into the next finer one."""

    starts: Ints
    columns: Ints
    values: Floats
    coarse: int


def from_linear(space: Unknowns, linear: Unknowns) -> Interpolation:
    """Return the interpolation from the linear space on the same mesh."""
    weights = reference.raising(space.dim, 1, space.degree)
    starts, columns, values = _from_linear(space.dofs, space.size, linear.dofs, weights)
    return Interpolation(starts, columns, values, linear.size)


def coarsen(forest: Forest, vertices: Longs) -> list[Interpolation]:
    """Return the levels below the free `vertices` of a mesh, while they shrink enough to pay."""
    # The spare last slot stays -1, for the parents of coarse vertices.
    slots = forest.scratch(forest.tables.sizes[VERTICES] + 1)
    parents = forest.tables.vertex_parents.take(vertices, axis=0)
    slots[vertices] = np.arange(len(vertices))
    parents, coarse = slots.take(parents), parents[:, 0] < 0
    slots[vertices] = -1
    levels = []
    while len(parents) > _COARSEST:
        starts, columns, values, kept_parents, coarse = _peel(parents, coarse)
        if not 0 < len(kept_parents) < 0.8 * len(parents):
            break
        parents = kept_parents
        levels.append(Interpolation(starts, columns, values, len(parents)))
    return levels


@kernel
def _from_linear(dofs: Ints, size: int, linear: Ints, weights: Floats) -> tuple[Ints, Ints, Floats]:
    starts = np.zeros(size + 1, np.int32)
    columns, values = np.empty(size * linear.shape[1], np.int32), np.empty(size * linear.shape[1])
    row = n = 0
    for k in range(len(dofs)):
        for i in range(dofs.shape[1]):
            if dofs[k, i] != row:  # Unknowns are numbered in the order in which they first appear.
                continue
            for j in range(linear.shape[1]):
                if linear[k, j] >= 0 and weights[i, j] > 1e-12:
                    place = n
                    while place > starts[row] and columns[place - 1] > linear[k, j]:
                        columns[place], values[place] = columns[place - 1], values[place - 1]
                        place -= 1
                    columns[place], values[place] = linear[k, j], weights[i, j]
                    n += 1
            row += 1
            starts[row] = n
    return starts, columns[:n], values[:n]


@kernel
def _peel(parents: Ints, coarse: Flags) -> tuple[Ints, Ints, Floats, Ints, Flags]:
    size = len(parents)
    kept = np.zeros(size + 1, np.bool_)
    for row in range(size):
        kept[row] |= coarse[row]
        kept[parents[row, 0]] = kept[parents[row, 1]] = True
    number, count = np.empty(size + 1, np.int32), 0
    for row in range(size):
        number[row] = count
        count += kept[row]
    number[size] = -1
    new_parents, new_coarse = np.empty((count, 2), np.int32), np.empty(count, np.bool_)
    starts = np.zeros(size + 1, np.int32)
    columns = np.empty(2 * size, np.int32)
    values = np.empty(2 * size)
    n = 0
    for row in range(size):
        a, b = number[parents[row, 0]], number[parents[row, 1]]
        if kept[row]:
            new_parents[number[row], 0], new_parents[number[row], 1] = a, b
            new_coarse[number[row]] = coarse[row]
            columns[n], values[n] = number[row], 1.0
            n += 1
        else:
            for column in (min(a, b), max(a, b)):
                if column >= 0:
                    columns[n], values[n] = column, 0.5
                    n += 1
        starts[row + 1] = n
    return starts, columns[:n], values[:n], new_parents, new_coarse
