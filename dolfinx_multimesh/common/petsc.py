"""The user's options for PETSc, the one way to set up a KSP, and the life of PETSc's objects."""

import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.common.mpi import warn

_PREFIX = "dolfinx_multimesh_"
# These only watch. So does the last, since a KSP that fails always raises here.
_WATCHING = re.compile(
    r"(^|_)(monitor|view|converged_reason|converged_rate)(_|$)|^ksp_error_if_not_converged$"
)
# This holds where the user steers a KSP and sets no tolerance.
_RTOL = 1e-10


class KSPError(RuntimeError):
    """A linear solve has failed."""


@dataclass(frozen=True)
class PetscOptions:
    """The user's options, with those in PETSc's database under the prefix.

    They are true if any of them steers the solver. After a solve, call `warn_unused`.
    """

    values: Mapping[str, Any] = field(default_factory=dict)
    prefix: str = _PREFIX
    # The keys that PETSc has read, or that a warning has named.
    _settled: set[str] = field(default_factory=set, init=False, repr=False, compare=False)

    @classmethod
    def checked(cls, values: Any, prefix: Any) -> "PetscOptions":
        """Return the options from the arguments `petsc_options` and `petsc_options_prefix`."""
        if not isinstance(prefix, str | None):
            raise TypeError("petsc_options_prefix must be a string")
        given = checks.mapping("petsc_options", values).items()
        return cls({str(key).lstrip("-"): value for key, value in given}, prefix or _PREFIX)

    def __bool__(self) -> bool:
        return bool(self.steering())

    def current(self) -> dict[str, str]:
        """Return all the options, with keys in lower case, since PETSc ignores the case."""
        found = {**PETSc.Options(self.prefix).getAll(), **self.values}
        return {key.lower(): str(value) for key, value in found.items()}

    def steering(self) -> dict[str, str]:
        """Return the options that do more than watch."""
        return {key: value for key, value in self.current().items() if not _WATCHING.search(key)}

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Keep the options in PETSc's database for the block, and note which are read."""
        with in_database(self.values, self.prefix):
            try:
                yield
            except PETSc.Error as error:
                if not self.current():
                    raise
                raise RuntimeError(f"the KSP failed with these petsc_options: {error}") from error
            finally:
                self._settled.update(
                    k for k in self.values if PETSc.Options().used(self.prefix + k)
                )

    def warn_unused(self, comm: MPI.Comm, stacklevel: int = 2) -> None:
        """Warn, once, of the keys that PETSc has read on no rank. It is collective."""
        given, settled = zip(*comm.allgather((list(self.values), self._settled)), strict=True)
        unused = set().union(*given).difference(*settled)
        self._settled.update(self.values)
        if unused:
            message = (
                f"PETSc never read these petsc_options: {', '.join(sorted(unused))}. They are "
                "misspelt, or belong to a solver that was not used."
            )
            warn(comm, message, stacklevel + 1)


# For the solves that are none of the user's business. No key under the user's prefix reaches them.
BUILT_IN = PetscOptions(prefix="inner_" + _PREFIX)


class LinearSolver:
    """A KSP for a matrix, on arrays of the owned unknowns. By default it is conjugate gradients.

    Make the built-in choice on `ksp`, or as the defaults of `configure`. The options apply on top.
    """

    def __init__(self, matrix: Any, options: PetscOptions, stack: ExitStack) -> None:
        """`stack` destroys the PETSc objects."""
        self.matrix, self._options = matrix, options
        self._x, self._b = (own(vector, stack) for vector in matrix.createVecs())
        self.ksp = own(PETSc.KSP().create(matrix.comm), stack)
        # First, since a PC and its levels copy the prefix when they are made.
        self.ksp.setOptionsPrefix(options.prefix)
        self.ksp.setOperators(matrix)
        self.ksp.setType("cg")
        self.ksp.setTolerances(rtol=_RTOL, atol=0)

    @property
    def iterate(self) -> Floats:
        """A multiple of the last solution, or of what a failed solve had reached."""
        return self._x.array_r.copy()

    def configure(self, **defaults: Any) -> None:
        """Read the options, and the `defaults` where they say nothing, and set up."""
        if not (given := self._options.current()) and not defaults:
            return  # Reading takes longer than a small solve.
        missing = {key: value for key, value in defaults.items() if key not in given}
        with self._options.applied(), in_database(missing, self._options.prefix):
            self.ksp.setFromOptions()
            self.ksp.setErrorIfNotConverged(False)
            self.ksp.setUp()

    def times(self, x: Floats) -> Floats:
        """Return the matrix times x."""
        self._x.array[:] = x
        self.matrix.mult(self._x, self._b)
        return self._b.array_r.copy()

    def solve(self, b: Floats) -> Floats:
        """Return the solution, or raise a `KSPError`. The KSP sees b with the largest entry one."""
        self._b.array[:] = b
        if (size := self._b.norm(PETSc.NormType.INFINITY)) == 0:
            return 0 * b
        self._b.array[:] = b / size
        # Some inner solvers read their options only now.
        with self._options.applied() if self._options.values else nullcontext():
            self.ksp.solve(self._b, self._x)
        if (reason := self.ksp.getConvergedReason()) <= 0:
            names = vars(PETSc.KSP.ConvergedReason).items()
            cause = next((name for name, value in names if value == reason), reason)
            raise KSPError(f"the KSP with {self.matrix.size[0]} unknowns failed: {cause}")
        return size * self._x.array_r


@contextmanager
def in_database(values: Mapping[str, Any], prefix: str = "") -> Iterator[None]:
    """Keep these options in PETSc's database for the block, then restore what was there."""
    with ExitStack() as stack:
        for key, value in values.items():
            # The name is given in full, since `used` ignores a database's prefix.
            database, name = PETSc.Options(), prefix + key
            if database.used(name):  # First, since any other query counts as reading.
                stack.callback(database.hasName, name)
            if database.hasName(name):
                stack.callback(database.setValue, name, database.getString(name))
            stack.callback(database.delValue, name)
            database.delValue(name)
            database.setValue(name, value)
        yield


def own(petsc_object: Any, stack: ExitStack) -> Any:
    """Return the object, which `stack` will destroy."""
    stack.callback(petsc_object.destroy)
    return petsc_object


def wrap(starts: Ints, columns: Ints, values: Floats, width: int, stack: ExitStack) -> Any:
    """Return a matrix on this rank that uses these CSR arrays in place. `stack` destroys it."""
    csr: Any = *(x.astype(PETSc.IntType, copy=False) for x in (starts, columns)), values
    size = len(starts) - 1, width
    return own(PETSc.Mat().createAIJWithArrays(size, csr, comm=PETSc.COMM_SELF), stack)
