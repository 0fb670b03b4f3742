"""The user's f or u, in any of its forms, as a load."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.spectral.forms import checked_arguments, is_zero
from dolfinx_multimesh.spectral.pencil import Pencil


@dataclass(frozen=True)
class Source:
    """The L2 projection of some data on the free unknowns.

    Attributes:
        load: Its load.
        values: Its values, if they are known without a solve.
    """

    load: Floats
    values: Floats | None = None


def as_source(pencil: Pencil, name: str, data: Any, less: Floats | None = None) -> Source:
    """Read a number, a callable, UFL or a linear form, less some values. Collective."""
    space = pencil.assembler.space
    if isinstance(data, fem.Function) and data.function_space == space and data.dtype == np.float64:
        load, values = np.zeros(pencil.size), data.x.array[: pencil.size]
    elif callable(data) and not isinstance(data, ufl.Form | ufl.core.expr.Expr):
        load, values = np.zeros(pencil.size), _interpolate(space, name, data)[: pencil.size]
    else:
        with shared_errors(pencil.comm):
            form = _linear_form(pencil, name, data)
        values = np.zeros(pencil.size)
        load = values if is_zero(form) else pencil.free(pencil.assembler.vector(name, form))
    if max(pencil.largest(load), pencil.largest(values)) == np.inf:
        raise ValueError(f"{name} has values that are not finite")
    if less is not None:
        values = values - less
    if pencil.largest(values[pencil.fixed]):
        load = load + pencil.from_fixed(values)
    values = pencil.free(values)
    return Source(load + pencil.times(pencil.M, values), None if pencil.largest(load) else values)


def _linear_form(pencil: Pencil, name: str, data: Any) -> ufl.Form:
    space = pencil.assembler.space
    if isinstance(data, ufl.Form):
        if not is_zero(data) and checked_arguments(name, data, 1)[0].ufl_function_space() != space:
            raise ValueError(f"{name} has its test function in another space than the operator's")
        return data
    if not isinstance(data, ufl.core.expr.Expr):
        if isinstance(data, bool):
            raise TypeError(f"{name} must be a number, not a bool")
        data = fem.Constant(space.mesh, _real(name, data))
    if data.ufl_shape != space.value_shape:
        raise ValueError(f"{name} must have the shape {space.value_shape}, not {data.ufl_shape}")
    if data.ufl_free_indices or ufl.algorithms.extract_arguments(data):
        raise ValueError(f"{name} must have a value at each point, or be a linear form with its dx")
    if set(ufl.domain.extract_domains(data)) - {space.mesh.ufl_domain()}:
        raise ValueError(f"{name} lives on another mesh than the operator's")
    return ufl.inner(data, ufl.TestFunction(space)) * pencil.assembler.dx


def _interpolate(space: fem.FunctionSpace, name: str, call: Any) -> Floats:
    shape, function = space.value_shape, fem.Function(space, dtype=np.float64)
    size = int(np.prod(shape, dtype=int))

    def checked(x: Floats) -> Floats:
        count = x.shape[1]
        # A copy, since callables that shift x in place are common. Few expect to get no points.
        values = _real(f"the values of {name}", call(x.copy())) if count else np.zeros(shape)
        if values.shape not in ((*shape, count), (size, count), shape):
            raise ValueError(
                f"{name} must return an array of shape {(*shape, count)} for {count} points, but "
                f"returned shape {values.shape}"
            )
        return np.broadcast_to(values.reshape(size, -1), (size, count)).copy()

    with shared_errors(space.mesh.comm):
        if space.ufl_element().is_mixed:
            raise TypeError(f"on a mixed space, {name} must be a Function or UFL, not a callable")
        function.interpolate(checked)
    return np.asarray(function.x.array, float)


def _real(name: str, value: Any) -> Floats:
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        kind = "complex" if array.dtype.kind == "c" else type(value).__name__
        raise TypeError(
            f"{name} must be real, not {kind}. Give a number, a NumPy callable, a Function, a "
            "Constant, a UFL expression or a linear UFL form."
        )
    return array.astype(float)
