"""The user's options for PETSc, and the life of PETSc's objects."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats, Ints

_PREFIX = "dolfinx_multimesh_"


@dataclass(frozen=True)
class PetscOptions:
    """The user's options, which apply on top of the built-in choice of solver.

    Make each KSP with `create_ksp`. Call its `setFromOptions`, `setUp` and `solve` inside
    `applied`, since PETSc reads options in all three. After a solve, call `warn_unused`.
    """

    values: Mapping[str, Any] = field(default_factory=dict)
    prefix: str | None = None
    # The keys that PETSc has read, or that a warning has named.
    _settled: set[str] = field(default_factory=set, init=False, repr=False, compare=False)

    @classmethod
    def checked(cls, values: Any, prefix: Any) -> "PetscOptions":
        """Return the options from the arguments `petsc_options` and `petsc_options_prefix`."""
        if not isinstance(prefix, str | None):
            raise TypeError("petsc_options_prefix must be a string")
        return cls(checks.mapping("petsc_options", values), prefix)

    def __bool__(self) -> bool:
        return bool(self.values) or self.prefix is not None

    def nested(self, name: str) -> "PetscOptions":
        """Return options for an inner KSP, which reads only the keys that start with `name`."""
        return PetscOptions(prefix=(self.prefix or _PREFIX) + name)

    def lookup(self, key: str) -> str:
        """Return the value in the database under the prefix, or else the empty string."""
        return PETSc.Options(self.prefix or _PREFIX).getString(key, "")

    def create_ksp(self, comm: Any, stack: ExitStack) -> Any:
        """Return a KSP that `stack` will destroy.

        It has its prefix before it has a PC or levels, which copy the prefix when they are made.
        So the options of other solvers never reach it.
        """
        ksp = own(PETSc.KSP().create(comm), stack)
        ksp.setOptionsPrefix(self.prefix or _PREFIX)
        return ksp

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Keep the options in PETSc's database for the block, then restore what was there."""
        with ExitStack() as stack:
            try:
                for key, value in self.values.items():
                    stack.enter_context(self._set(key, value))
                yield
            except PETSc.Error as error:
                if not self:
                    raise
                raise RuntimeError(f"the KSP failed with these petsc_options: {error}") from error

    def warn_unused(self, comm: MPI.Comm, stacklevel: int = 2) -> None:
        """Warn, once, of the keys that PETSc has read on no rank. It is collective."""
        settled = set().union(*comm.allgather(self._settled))
        unused = [key for key in self.values if key not in settled]
        self._settled.update(self.values)
        if unused:
            warnings.warn(
                f"PETSc never read these petsc_options: {', '.join(unused)}. They are misspelt, "
                "or belong to a solver that was not used.",
                RuntimeWarning,
                stacklevel + 1,
            )

    @contextmanager
    def _set(self, key: str, value: Any) -> Iterator[None]:
        # The name is given in full, since `used` ignores a database's prefix.
        database, name = PETSc.Options(), (self.prefix or _PREFIX) + key.lstrip("-")
        was_read = database.used(name)  # First, since any other query counts as reading.
        before = database.getString(name) if database.hasName(name) else None
        database.delValue(name)
        database.setValue(name, value)
        try:
            yield
        finally:
            if database.used(name):
                self._settled.add(key)
            database.delValue(name)
            if before is not None:
                database.setValue(name, before)
                if was_read:
                    database.hasName(name)


def own(petsc_object: Any, stack: ExitStack) -> Any:
    """Return the object, which `stack` will destroy."""
    stack.callback(petsc_object.destroy)
    return petsc_object


def wrap(starts: Ints, columns: Ints, values: Floats, width: int, stack: ExitStack) -> Any:
    """Return a matrix on this rank that uses these CSR arrays in place. `stack` destroys it."""
    csr: Any = *(x.astype(PETSc.IntType, copy=False) for x in (starts, columns)), values
    size = len(starts) - 1, width
    return own(PETSc.Mat().createAIJWithArrays(size, csr, comm=PETSc.COMM_SELF), stack)


def reason_name(ksp: Any) -> str:
    """Return the name of the reason for which a KSP stopped, such as DIVERGED_MAX_IT."""
    reason, names = ksp.getConvergedReason(), vars(PETSc.KSP.ConvergedReason).items()
    return next((name for name, value in names if value == reason), str(reason))
