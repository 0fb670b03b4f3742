"""The values of many terms at the unknowns of the union mesh, from one walk down its tree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.common.arrays import Bytes, Flags, Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.estimate import blocks
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.forest.union import MAX_DEPTH, Tree
from dolfinx_multimesh.term.discretisation import Discretisation
from dolfinx_multimesh.term.space import Nodal

_NO_CELL = -1


class _Descent(NamedTuple):
    """A `Tree`, with `restrictions[longest[cell], half]` to carry a cell's values to a half."""

    cells: Ints
    split: Flags
    longest: Bytes
    restrictions: Floats


class _Stacked(NamedTuple):
    """Cells and their nodal values. Those of term l are in rows `first[l]` to `first[l + 1]`."""

    cells: Ints
    values: Floats
    first: Longs


def values_on_union(
    discretisation: Discretisation, tree: Tree, dofs: Ints, size: int, terms: Sequence[Nodal]
) -> Floats:
    """Return the (size + 1, terms) values at the unknowns `dofs` of the leaves of `tree`.

    The last row holds zeros, for the Dirichlet boundary.
    """
    forest = discretisation.forest
    restrictions = reference.restrictions(forest.dim, discretisation.degree)
    descent = _Descent(tree.cells, tree.split, forest.tables.cell_longest, restrictions)
    first = np.cumsum([0, *(len(w.cut) for w in terms)])
    values = np.empty((first[-1], dofs.shape[1]))
    for w, row in zip(terms, first, strict=False):
        values[row : row + len(w.cut)] = w.on_cells()
    stacked = _Stacked(np.concatenate([w.cut for w in terms]), values, first)
    out = np.zeros((size + 1, len(terms)))
    # The values on the current cell and on each of its ancestors.
    stack = np.zeros((MAX_DEPTH, dofs.shape[1], len(terms)))
    _walk(descent, stacked, dofs, stack, out)
    return out


@kernel
def _walk(tree: _Descent, terms: _Stacked, dofs: Ints, stack: Floats, out: Floats) -> None:
    """Carry all terms down the tree. Each gets its values where the walk meets its own mesh.

    The walk and the meshes are in depth-first order, so a term awaits one cell at a time. Above
    that cell, its column holds nothing of use.
    """
    cells, split, longest, restrictions = tree
    own_cells, values, first = terms
    n, width = out.shape[1], dofs.shape[1]
    path, halves = np.empty(MAX_DEPTH, np.int32), np.empty(MAX_DEPTH, np.int32)
    rows, awaited = np.empty(n, np.int64), np.empty(n, np.int32)
    for term in range(n):
        rows[term], awaited[term] = first[term], own_cells[first[term]]
    depth = leaf = written = 0
    for k in range(len(cells)):
        cell, here = cells[k], stack[depth]
        if depth > 0:
            above = depth - 1
            blocks.multiply(
                restrictions[longest[path[above]], halves[above]], stack[above], n, here
            )

        hits = 0  # Counting first is a vector operation, and spares most cells the loop below.
        for term in range(n):
            hits += awaited[term] == cell
        for term in range(n if hits else 0):
            if awaited[term] == cell:
                for i in range(width):
                    here[i, term] = values[rows[term], i]
                rows[term] += 1
                awaited[term] = own_cells[rows[term]] if rows[term] < first[term + 1] else _NO_CELL

        if split[k]:  # On to its first half.
            path[depth], halves[depth] = cell, 0
            depth += 1
            continue
        for i in range(width):
            if dofs[leaf, i] == written:  # Unknowns are numbered as they first appear.
                for term in range(n):
                    out[written, term] = here[i, term]
                written += 1
        leaf += 1
        while depth > 0 and halves[depth - 1] == 1:  # On to the nearest second half still to come.
            depth -= 1
        if depth > 0:
            halves[depth - 1] = 1
