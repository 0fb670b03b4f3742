"""Sparse matrices and vectors from cell contributions.

`dofs` is a (cells, n) array of unknowns. Its -1 entries, for the Dirichlet boundary, all land in a
spare last slot, which saves the kernels a branch.
"""

import numpy as np
from numpy.typing import NDArray

from dolfinx_multimesh._jit import kernel
from dolfinx_multimesh.forest.reference import Floats, Ints

# With more weights than this to a cell, BLAS forms the cell matrices faster than the kernel does.
_FEW_WEIGHTS = 8


class Pattern:
    """A symmetric CSR pattern with sorted rows.

    Attributes:
        starts: Where each row starts.
        columns: The column of each entry. The first assembly fills it.
        diagonal: The diagonal entry of each row. The first assembly fills it.
    """

    def __init__(self, dofs: Ints, size: int) -> None:
        self._dofs = dofs
        self._first, self._around, lengths = _count(dofs, size)
        if lengths.sum() >= 2**31:
            raise MemoryError("a term's matrix has more than 2^31 entries")
        self.starts = np.cumsum(lengths, dtype=np.int32)
        self._columns, self.diagonal = (
            np.empty(self.starts[-1] + 1, np.int32),
            np.empty(size, np.int32),
        )
        self.columns = self._columns[:-1]

    def assemble(self, weights: Floats, tensors: Floats) -> Floats:
        """Return the entries of the matrix whose cell matrices are `weights @ tensors`."""
        if len(tensors) > _FEW_WEIGHTS:
            weights, tensors = weights @ tensors, tensors[:0]
        around = self._first, self._around
        return _fill(
            self._dofs, *around, weights, tensors, self.starts, self._columns, self.diagonal
        )


@kernel
def vector(dofs: Ints, size: int, local: Floats) -> Floats:
    """Add up (cells, n) contributions."""
    out = np.zeros(size + 1)
    for k in range(len(dofs)):
        for i in range(dofs.shape[1]):
            out[dofs[k, i]] += local[k, i]
    return out[:size]


@kernel
def on_cells(dofs: Ints, x: Floats) -> Floats:
    """Return the (cells, n) nodal values of a vector that has its spare slot."""
    out = np.empty(dofs.shape)
    for k in range(len(dofs)):
        for i in range(dofs.shape[1]):
            out[k, i] = x[dofs[k, i]]
    return out


@kernel
def from_cells(dofs: Ints, size: int, local: Floats) -> Floats:
    """Return the vector of a continuous function with (cells, n) nodal values."""
    out = np.empty(size + 1)
    for k in range(len(dofs)):
        for i in range(dofs.shape[1]):
            out[dofs[k, i]] = local[k, i]
    return out[:size]


@kernel
def _count(dofs: Ints, size: int) -> tuple[NDArray[np.int64], Ints, NDArray[np.int64]]:
    """Find each row's (cell, node) pairs, around[first[row + 1] : first[row + 2]], and length."""
    first = np.zeros(size + 3, np.int64)
    for dof in dofs.ravel():
        first[dof + 3] += 1
    first = np.cumsum(first)
    around = np.empty((dofs.size, 2), np.int32)
    for k in range(len(dofs)):
        for i in range(dofs.shape[1]):
            place = first[dofs[k, i] + 2]
            around[place, 0], around[place, 1] = k, i
            first[dofs[k, i] + 2] += 1

    seen, lengths = np.full(size + 1, -1, np.int32), np.zeros(size + 1, np.int64)
    for row in range(size):
        seen[size], length = row, 0
        for place in range(first[row + 1], first[row + 2]):
            k = around[place, 0]
            for j in range(dofs.shape[1]):
                length += seen[dofs[k, j]] != row
                seen[dofs[k, j]] = row
        lengths[row + 1] = length
    return first, around, lengths


@kernel
def _fill(
    dofs: Ints,
    first: NDArray[np.int64],
    around: Ints,
    weights: Floats,
    tensors: Floats,
    starts: Ints,
    columns: Ints,
    diagonal: Ints,
) -> Floats:
    """Write row after row into the columns, which by symmetry leaves each row sorted."""
    size, width, entries = len(diagonal), dofs.shape[1], starts[-1]
    values, local = np.zeros(entries + 1), np.empty(width)
    last, seen = starts - np.int32(1), np.full(size + 1, -1, np.int32)
    last[size] = entries
    for row in range(size):
        seen[size] = row
        for place in range(first[row + 1], first[row + 2]):
            k, offset = around[place, 0], np.uint64(around[place, 1] * width)
            for j in range(np.uint64(width)):
                local[j] = 0.0 if len(tensors) else weights[k, offset + j]
            for m in range(len(tensors)):
                weight = weights[k, m]
                for j in range(np.uint64(width)):
                    local[j] += weight * tensors[m, offset + j]
            for j in range(width):
                column = dofs[k, j]
                entry = np.uint32(last[column] + (seen[column] != row))
                last[column], seen[column], columns[entry] = entry, row, row
                values[entry] += local[j]
        diagonal[row] = last[row]
    return values[:entries]
