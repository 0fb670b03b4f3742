"""Sparse matrices and vectors from cell contributions."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh._jit import kernel
from dolfinx_multimesh.forest.reference import Floats, Ints
from dolfinx_multimesh.term.coefficients import CellCoefficients
from dolfinx_multimesh.term.forms import ReferenceTensors


@dataclass(frozen=True)
class Matrices:
    """The matrix of L and the mass matrix, in one CSR pattern with sorted rows."""

    starts: Ints
    columns: Ints
    operator: Floats
    mass: Floats
    diagonal: Ints


def matrices(dofs: Ints, size: int, tensors: ReferenceTensors, cells: CellCoefficients) -> Matrices:
    """Assemble over the (cells, n) unknowns `dofs`, skipping those that are -1."""
    local = cells.values.reshape(len(dofs), -1) @ tensors.operator
    return Matrices(*_assemble(dofs, size, local, tensors.mass, cells.volumes))


@kernel
def vector(dofs: Ints, size: int, local: Floats) -> Floats:
    """Add up (cells, n) contributions."""
    out = np.zeros(size + 1)
    for k in range(len(dofs)):
        for i in range(dofs.shape[1]):
            out[dofs[k, i]] += local[k, i]
    return out[:size]


def on_cells(dofs: Ints, values: Floats) -> Floats:
    """Return the (cells, n) nodal values of a vector, with zero where `dofs` is -1."""
    return np.append(values, 0.0).take(dofs)


@kernel
def from_cells(dofs: Ints, size: int, local: Floats) -> Floats:
    """Return the vector of a continuous function with (cells, n) nodal values."""
    out = np.empty(size + 1)
    for k in range(len(dofs)):
        for i in range(dofs.shape[1]):
            out[dofs[k, i]] = local[k, i]
    return out[:size]


@kernel
def _assemble(
    dofs: Ints, size: int, local: Floats, local_mass: Floats, volumes: Floats
) -> tuple[Ints, Ints, Floats, Floats, Ints]:
    width = dofs.shape[1]
    first = np.zeros(size + 3, np.int64)  # Row r's cells are around[first[r + 1] : first[r + 2]].
    for dof in dofs.ravel():
        first[dof + 3] += 1
    first = np.cumsum(first)
    around = np.empty((dofs.size, 2), np.int32)
    for k in range(len(dofs)):
        for i in range(width):
            place = first[dofs[k, i] + 2]
            around[place, 0], around[place, 1] = k, i
            first[dofs[k, i] + 2] += 1

    # A spare last row, reached by the index -1, absorbs the unknowns that are left out.
    seen, lengths = np.full(size + 1, -1, np.int32), np.zeros(size + 1, np.int64)
    for row in range(size):
        seen[size], length = row, 0
        for place in range(first[row + 1], first[row + 2]):
            k = around[place, 0]
            for j in range(width):
                length += seen[dofs[k, j]] != row
                seen[dofs[k, j]] = row
        lengths[row + 1] = length
    if lengths.sum() >= 2**31:
        raise MemoryError("a term's matrix has more than 2^31 entries")
    starts = np.cumsum(lengths).astype(np.int32)

    # The matrices are symmetric, so writing row after row into the columns leaves each sorted.
    entries = starts[size]
    columns, diagonal = np.empty(entries + 1, np.int32), np.empty(size, np.int32)
    operator, mass = np.zeros(entries + 1), np.zeros(entries + 1)
    last = starts - np.int32(1)
    last[size], seen[:] = entries, -1
    for row in range(size):
        seen[size] = row
        for place in range(first[row + 1], first[row + 2]):
            k, offset = around[place, 0], around[place, 1] * width
            for j in range(width):
                column = dofs[k, j]
                entry = last[column] + (seen[column] != row)
                last[column], seen[column], columns[entry] = entry, row, row
                operator[entry] += local[k, offset + j]
                mass[entry] += volumes[k] * local_mass[offset + j]
        diagonal[row] = last[row]
    return starts, columns[:entries], operator[:entries], mass[:entries], diagonal
