"""Sparse matrices and vectors from cell contributions.

`dofs` is a (cells, n) array of unknowns. Its -1 entries, for the Dirichlet boundary, all land in a
spare slot, which saves the kernels a branch. So do unsigned indices, which Numba does not wrap.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Ints, Longs
from dolfinx_multimesh.common.jit import inner, kernel


class _Incidence(NamedTuple):
    """The unknowns of each cell, and the places `cell * n + node` at which each unknown occurs.

    Attributes:
        dofs: The (cells, n) unknowns.
        places: The places, sorted by their unknown.
        first: Where each unknown's places start, followed by the end of the last one's.
    """

    dofs: Ints
    places: Ints
    first: Ints


class _Rows(NamedTuple):
    """The attributes of a `Pattern`, with a spare last entry in `columns`."""

    starts: Ints
    columns: Ints
    diagonal: Ints


def incidence(dofs: Ints, size: int) -> _Incidence:
    """Return where each of so many unknowns occurs."""
    places, first = np.empty(dofs.size, np.int32), np.zeros(size + 1, np.int32)
    _sort_places(dofs.ravel(), places, first)
    return _Incidence(dofs, places, first)


class Pattern:
    """A symmetric CSR pattern with sorted rows.

    Attributes:
        starts: Where each row starts.
        columns: The column of each entry. The first assembly fills it.
        diagonal: The diagonal entry of each row. The first assembly fills it.
    """

    def __init__(self, dofs: Ints, size: int) -> None:
        self._incidence, lengths = incidence(dofs, size), np.empty(size, np.int64)
        _row_lengths(self._incidence, np.full(size + 1, -1, np.int32), lengths)
        entries = lengths.sum()
        if entries >= 2**31:
            raise MemoryError("a term's matrix has more than 2^31 entries")
        self.starts, self.diagonal = np.zeros(size + 1, np.int32), np.empty(size, np.int32)
        np.cumsum(lengths, dtype=np.int32, out=self.starts[1:])
        self._rows = _Rows(self.starts, np.empty(entries + 1, np.int32), self.diagonal)
        self.columns = self._rows.columns[:-1]

    def add_up(self, weights: Floats, tensors: Floats | None = None) -> Floats:
        """Return the entries, from the symmetric (cells, n * n) cell matrices `weights @ tensors`.

        That product is never stored, as it would be the largest array of a solve. Without
        `tensors`, the `weights` are the matrices.
        """
        cells, nodes = self._incidence.dofs.shape
        shape = len(weights), (weights if tensors is None else tensors).shape[1]
        if shape != (cells, nodes**2):
            raise ValueError(f"cell matrices have shape {shape}, not {(cells, nodes**2)}")
        values, latest = (
            np.zeros(len(self.columns) + 1),
            np.full((len(self.starts), 2), -1, np.int32),
        )
        latest[1:, 0] += self.starts[:-1]
        given = np.ascontiguousarray(weights, float), None if tensors is None else tensors.T.copy()
        _fill(self._incidence, *given, self._rows, latest, values)
        return values[:-1]


@kernel
def add_to(out: Floats, dofs: Ints, local: Floats) -> None:
    """Add (cells, n) contributions to a vector with a spare last entry."""
    for k in range(len(dofs)):
        for i in range(dofs.shape[1]):
            out[dofs[k, i]] += local[k, i]


@inner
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
    dofs, places, first = incidence
    width, size = np.uint32(dofs.shape[1]), len(first) - 1
    for row in range(size):
        last_row[0], length = row, 0  # The boundary counts as met already.
        for k in range(first[row], first[row + 1]):
            cell = np.uint32(places[np.uint32(k)]) // width
            for j in range(width):
                slot = _slot(dofs[cell, j])
                length += last_row[slot] != row
                last_row[slot] = row
        lengths[row] = length


@kernel
def _fill(
    incidence: _Incidence,
    weights: Floats,
    tensors: Floats | None,
    rows: _Rows,
    latest: Ints,
    values: Floats,
) -> None:
    """Add the matrix's entries to `values`, and write `rows.columns` and `rows.diagonal`.

    Column after column is appended to the rows that it meets, so each row comes out sorted. By
    symmetry, a cell matrix's row serves as its column. `latest` is room for each row's latest entry
    and that entry's column, side by side for the processor's cache.
    """
    dofs, places, first = incidence
    starts, columns, diagonal = rows
    width, size, spare = np.uint32(dofs.shape[1]), len(diagonal), starts[-1]
    for column in range(size):
        latest[0, 0], latest[0, 1] = spare, column  # The boundary never moves on.
        for k in range(first[column], first[column + 1]):
            place = np.uint32(places[np.uint32(k)])
            cell, node = place // width, place % width
            for j in range(width):
                slot = _slot(dofs[cell, j])
                entry = np.uint32(latest[slot, 0] + (latest[slot, 1] != column))
                latest[slot, 0], latest[slot, 1], columns[entry] = entry, column, column
                at, value = np.uint32(node * width + j), 0.0
                if tensors is None:
                    value = weights[cell, at]
                else:
                    for n in range(np.uint32(weights.shape[1])):
                        value += weights[cell, n] * tensors[at, n]
                values[entry] += value
        diagonal[column] = latest[column + 1, 0]
