"""Nested spaces for multigrid, read off the forest.

Each level drops the vertices that no other vertex descends from. That coarsens a graded mesh
everywhere at once, by about 2^dim.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.bisection import VERTICES
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.arrays import Array, Flags, Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel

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


def from_linear(space: Space, linear: Space) -> Interpolation:
    """Return the interpolation from the linear space on the same mesh."""
    weights = reference.raising(space.dim, 1, space.degree)
    out = _room(space.size, space.dim + 1, linear.size)
    _from_linear(space.dofs, linear.dofs, weights, out)
    return _trimmed(out)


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
        kept = np.append(coarse, False)
        kept[parents] = True
        kept = kept[:-1]
        number = np.append(np.cumsum(kept, dtype=np.int32) - 1, np.int32(-1))
        if not 0 < (count := int(number[-2]) + 1) < 0.8 * len(parents):
            break
        level, parents = _room(len(parents), 2, count), number[parents]
        _peel(parents, kept, number, level)
        levels.append(_trimmed(level))
        parents, coarse = parents.compress(kept, axis=0), coarse[kept]
    return levels


def _room(rows: int, longest: int, coarse: int) -> Interpolation:
    columns, values = np.empty(rows * longest, np.int32), np.empty(rows * longest)
    return Interpolation(np.zeros(rows + 1, np.int32), columns, values, coarse)


def _trimmed(matrix: Interpolation) -> Interpolation:
    entries = matrix.starts[-1]
    return matrix._replace(columns=matrix.columns[:entries], values=matrix.values[:entries])


@kernel
def _from_linear(dofs: Ints, linear: Ints, weights: Floats, out: Interpolation) -> None:
    starts, columns, values, _ = out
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


@kernel
def _peel(parents: Ints, kept: Flags, number: Ints, out: Interpolation) -> None:
    """Give a kept vertex its own value, and another its parents' mean, by their new numbers."""
    starts, columns, values, _ = out
    n = 0
    for row in range(len(parents)):
        if kept[row]:
            columns[n], values[n] = number[row], 1.0
            n += 1
        else:
            a, b = parents[row, 0], parents[row, 1]
            for column in (min(a, b), max(a, b)):
                if column >= 0:
                    columns[n], values[n] = column, 0.5
                    n += 1
        starts[row + 1] = n


@kernel
def restrict(up: Interpolation, fine: Array, coarse: Floats) -> None:
    """Add the transposed interpolation of a load, in either precision, to `coarse`."""
    for row in range(len(fine)):
        for n in range(np.uint32(up.starts[row]), np.uint32(up.starts[row + 1])):
            coarse[np.uint32(up.columns[n])] += up.values[n] * fine[row]


@kernel
def interpolate(up: Interpolation, coarse: Floats, fine: Array) -> None:
    """Add the interpolation of `coarse` to a vector in either precision."""
    for row in range(len(fine)):
        value = 0.0
        for n in range(np.uint32(up.starts[row]), np.uint32(up.starts[row + 1])):
            value += up.values[n] * coarse[np.uint32(up.columns[n])]
        fine[row] += value
