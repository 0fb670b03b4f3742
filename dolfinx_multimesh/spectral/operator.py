"""The public operator, and the checks of its arguments."""

import math
import weakref
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import ufl
from dolfinx import default_scalar_type, fem
from petsc4py import PETSc

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import require_same, shared_errors
from dolfinx_multimesh.common.petsc import PetscOptions
from dolfinx_multimesh.spectral.conditions import Conditions
from dolfinx_multimesh.spectral.discrete import Discrete
from dolfinx_multimesh.spectral.forms import Assembler, checked_mass, comm_of, frozen, space_of
from dolfinx_multimesh.spectral.loads import Source
from dolfinx_multimesh.spectral.shell import on_space

RTOLS = 1e-11, 0.1


class SpectralOperator:
    """The operator L of a symmetric, non-negative form: (L u, v) = a(u, v) for all v in its space.

    The inner product (·, ·) is that of L2, or the form `mass`. Norms and projections are in it.
    Functions of L are defined by its eigenvalues. Data can be a number, a `Function`, a `Constant`,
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
        mass: ufl.Form | None = None,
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
            mass: The inner product, a symmetric positive definite form on the same space, such as
                `r * u * v * dx` for an axisymmetric body. Its coefficients too are read only now.
            rtol: The relative error in its norm, against the exact function of the discrete
                operator.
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
            jit, mass = checks.mapping("jit_options", jit_options), checked_mass(mass, space)
        forms = a.signature(), mass is None or mass.signature()
        require_same(
            self._comm,
            "rtol, a, mass or the options",
            (rtol, forms, petsc.current(), str(sorted(compiling.items()))),
        )
        # Loads take the inner product again at each call, and must find what M has.
        inner = None if mass is None else frozen(mass, space.mesh)
        assembler = Assembler(space, compiling, jit, inner)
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
        """Return L^s u.

        Args:
            u: The data.
            s: The power, any real number.
        """
        return self._function(self._run("apply", self.internals.apply, u, self._any_power(s)))

    def evolve(self, u: Any, s: float, t: float) -> fem.Function:
        """Return exp(-t L^s) u, which solves du/dt + L^s u = 0.

        Args:
            u: The initial value.
            s: The power, in (0, 1].
            t: The time, zero or positive.
        """
        with shared_errors(self._comm):
            s, t = checks.positive("s", s, at_most=1), checks.within("t", t, 0, math.inf)
        return self._function(self._run("evolve", self.internals.evolve, u, s, t))

    def norm(self, u: Any, s: float) -> float:
        """Return sqrt((u, L^s u)), which is the same on all ranks.

        Args:
            u: The data.
            s: The power, any real number.
        """
        half = self._run("norm", self.internals.apply, u, self._any_power(s) / 2)
        return self.internals.pencil.norm(half)

    def apply_function(self, u: Any, g: Callable[[Floats], Any]) -> fem.Function:
        """Return g(L) u. Dirichlet values are treated as in `apply`, so it is zero at them.

        Args:
            u: The data.
            g: A NumPy callable on an array of eigenvalues. It must be smooth from half the least
                positive eigenvalue to twice the largest, and finite at 0 if that is an eigenvalue.

        Raises:
            ValueError: If g is not finite there, or cannot be fitted to `rtol`. It says where.
            RuntimeError: If the result is so small beside u and g that round-off exceeds `rtol`.
        """
        discrete = self.internals

        def method(data: Any) -> Floats:
            return discrete.function(discrete.operand(data), discrete.sampled(g))

        return self._function(self._run("apply_function", method, u))

    def matrix(self, g: Callable[[Floats], Any]) -> PETSc.Mat:
        """Return M g(L), which takes coefficients to a load. M is the matrix of the inner product.

        For g(λ) = λ it is the stiffness matrix. It is symmetric and linear to `rtol`, and has the
        rows and columns of the identity at Dirichlet unknowns.

        Args:
            g: As for `apply_function`. It is read now, and never again.

        Returns:
            A shell matrix, which has products but no entries. It keeps the operator alive.
        """
        require_same(self._comm, "the calls", "matrix")
        pencil = self.internals.pencil
        method = partial(self.internals.function, g=self.internals.sampled(g))

        def product(x: Floats) -> Floats:
            source = Source(pencil.times(pencil.M, x), x)
            return pencil.times(pencil.M, self._run("mult", method, source))

        return on_space(pencil, product)

    def inverse_matrix(self, g: Callable[[Floats], Any]) -> PETSc.Mat:
        """Return the inverse of `matrix(g)`, which takes a load to coefficients.

        Use it as a preconditioner of the type "mat", alone or as a block of a field split.

        Args:
            g: As for `matrix`, and nowhere zero.

        Returns:
            A shell matrix, which has products but no entries. It keeps the operator alive.
        """
        require_same(self._comm, "the calls", "inverse_matrix")
        method = partial(self.internals.function, g=self.internals.sampled(g, inverse=True))
        return on_space(self.internals.pencil, lambda b: self._run("mult", method, Source(b)))

    def _any_power(self, s: float) -> float:
        with shared_errors(self._comm):
            return checks.within("s", s, -math.inf, math.inf)

    def _run(self, call: str, method: Callable[..., Floats], data: Any, *numbers: float) -> Floats:
        require_same(self._comm, "the calls, or their s, shift or t,", (call, numbers))
        return self.internals.run(lambda: method(data, *numbers))
