"""The matrices K and M of the operator L = M⁻¹ K, with its fixed unknowns and its constants.

Vectors are NumPy arrays of the owned unknowns. The coefficients of a function are its *values*, and
its inner products with the basis are its *load*. Both are zero at the fixed unknowns.
"""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_multimesh.common.arrays import Floats, Ints, digest
from dolfinx_multimesh.common.petsc import BUILT_IN, KSPError, LinearSolver, own
from dolfinx_multimesh.spectral.forms import Assembler

# These are relative to the diagonal of K. Asymmetry up to the first is round-off.
_ASYMMETRY = 1e-11
# A function with less energy cannot be told from one with none.
_NO_ENERGY = 1e-13
# The form, taken of a constant directly, squares the round-off in its gradient.
_NO_ENERGY_IN_FORM = 1e-23

NEGATIVE = (
    "a must be non-negative, but a(u, u) < 0 for some u. Check the signs of its terms, and the "
    "size of any penalty"
)
SINGULAR = (
    "a has a null space other than the constants, or an eigenvalue too small for double precision. "
    "Each piece of the mesh, and each rigid motion, needs a boundary condition or a reaction"
)
_NO_INNER_PRODUCT = (
    "mass must be positive definite, but its matrix is singular, indefinite or too ill-conditioned "
    "for Jacobi's method. It needs a positive weight in every cell, and enough quadrature points"
)


class Pencil:
    """K and M, with one sparsity pattern. A fixed unknown keeps only its diagonal entry.

    Attributes:
        size: The number of owned unknowns, the fixed ones included.
        fixed: The owned unknowns that a Dirichlet condition sets.
        constants: For each scalar component, the values of the function that is 1 in it.
        null: Those that K annihilates, with the norm one, of shape (count, size).
        dimension: The number of positive eigenvalues.
        stiffest: The largest ratio of the diagonals of K and M.
    """

    def __init__(self, assembler: Assembler, a: ufl.Form, fixed: Ints, stack: ExitStack) -> None:
        """Assemble and check the form. `stack` destroys the PETSc objects."""
        space = assembler.space
        self.assembler, self.comm, self.fixed = assembler, space.mesh.comm, fixed
        self._geometry = digest(space.mesh.geometry.x)
        self.K = assembler.matrix("a", assembler.padded(a), stack)
        self.M = assembler.mass_matrix(self.K, stack)
        self._in, self._out = (own(vector, stack) for vector in self.K.createVecs())
        self.size: int = self._in.getLocalSize()
        self.K_diagonal, self.M_diagonal = self._diagonal(self.K), self._diagonal(self.M)
        if assembler.inner is not None:
            self._check_mass()
        self._check_entries()
        self._couplings = self._constrain(stack) if self.total(len(fixed)) else None
        self.stiffest = self.largest(self.K_diagonal / self.M_diagonal)
        self._check_symmetry("a", self.K, self.K_diagonal)

        self.constants = list(_constants(space, self.size))
        null = [one / self.norm(one) for one in self.constants if self._annihilates(a, one)]
        self.null = np.reshape(null, (len(null), self.size))
        self.null_loads = np.reshape([self.times(self.M, one) for one in null], self.null.shape)
        # The user's inner product may couple the components, and so their constants.
        self._inverse_gram = np.linalg.inv(self.total(self.null @ self.null_loads.T))
        self.dimension = int(self.total(self.size - len(self.fixed))) - len(null)
        if self.dimension and self.largest(self.K_diagonal == 0):
            raise ValueError(SINGULAR)

    def require_unmoved(self, what: str) -> None:
        """Refuse to combine K and M with what is computed on another geometry. Not collective."""
        if digest(self.assembler.space.mesh.geometry.x) != self._geometry:
            raise ValueError(
                f"the mesh has moved since the operator was created, and {what} would be taken on "
                "the moved one. Create the operator, or the field, again."
            )

    def total(self, local: Any) -> Any:
        """Return the sum over the ranks."""
        return self.comm.allreduce(local)

    def largest(self, x: Any) -> float:
        """Return the largest absolute entry on any rank, or infinity if one is NaN."""
        local = float(np.abs(x).max(initial=0))
        return self.comm.allreduce(math.inf if math.isnan(local) else local, MPI.MAX)

    def times(self, matrix: Any, x: Floats) -> Floats:
        """Return the product of a matrix of the pencil's shape and a vector."""
        self._in.array[:] = x
        matrix.mult(self._in, self._out)
        return self._out.array_r.copy()

    def norm(self, x: Floats) -> float:
        """Return the norm of the function with these values, in the inner product of M."""
        size = self.largest(x)
        if size in (0, math.inf):
            return size
        x = x / size
        return size * math.sqrt(self.total(x @ self.times(self.M, x)))

    def from_fixed(self, values: Floats, *, stiffness: bool = False) -> Floats:
        """Return the load that the fixed entries of `values` make, through M or else through K."""
        if self._couplings is None:
            return np.zeros(self.size)
        vector, through_M, through_K = self._couplings
        vector.array[:] = values[self.fixed]
        (through_K if stiffness else through_M).mult(vector, self._out)
        return self.free(self._out.array_r)

    def projection(self, load: Floats) -> Floats:
        """Return the values for a load on the whole space, those of the fixed unknowns included."""
        with ExitStack() as stack:
            return solve_mass(self.assembler.mass_matrix(self.K, stack), load)

    def free(self, x: Floats) -> Floats:
        """Return a copy with zeros at the fixed unknowns."""
        x = x.copy()
        x[self.fixed] = 0
        return x

    def mean(self, load: Floats) -> Floats:
        """Return the values of a load's part in the null space."""
        return self._shares(self.null, load) @ self.null

    def centred(self, x: Floats) -> Floats:
        """Return values without their part in the null space."""
        return x - self._shares(self.null_loads, x) @ self.null if len(self.null) else x

    def balanced(self, load: Floats) -> Floats:
        """Return a load without its part in the null space."""
        return load - self._shares(self.null, load) @ self.null_loads if len(self.null) else load

    def diagonal(self, pole: float) -> Floats:
        """Return the diagonal of K + pole M, or for an infinite pole that of M."""
        return self.M_diagonal if pole == math.inf else self.K_diagonal + pole * self.M_diagonal

    def scale(self, pole: float) -> float:
        """Return its least entry, to divide by: PETSc's test for a zero pivot is absolute."""
        return 1 / self.largest(1 / self.diagonal(pole))

    def noise(self, diagonal: Floats) -> Floats:
        """Return values with about equal, random parts of all modes, in a diagonal's norm."""
        normal = np.random.default_rng(self.comm.rank).standard_normal(self.size)
        return self.free(normal / np.sqrt(diagonal))

    def random_load(self) -> Floats:
        """Return the load of `noise`, without its part in the null space."""
        return self.balanced(self.times(self.M, self.noise(self.M_diagonal)))

    def energy_share(self, x: Floats) -> float:
        """Return a(x, x) over the part from K's diagonal, and refuse an x that has no energy."""
        x = x / self.largest(x)
        share = self.total(x @ self.times(self.K, x)) / self.total(x**2 @ self.K_diagonal)
        if share < _NO_ENERGY:
            raise ValueError(SINGULAR if share > -_NO_ENERGY else NEGATIVE)
        return share

    def _shares(self, duals: Floats, x: Floats) -> Floats:
        return self._inverse_gram @ self.total(duals @ x)

    def _check_mass(self) -> None:
        """Conjugate gradients converge for a random load only if M is positive definite."""
        if self.largest(self.times(self.M, np.ones(self.size))) == math.inf:
            raise ValueError("mass has values that are not finite")
        if self.largest(self.M_diagonal <= 0):
            raise ValueError(_NO_INNER_PRODUCT)
        self._check_symmetry("mass", self.M, self.M_diagonal)
        normal = np.random.default_rng(self.comm.rank).standard_normal(self.size)
        load = normal * np.sqrt(self.M_diagonal)
        try:
            x = solve_mass(self.M, load)
        except KSPError as error:
            raise ValueError(_NO_INNER_PRODUCT) from error
        if not self.total(x @ load) > _NO_ENERGY * self.total(x**2 @ self.M_diagonal):
            raise ValueError(_NO_INNER_PRODUCT)

    def _diagonal(self, matrix: Any) -> Floats:
        matrix.getDiagonal(self._out)
        return self._out.array_r.copy()

    def _check_entries(self) -> None:
        if self.largest(self.M_diagonal) == math.inf or self.largest(self.M_diagonal <= 0):
            raise ValueError(
                "the mesh has cells with no volume, or with corners that are not finite"
            )
        if self.largest(self.times(self.K, np.ones(self.size))) == math.inf:
            raise ValueError("a has values that are not finite")
        if self.largest(self.free(self.K_diagonal) < 0):
            raise ValueError(NEGATIVE)

    def _constrain(self, stack: ExitStack) -> tuple[Any, Any, Any]:
        """Take the fixed columns out of M and K, and return them after a vector that they take."""
        first, index = self.K.getOwnershipRange()[0], PETSc.IntType
        rows = own(PETSc.IS().createStride(self.size, first, 1, self.comm), stack)
        columns = own(PETSc.IS().createGeneral(self.fixed.astype(index) + first, self.comm), stack)
        # Any positive entry would do. This one stays within the range of the others.
        stiffest = self.largest(self.free(self.K_diagonal / self.M_diagonal))
        self.K_diagonal[self.fixed] = self.M_diagonal[self.fixed] * stiffest
        parts = []
        for matrix, diagonal in (self.M, self.M_diagonal), (self.K, self.K_diagonal):
            parts.append(own(matrix.createSubMatrix(rows, columns), stack))
            matrix.zeroRowsColumns(columns)
            self._in.array[:] = diagonal
            matrix.setDiagonal(self._in)
        return own(parts[0].createVecRight(), stack), parts[0], parts[1]

    def _check_symmetry(self, name: str, matrix: Any, diagonal: Floats) -> None:
        root = np.sqrt(np.where(diagonal > 0, diagonal, 1))
        forward = self.times(matrix, self.noise(root**2))
        matrix.multTranspose(self._in, self._out)
        if (gap := self.largest((forward - self._out.array_r) / root)) > _ASYMMETRY:
            raise ValueError(
                f"{name} must be symmetric, but its matrix differs from its transpose by about "
                f"{gap:.0e} of the diagonal"
            )

    def _annihilates(self, a: ufl.Form, one: Floats) -> bool:
        """Tell whether a constant is in the null space. K alone would miss a very weak reaction."""
        if self.largest(one[self.fixed]):
            return False
        if self.largest(np.abs(self.times(self.K, one)) > 1e-9 * self.K_diagonal):
            return False
        function = self.assembler.function(one)
        with self.assembler.compiled("a", ufl.action(ufl.action(a, function), function)) as form:
            energy = self.total(fem.assemble_scalar(form))
        return abs(energy) <= _NO_ENERGY_IN_FORM * self.total(one**2 @ self.K_diagonal)


def solve_mass(matrix: Any, load: Floats) -> Floats:
    """Solve with a mass matrix, to round-off."""
    with ExitStack() as stack:
        solver = LinearSolver(matrix, BUILT_IN, stack)
        solver.configure(pc_type="jacobi", ksp_rtol=1e-14)
        return solver.solve(load)


def _constants(space: fem.FunctionSpace, size: int) -> Iterator[Floats]:
    """Yield the interpolant of 1 in each scalar component."""
    element = space.ufl_element()
    for index in range(space.num_sub_spaces):
        yield from _constants(space.sub(index), size)
    if space.num_sub_spaces or element.is_quadrature:
        return
    # An enriched element can have several components, and no subspaces.
    count, dofs = element.reference_value_size, space.dofmap.list
    if count == 1 or element.map_type == basix.MapType.identity:
        weights = element.basix_element.interpolation_matrix
        for one in weights.reshape(len(weights), count, -1).sum(axis=2).T:
            values = np.zeros(max(size, dofs.max(initial=-1) + 1))
            values[dofs] = one
            yield values[:size]
