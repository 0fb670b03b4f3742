"""The user's UFL forms: their checks, and their assembly."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import shared_errors


@dataclass(frozen=True)
class Assembler:
    """DOLFINx's assembly on one space, with the user's options for FFCx."""

    space: fem.FunctionSpace
    form_compiler_options: Mapping[str, Any]
    jit_options: Mapping[str, Any]

    @property
    def dx(self) -> ufl.Measure:
        """The measure of the whole mesh."""
        return ufl.dx(self.space.mesh)

    @property
    def mass(self) -> ufl.Form:
        """The L2 inner product."""
        return ufl.inner(ufl.TrialFunction(self.space), ufl.TestFunction(self.space)) * self.dx

    def exact(self) -> "Assembler":
        """Return one without the user's quadrature, which could make the mass matrix singular."""
        options = self.form_compiler_options.items()
        kept = {key: value for key, value in options if not key.startswith("quadrature")}
        return Assembler(self.space, kept, self.jit_options)

    @contextmanager
    def compiled(self, name: str, form: ufl.Form) -> Iterator[fem.Form]:
        """Compile a form. Within the block, its coefficients' ghosts have their owners' values."""
        mesh = self.space.mesh
        with shared_errors(mesh.comm):
            _check_terminals(name, form, mesh)
        compiled = fem.form(
            form,
            dtype=np.float64,
            form_compiler_options=dict(self.form_compiler_options),
            jit_options=dict(self.jit_options),
        )
        with ExitStack() as stack:
            for function in form.coefficients():
                ghosts = function.x.array[_owned(function.x) :]
                stack.callback(np.copyto, ghosts, ghosts.copy())
                function.x.scatter_forward()
            yield compiled

    def vector(self, name: str, form: ufl.Form) -> Floats:
        """Return the owned entries of a linear form."""
        with self.compiled(name, form) as compiled:
            vector = fem.assemble_vector(compiled)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[: _owned(vector)]

    def function(self, values: Floats) -> fem.Function:
        """Return a new `Function` with these owned values, and its ghosts up to date."""
        function = fem.Function(self.space, dtype=np.float64)
        function.x.array[: len(values)] = values
        function.x.scatter_forward()
        return function


def space_of(a: Any) -> fem.FunctionSpace:
    """Return the one space of a bilinear form."""
    if not isinstance(a, ufl.Form):
        raise TypeError(
            "a must be a bilinear UFL form, such as inner(grad(u), grad(v)) * dx, and not "
            f"{type(a).__name__}"
        )
    arguments = checked_arguments("a", a, 2)
    test, trial = (argument.ufl_function_space() for argument in arguments)
    if not isinstance(test, fem.FunctionSpace) or test != trial:
        raise ValueError("a must have its trial and test functions in one DOLFINx space")
    check_precision(test)
    return test


def check_precision(space: fem.FunctionSpace) -> None:
    """Refuse a mesh or a PETSc that is not real and of double precision."""
    if space.mesh.geometry.x.dtype != np.float64 or np.dtype(PETSc.ScalarType) != np.float64:
        raise TypeError("the mesh and PETSc must use float64; other scalars are not supported")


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


def _check_terminals(name: str, form: ufl.Form, mesh: Any) -> None:
    for terminal in *form.coefficients(), *form.constants():
        if not isinstance(terminal, fem.Function | fem.Constant):
            raise TypeError(f"{name} holds a UFL symbol without values: {terminal}")
        if terminal.dtype != np.float64:
            raise TypeError(f"{name} holds values of {np.dtype(terminal.dtype)}, not of float64")
    if set(ufl.domain.extract_domains(form)) != {mesh.ufl_domain()}:
        raise ValueError(f"{name} lives on another mesh than the operator's")


def _owned(vector: la.Vector) -> int:
    return vector.index_map.size_local * vector.block_size
