"""The user's f or u, in any of its forms, as a load."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import require_same, shared_errors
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


def as_source(
    pencil: Pencil, name: str, data: Any, less: Floats | Callable[[Floats], Floats] | None = None
) -> Source:
    """Read a number, a callable, UFL or a linear form. Collective.

    Args:
        pencil: The operator's matrices.
        name: The argument's name, for messages.
        data: What the user gave.
        less: Values to subtract, or what finds them from the data's values on the whole space.
    """
    load, values = _read(pencil, name, data)
    if max(pencil.largest(load), pencil.largest(values)) == np.inf:
        raise ValueError(f"{name} has values that are not finite")
    if callable(less):
        if pencil.largest(load):
            load, values = 0 * load, pencil.projection(load)
        less = less(values)
    load, values = pencil.free(load), values if less is None else values - less
    if pencil.largest(values[pencil.fixed]):
        load = load + pencil.from_fixed(values)
    values = pencil.free(values)
    return Source(load + pencil.times(pencil.M, values), None if pencil.largest(load) else values)


def _read(pencil: Pencil, name: str, data: Any) -> tuple[Floats, Floats]:
    """Return the data as a load or as values, on all owned unknowns. The other is zero."""
    space, zero = pencil.assembler.space, np.zeros(pencil.size)
    symbolic = isinstance(data, ufl.Form | ufl.core.expr.Expr)
    given = isinstance(data, fem.Function) and (data.function_space, data.dtype) == (space, float)
    with shared_errors(pencil.comm):
        if not given:
            pencil.require_unmoved(name)
        form = None if given or (callable(data) and not symbolic) else _form(pencil, name, data)
        number = None if symbolic or callable(data) else str(np.asarray(data, float).tolist())
    kind = given, isinstance(data, ufl.Form), form is None or form.signature(), number
    require_same(pencil.comm, f"the kinds or the values of {name}", kind)
    if form is not None:
        return zero if is_zero(form) else pencil.assembler.vector(name, form), zero
    return zero, (data.x.array if given else interpolate(space, name, data))[: pencil.size]


def _form(pencil: Pencil, name: str, data: Any) -> ufl.Form:
    space = pencil.assembler.space
    if isinstance(data, ufl.Form):
        if not is_zero(data) and checked_arguments(name, data, 1)[0].ufl_function_space() != space:
            raise ValueError(f"{name} has its test function in another space than the operator's")
        return data
    if not isinstance(data, ufl.core.expr.Expr):
        if isinstance(data, bool):
            raise TypeError(f"{name} must be a number, not a bool")
        data = fem.Constant(space.mesh, checks.real_array(name, data, data=True))
    if data.ufl_shape != space.value_shape:
        raise ValueError(f"{name} must have the shape {space.value_shape}, not {data.ufl_shape}")
    if data.ufl_free_indices or ufl.algorithms.extract_arguments(data):
        raise ValueError(f"{name} must have a value at each point, or be a linear form with its dx")
    if set(ufl.domain.extract_domains(data)) - {space.mesh.ufl_domain()}:
        raise ValueError(f"{name} lives on another mesh than the operator's")
    return pencil.assembler.load(data)


def interpolate(space: fem.FunctionSpace, name: str, call: Any) -> Floats:
    """Return the values of a NumPy callable on a space, ghosts included. Collective."""
    shape, function = space.value_shape, fem.Function(space, dtype=np.float64)
    size = int(np.prod(shape, dtype=int))

    def checked(x: Floats) -> Floats:
        count = x.shape[1]
        # A copy, since callables that shift x in place are common. Few expect to get no points.
        given = call(x.copy()) if count else np.zeros(shape)
        values = checks.real_array(f"the values of {name}", given, data=True)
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
