"""The user's UFL forms: their checks, and their assembly."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from mpi4py import MPI
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.common.petsc import in_database, own
from dolfinx_multimesh.spectral.ghosts import check_ghost_cells, fresh_ghosts, spread, summed


@dataclass(frozen=True)
class Assembler:
    """DOLFINx's assembly on one space, with the user's options for FFCx.

    Attributes:
        inner: The user's inner product, `frozen`, or None for that of L2.
    """

    space: fem.FunctionSpace
    form_compiler_options: Mapping[str, Any]
    jit_options: Mapping[str, Any]
    inner: ufl.Form | None = None

    @property
    def l2(self) -> ufl.Form:
        """The L2 inner product."""
        return ufl.inner(ufl.TrialFunction(self.space), ufl.TestFunction(self.space)) * ufl.dx

    def mass_matrix(self, like: Any, stack: ExitStack) -> Any:
        """Return M, without the user's quadrature, which could make it singular."""
        options = self.form_compiler_options.items()
        kept = {key: value for key, value in options if not key.startswith("quadrature")}
        form = self.l2 if self.inner is None else self.inner
        return replace(self, form_compiler_options=kept).matrix("mass", form, stack, like)

    def load(self, data: ufl.core.expr.Expr) -> ufl.Form:
        """Return the inner product of an expression with the test function."""
        if self.inner is None:
            return ufl.inner(data, ufl.TestFunction(self.space)) * ufl.dx(self.space.mesh)
        return ufl.replace(self.inner, {self.inner.arguments()[1]: data})

    def padded(self, a: ufl.Form) -> ufl.Form:
        """Return a form with the matrix of `a`, whose pattern also holds that of M."""
        zero = fem.Constant(self.space.mesh, 0.0)
        if not any(x.subdomain_id() == "everywhere" for x in a.integrals_by_type("cell")):
            a = a + zero * self.l2
        if self.inner is not None and self.inner.integrals_by_type("interior_facet"):
            check_ghost_cells("mass", self.inner, self.space.mesh)
            test, trial = a.arguments()
            for integral in self.inner.integrals_by_type("interior_facet"):
                across = zero * ufl.inner(trial("+"), test("-"))
                a = a + ufl.Form([integral.reconstruct(integrand=across)])
        return a

    @contextmanager
    def compiled(self, name: str, form: ufl.Form) -> Iterator[fem.Form]:
        """Compile a form. Within the block, its coefficients' ghosts have their owners' values."""
        mesh = self.space.mesh
        with shared_errors(mesh.comm):
            check_terminals(name, form, mesh)
        check_ghost_cells(name, form, mesh)
        compiled = fem.form(
            form,
            dtype=np.float64,
            form_compiler_options=dict(self.form_compiler_options),
            jit_options=dict(self.jit_options),
        )
        with fresh_ghosts(function.x for function in form.coefficients()):
            yield compiled

    def matrix(self, name: str, form: ufl.Form, stack: ExitStack, like: Any = None) -> Any:
        """Return a form's matrix, in the pattern of `like` if that is given, for `stack` to own."""
        # DOLFINx lets PETSc's database choose the type, even against its own argument `kind`.
        with self.compiled(name, form) as compiled, in_database({"mat_type": "aij"}):
            matrix = own(create_matrix(compiled) if like is None else like.duplicate(), stack)
            assemble_matrix(matrix, compiled)  # type: ignore[arg-type]
        matrix.assemble()
        return matrix

    def vector(self, name: str, form: ufl.Form) -> Floats:
        """Return the owned entries of a linear form."""
        with self.compiled(name, form) as compiled:
            return summed(fem.assemble_vector(compiled))

    def function(self, values: Floats) -> fem.Function:
        """Return a new `Function` with these owned values, and its ghosts up to date."""
        function = fem.Function(self.space, dtype=np.float64)
        spread(function.x, values)
        return function


def comm_of(a: Any) -> Any:
    """Return the communicator of a form's mesh. Without one, a rank cannot tell the others."""
    if not isinstance(a, ufl.Form):
        raise TypeError(
            "a must be a bilinear UFL form, such as inner(grad(u), grad(v)) * dx, and not "
            f"{type(a).__name__}"
        )
    meshes = [domain.ufl_cargo() for domain in a.ufl_domains() if domain.ufl_cargo()]
    return meshes[0].comm if meshes else MPI.COMM_SELF


def space_of(a: ufl.Form) -> fem.FunctionSpace:
    """Return the one space of a bilinear form."""
    test, trial = (argument.ufl_function_space() for argument in checked_arguments("a", a, 2))
    if not isinstance(test, fem.FunctionSpace) or test != trial:
        raise ValueError("a must have its trial and test functions in one DOLFINx space")
    if test.component():
        raise ValueError("a is a form on a part of another space: use V.sub(i).collapse()[0]")
    return test


def checked_mass(mass: Any, space: fem.FunctionSpace) -> ufl.Form | None:
    """Return the user's inner product, if it is a bilinear form on the space."""
    if mass is None:
        return None
    if not isinstance(mass, ufl.Form):
        raise TypeError(
            f"mass must be a bilinear UFL form, such as r * u * v * dx, not {type(mass).__name__}"
        )
    if any(x.ufl_function_space() != space for x in checked_arguments("mass", mass, 2)):
        raise ValueError("mass must have its trial and test functions in the space of a")
    check_terminals("mass", mass, space.mesh)
    return mass


def frozen(form: ufl.Form, mesh: Any) -> ufl.Form:
    """Return the form with copies of its coefficients, which the user cannot change. Collective."""
    constants = {x: fem.Constant(mesh, x.value.copy()) for x in form.constants()}
    return ufl.replace(form, constants | {x: x.copy() for x in form.coefficients()})


def is_zero(form: ufl.Form) -> bool:
    """Tell whether UFL has found a form to be zero. Such a form can have lost its arguments."""
    return ufl.algorithms.expand_derivatives(form).empty()


def checked_arguments(name: str, form: ufl.Form, count: int) -> tuple[ufl.Argument, ...]:
    """Return a form's test and trial functions, if it is linear in just so many."""
    kind = f"{name} must be a {'bi' * (count - 1)}linear form"
    if is_zero(form):
        raise ValueError(f"{kind}, but it is zero")
    arguments = form.arguments()
    if len(arguments) != count:
        raise ValueError(f"{kind}, but it has {len(arguments)} trial or test functions")
    try:
        check_form_arity(remove_complex_nodes(ufl.algorithms.expand_derivatives(form)), arguments)
    except ArityMismatch as error:
        raise ValueError(f"{kind}: {error}") from None
    return arguments


def check_terminals(name: str, form: ufl.Form, mesh: Any) -> None:
    """Refuse a form whose coefficients have no real values on this mesh."""
    for terminal in *form.coefficients(), *form.constants():
        if not isinstance(terminal, fem.Function | fem.Constant):
            raise TypeError(f"{name} holds a UFL symbol without values: {terminal}")
        if terminal.dtype != np.float64:
            raise TypeError(f"{name} holds values of {np.dtype(terminal.dtype)}, not of float64")
    if set(ufl.domain.extract_domains(form)) != {mesh.ufl_domain()}:
        raise ValueError(f"{name} lives on another mesh than the operator's")
