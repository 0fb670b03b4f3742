"""Sparse matrices and vectors from cell contributions.

`dofs` is a (cells, n) array of unknowns. Its -1 entries, for the Dirichlet boundary, all land in a
spare slot, which saves the kernels a branch. So do unsigned indices, which Numba does not wrap.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel

# With more weights than this to a cell, BLAS forms the cell matrices faster than the kernel does.
_FEW_WEIGHTS = 8
# Cells with more nodes than this share one variant of the kernels. Ready cell matrices share it
# beyond the second number, since there unrolling pays only on linear triangles.
_FEW_NODES, _FEW_NODES_IF_READY = 35, 3

# A size that is known at compile time, as the length of a tuple. The length is part of the tuple's
# type, so Numba compiles a variant for each, with its loops unrolled. An empty one fixes nothing.
_Unrolled = tuple[int, ...]


def _unrolled(size: int) -> _Unrolled:
    return (0,) * size


class _Incidence(NamedTuple):
    """The unknowns of each cell, and the places `cell * n + node` at which each unknown occurs.

    Attributes:
        dofs: The (cells, n) unknowns.
        nodes: n, or nothing if the kernels are to read it from `dofs`.
        places: The places, sorted by their unknown.
        first: Where each unknown's places start, followed by the end of the last one's.
    """

    dofs: Ints
    nodes: _Unrolled
    places: Ints
    first: Ints


class _CellMatrices(NamedTuple):
    """The flattened cell matrices `weights @ tensors`; with no tensors, `weights` themselves."""

    weights: Floats
    tensors: Floats
    summands: _Unrolled


class _Rows(NamedTuple):
    """The attributes of a `Pattern`, with a spare last entry in `columns`."""

    starts: Ints
    columns: Ints
    diagonal: Ints


class Pattern:
    """A symmetric CSR pattern with sorted rows.

    Attributes:
        starts: Where each row starts.
        columns: The column of each entry. The first assembly fills it.
        diagonal: The diagonal entry of each row. The first assembly fills it.
    """

    def __init__(self, dofs: Ints, size: int, *, unroll: bool = True) -> None:
        """To `unroll` is faster for few nodes, but compiles for a second for each new number."""
        nodes = _unrolled(dofs.shape[1] if unroll and dofs.shape[1] <= _FEW_NODES else 0)
        places, first = np.empty(dofs.size, np.int32), np.zeros(size + 1, np.int32)
        _sort_places(dofs.ravel(), places, first)
        self._incidence, lengths = _Incidence(dofs, nodes, places, first), np.empty(size, np.int64)
        _row_lengths(self._incidence, np.full(size + 1, -1, np.int32), lengths)
        entries = lengths.sum()
        if entries >= 2**31:
            raise MemoryError("a term's matrix has more than 2^31 entries")
        self.starts, self.diagonal = np.zeros(size + 1, np.int32), np.empty(size, np.int32)
        np.cumsum(lengths, dtype=np.int32, out=self.starts[1:])
        self._rows = _Rows(self.starts, np.empty(entries + 1, np.int32), self.diagonal)
        self.columns = self._rows.columns[:-1]

    def assemble(self, weights: Floats, tensors: Floats) -> Floats:
        """Return the entries of the matrix whose cell matrices are `weights @ tensors`."""
        if len(tensors) > _FEW_WEIGHTS or not self._incidence.nodes:
            return self.add_up(weights @ tensors)
        matrices = _CellMatrices(weights, tensors, _unrolled(len(tensors)))
        return self._fill(self._incidence, matrices)

    def add_up(self, matrices: Floats) -> Floats:
        """Return the entries of the matrix with these symmetric (cells, n * n) cell matrices."""
        cells, nodes = self._incidence.dofs.shape
        if matrices.shape != (cells, nodes**2):
            raise ValueError(f"cell matrices have shape {matrices.shape}, not {(cells, nodes**2)}")
        ready = _CellMatrices(np.ascontiguousarray(matrices, float), np.empty((0, 0)), _unrolled(0))
        incidence = self._incidence
        if nodes > _FEW_NODES_IF_READY:
            incidence = incidence._replace(nodes=_unrolled(0))
        return self._fill(incidence, ready)

    def _fill(self, incidence: _Incidence, matrices: _CellMatrices) -> Floats:
        values, latest = (
            np.zeros(len(self._rows.columns)),
            np.empty((len(self.starts), 2), np.int32),
        )
        _fill(incidence, matrices, self._rows, latest, values)
        return values[:-1]


@kernel
def add_to(out: Floats, dofs: Ints, local: Floats) -> None:
    """Add (cells, n) contributions to a vector with a spare last entry."""
    for k in range(len(dofs)):
        for i in range(dofs.shape[1]):
            out[dofs[k, i]] += local[k, i]


@kernel
def _slot(dof: int) -> np.uint32:
    """Return an unknown's index in a work array whose first slot is the spare one."""
    return np.uint32(dof + 1)


@kernel
def _sort_places(flat: Ints, places: Ints, cursors: Ints) -> None:
    """Fill `places` of an `_Incidence` by a counting sort, and turn zero `cursors` into `first`."""
    for dof in flat:
        cursors[_slot(dof)] += 1
    start = 0
    for slot in range(len(cursors)):
        cursors[slot], start = start, start + cursors[slot]
    for place in range(len(flat)):
        slot = _slot(flat[place])
        places[np.uint32(cursors[slot])] = place
        cursors[slot] += 1
    # Each cursor has reached the next slot's start. That of the spare slot is thus unknown 0's.


@kernel
def _row_lengths(incidence: _Incidence, last_row: Ints, lengths: Longs) -> None:
    """Count for each unknown those that share a cell with it. `last_row` is -1 for each slot."""
    dofs, nodes, places, first = incidence
    width, size = np.uint32(len(nodes) or dofs.shape[1]), len(first) - 1
    for row in range(size):
        last_row[_slot(-1)], length = row, 0  # The boundary counts as met already.
        for k in range(first[row], first[row + 1]):
            cell = np.uint32(places[np.uint32(k)]) // width
            for j in range(width):
                slot = _slot(dofs[cell, j])
                length += last_row[slot] != row
                last_row[slot] = row
        lengths[row] = length


@kernel
def _fill(
    incidence: _Incidence, matrices: _CellMatrices, rows: _Rows, latest: Ints, values: Floats
) -> None:
    """Add the matrix's entries to `values`, and write `rows.columns` and `rows.diagonal`.

    Column after column is appended to the rows that it meets, so each row comes out sorted. By
    symmetry, a cell matrix's row serves as its column. `latest` is room for each row's latest entry
    and that entry's column, side by side for the processor's cache.
    """
    dofs, nodes, places, first = incidence
    weights, tensors, summands = matrices
    starts, columns, diagonal = rows
    width, size, spare = np.uint32(len(nodes) or dofs.shape[1]), len(diagonal), starts[-1]
    for row in range(size):
        latest[_slot(row), 0], latest[_slot(row), 1] = starts[row] - 1, -1  # None so far.
    for column in range(size):
        latest[_slot(-1), 0], latest[_slot(-1), 1] = spare, column  # The boundary never moves on.
        for k in range(first[column], first[column + 1]):
            place = np.uint32(places[np.uint32(k)])
            cell, node = place // width, place % width
            for j in range(width):
                local = np.uint32(node * width + j)
                value = 0.0 if len(summands) else weights[cell, local]
                for m in range(len(summands)):
                    value += weights[cell, m] * tensors[m, local]
                slot = _slot(dofs[cell, j])
                entry = np.uint32(latest[slot, 0] + (latest[slot, 1] != column))
                latest[slot, 0], latest[slot, 1], columns[entry] = entry, column, column
                values[entry] += value
        diagonal[column] = latest[_slot(column), 0]
