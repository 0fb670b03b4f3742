"""A term's solver that first eliminates the unknowns inside the cells.

On triangles of a high degree, that leaves a quarter of the matrix or less, and one that smoothers
like better. On tetrahedra it would save little, up to the degrees that are offered.
"""

from contextlib import ExitStack

import numpy as np

from dolfinx_multimesh.adaptive.term.ksp import Solver
from dolfinx_multimesh.adaptive.term.preconditioner import System
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.jit import kernel


class CondensedSolver:
    """A `Solver` for the whole space, whose KSP sees only the unknowns that cells share."""

    def __init__(self, system: System, space: Space, stack: ExitStack) -> None:
        """`stack` destroys the PETSc objects."""
        self._system, self._space = system, space
        self._skeleton, self._members = space.skeleton
        (cells, width), shared = space.dofs.shape, self._skeleton.dofs.shape[1]
        self._factors = np.empty((cells, width - shared, width))
        complements = np.empty((cells, shared, shared))
        for part, matrices in space.cell_matrices(system.scale * system.b, system.scale * system.c):
            _eliminate(matrices, self._factors[part], complements[part])
        entries = self._skeleton.pattern.add_up(complements.reshape(cells, -1))
        self._solver = Solver(system, self._skeleton, stack, entries)

    def apply(self, x: Floats) -> Floats:
        """Return the matrix times x."""
        space, system = self._space, self._system
        return space.assemble(space.on_each_cell(system.b, system.c, space.function(x).on_cells()))

    def solve(self, rhs: Floats, rtol: float) -> Floats:
        """Return the solution, with an error of about `rtol` times its size."""
        space, shared = self._space, self._skeleton.dofs.shape[1]
        local = np.zeros(space.dofs.shape)
        local[:, shared:] = rhs[space.dofs[:, shared:]]
        _forward(self._factors, local)
        reduced = rhs[self._members] + self._skeleton.assemble(
            np.ascontiguousarray(local[:, :shared])
        )
        local[:, shared:] *= self._system.scale
        local[:, :shared] = np.append(self._solver.solve(reduced, rtol), 0)[self._skeleton.dofs]
        _backward(self._factors, local)
        return space.from_cells(local)


@kernel
def _eliminate(matrices: Floats, factors: Floats, complements: Floats) -> None:
    """Apply Cholesky's method from the last row upwards, as far as the rows of `complements`.

    A cell's matrix is then FᵀF plus its Schur complement. Row r of F belongs to the unknown
    `shared + r`, and is zero beyond it. Each row first collects the updates of all rows below it,
    four at a time, so that the inner loop is long and touches memory little.
    """
    width, shared = matrices.shape[1], complements.shape[1]
    for k in range(len(matrices)):
        F = factors[k]
        for i in range(width - 1, -1, -1):
            row, first = matrices[k, i], max(i + 1 - shared, 0)
            length = np.uint64(min((i + 8) // 8 * 8, width))  # Whole vectors, to the diagonal.
            rest = first + (len(F) - first) % 4
            for r in range(first, rest):
                p = F[r, i]
                for j in range(length):
                    row[j] -= p * F[r, j]
            for r in range(rest, len(F), 4):
                p, q, s, t = F[r, i], F[r + 1, i], F[r + 2, i], F[r + 3, i]
                for j in range(length):
                    row[j] -= p * F[r, j] + q * F[r + 1, j] + s * F[r + 2, j] + t * F[r + 3, j]
            if i >= shared:
                inverse = 1 / np.sqrt(row[i])
                for j in range(width):
                    F[i - shared, j] = row[j] * inverse if j <= i else 0.0
            else:
                for j in range(i + 1):
                    complements[k, i, j] = complements[k, j, i] = row[j]


@kernel
def _forward(factors: Floats, local: Floats) -> None:
    """Solve with Fᵀ for the inner entries, and take what they carry from the shared ones."""
    shared = local.shape[1] - factors.shape[1]
    for k in range(len(local)):
        for i in range(local.shape[1] - 1, shared - 1, -1):
            value = local[k, i] = local[k, i] / factors[k, i - shared, i]
            for j in range(i):
                local[k, j] -= value * factors[k, i - shared, j]


@kernel
def _backward(factors: Floats, local: Floats) -> None:
    """Solve with F for the inner entries, given the solution in the shared ones."""
    shared = local.shape[1] - factors.shape[1]
    for k in range(len(local)):
        for i in range(shared, local.shape[1]):
            value = local[k, i]
            for j in range(i):
                value -= factors[k, i - shared, j] * local[k, j]
            local[k, i] = value / factors[k, i - shared, i]
