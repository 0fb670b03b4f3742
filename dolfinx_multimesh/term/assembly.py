"""Sparse matrices and vectors from cell contributions.

`dofs` is a (cells, n) array of unknowns. Its -1 entries, for the Dirichlet boundary, all land in a
spare slot, which saves the kernels a branch. So do unsigned indices, which Numba does not wrap.
"""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel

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
        # A tuple's length is part of its type, so Numba unrolls the loops over a cell's nodes.
        self._shape = (0,) * dofs.shape[1]
        self._first, self._around, lengths = _count(self._shape, dofs, size)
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
        shape = self._shape, (0,) * (len(tensors) + 1)
        pattern = self._first, self._around, self.starts, self._columns, self.diagonal
        return _fill(*shape, self._dofs, weights, tensors, *pattern)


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
def _count(nodes: tuple[int, ...], dofs: Ints, size: int) -> tuple[Ints, Ints, Longs]:
    """Find each row's places in `dofs`, around[first[row + 1] : first[row + 2]], and its length."""
    width, flat = np.uint32(len(nodes)), dofs.ravel()
    first, around = np.zeros(size + 3, np.int32), np.empty(dofs.size, np.int32)
    for dof in flat:
        first[np.uint32(dof + 3)] += 1
    for row in range(size + 2):
        first[row + 1] += first[row]
    for place in range(len(flat)):
        slot = np.uint32(flat[place] + 2)
        around[np.uint32(first[slot])] = place
        first[slot] += 1

    seen, lengths = np.full(size + 1, -1, np.int32), np.zeros(size + 1, np.int64)
    for row in range(size):
        seen[0], length = row, 0
        for k in range(first[row + 1], first[row + 2]):
            start = np.uint32(around[np.uint32(k)]) // width * width
            for j in range(len(nodes)):
                slot = np.uint32(flat[np.uint32(start + j)] + 1)
                length += seen[slot] != row
                seen[slot] = row
        lengths[row + 1] = length
    return first, around, lengths


@kernel
def _fill(
    nodes: tuple[int, ...],
    one_more_than_tensors: tuple[int, ...],
    dofs: Ints,
    weights: Floats,
    tensors: Floats,
    first: Ints,
    around: Ints,
    starts: Ints,
    columns: Ints,
    diagonal: Ints,
) -> Floats:
    """Write row after row into the columns, which by symmetry leaves each row sorted."""
    width, count = np.uint32(len(nodes)), len(one_more_than_tensors) - 1
    size, entries = len(diagonal), starts[-1]
    values, last = np.zeros(entries + 1), np.empty((size + 1, 2), np.int32)
    last[0, 0], last[1:, 0], last[:, 1] = entries, starts[:-1] - 1, -1  # An entry, and its row.
    for row in range(size):
        last[0, 1] = row
        for k in range(first[row + 1], first[row + 2]):
            place = np.uint32(around[np.uint32(k)])
            cell, offset = place // width, place % width * width
            for j in range(len(nodes)):
                local = np.uint32(offset + j)
                value = 0.0 if count else weights[cell, local]
                for m in range(count):
                    value += weights[cell, m] * tensors[m, local]
                slot = np.uint32(dofs[cell, j] + 1)
                entry = np.uint32(last[slot, 0] + (last[slot, 1] != row))
                last[slot, 0], last[slot, 1], columns[entry] = entry, row, row
                values[entry] += value
        diagonal[row] = last[row + 1, 0]
    return values[:entries]
