"""The public operator, and the checks of its arguments."""

import math
import weakref
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import ufl
from dolfinx import default_scalar_type, fem

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import require_same, shared_errors
from dolfinx_multimesh.common.petsc import PetscOptions
from dolfinx_multimesh.spectral.conditions import Conditions
from dolfinx_multimesh.spectral.discrete import Discrete
from dolfinx_multimesh.spectral.forms import Assembler, comm_of, space_of

RTOLS = 1e-11, 0.1


class SpectralOperator:
    """The operator L of a symmetric, non-negative form: (L u, v) = a(u, v) for all v in its space.

    Its functions are defined by its eigenvalues. Data can be a number, a `Function`, a `Constant`,
    a UFL expression or a linear UFL form, which are projected on the space, or a NumPy callable,
    which is interpolated.
    With Dirichlet values, powers act on u - v, where v has those values and L v = 0. Unless
    they are all zero, `apply` and `norm` take u's own boundary values for v; a load has none.

    All methods are collective, and return new objects. Solvers are kept until the operator goes.
    """

    def __init__(
        self,
        a: ufl.Form,
        bcs: Iterable[fem.DirichletBC] = (),
        *,
        rtol: float = 1e-6,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        """Assemble the form, check it and bound its spectrum.

        Args:
            a: The bilinear form. Its coefficients are read now, and never again.
            bcs: Dirichlet conditions. Their values are read at each call.
            rtol: The relative L2 error against the exact function of the discrete operator.
            petsc_options: Options for the KSPs.
            petsc_options_prefix: The prefix of those options in PETSc's database.
            form_compiler_options: Options for FFCx.
            jit_options: Options for compiling FFCx's code.
        """
        self._comm = comm_of(a)
        with shared_errors(self._comm):
            space, rtol = space_of(a), checks.within("rtol", rtol, *RTOLS)
            petsc = PetscOptions.checked(petsc_options, petsc_options_prefix)
            compiling = checks.mapping("form_compiler_options", form_compiler_options)
            scalar = compiling.get("scalar_type", float)
            checks.double_precision(scalar, space.mesh.geometry.x.dtype, default_scalar_type)
            assembler = Assembler(space, compiling, checks.mapping("jit_options", jit_options))
        require_same(
            self._comm,
            "rtol, a or the options",
            (rtol, a.signature(), petsc.current(), str(sorted(compiling.items()))),
        )
        with ExitStack() as stack:
            self.internals = Discrete(assembler, a, Conditions(bcs, space), rtol, petsc, stack)
            weakref.finalize(self, stack.pop_all().close)
        self._function = assembler.function

    def solve(self, f: Any, s: float, *, shift: float = 0.0) -> fem.Function:
        """Return the solution u of (shift + L^s) u = f.

        If constants are the null space and there is no shift, f must have mean zero, and u has.

        Args:
            f: The source.
            s: The power: positive, and with a shift at most 1.
            shift: Zero or positive.
        """
        with shared_errors(self._comm):
            shift = checks.within("shift", shift, 0, math.inf)
            s = checks.positive("with a shift, s", s, 1) if shift else checks.positive("s", s)
        return self._function(self._run("solve", self.internals.solve, f, s, shift))

    def apply(self, u: Any, s: float) -> fem.Function:
        """Return L^s u, for any real s."""
        return self._function(self._run("apply", self.internals.apply, u, self._any_power(s)))

    def evolve(self, u: Any, s: float, t: float) -> fem.Function:
        """Return exp(-t L^s) u, which solves du/dt + L^s u = 0, for s in (0, 1] and t >= 0."""
        with shared_errors(self._comm):
            s, t = checks.positive("s", s, at_most=1), checks.within("t", t, 0, math.inf)
        return self._function(self._run("evolve", self.internals.evolve, u, s, t))

    def norm(self, u: Any, s: float) -> float:
        """Return sqrt((u, L^s u)), for any real s. It is the same on all ranks."""
        half = self._run("norm", self.internals.apply, u, self._any_power(s) / 2)
        return self.internals.pencil.norm(half)

    def _any_power(self, s: float) -> float:
        with shared_errors(self._comm):
            return checks.within("s", s, -math.inf, math.inf)

    def _run(self, call: str, method: Callable[..., Floats], data: Any, *numbers: float) -> Floats:
        require_same(self._comm, "the calls, or their s, shift or t,", (call, numbers))
        return self.internals.run(lambda: method(data, *numbers))
