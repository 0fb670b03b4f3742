"""Short vectors for kernels, which stay in the processor's registers.

LLVM vectorises only long loops, and the rows of a cell's matrix are short. Each function here says
in NumPy what it does. In a kernel it is one of LLVM's vector instructions, on any processor, and
the vectors have `+`, `-` and `*`, with a number allowed on the left. No index is checked.

A *quad* has 4 numbers, and a *tile* has 16, which are four rows of a quad each.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from dolfinx_multimesh.common.arrays import Array

# From 4 - h on, this has a quad whose first h numbers are 1, and from 4 on a tile of zeros.
MASKS = np.r_[np.ones(4), np.zeros(16)]
_INDEX = ir.IntType(32)


class _Vector(types.Type):
    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(f"vector({dtype}, {count})")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        number = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(number, kind.count))


def _define(function: Any, typer: Callable[..., Any], lower: Any, *arguments: Any) -> None:
    """Tell Numba the type that `function` returns, and how to compile it for these arguments."""
    type_callable(function)(lambda _: typer)
    lower_builtin(function, *arguments)(lower)


def _address(context: Any, builder: Any, kinds: Any, values: Any, vector: Any) -> Any:
    data = context.make_array(kinds[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], kinds[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 1 and array.layout == "C"


def _loader(count: int) -> Callable[[Array, Any], Array]:
    def load(array: Array, start: Any) -> Array:
        return array[start : start + count].copy()

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_address(context, builder, signature.args, values, vector), align=1)

    def typer(array: Any, start: Any) -> Any:
        return _Vector(array.dtype, count) if _is_flat(array) else None

    _define(load, typer, lower, types.Array, types.Integer)
    return load


load4, load8, load16 = map(_loader, (4, 8, 16))


def store(array: Array, start: Any, vector: Array) -> None:
    """Write a vector into an array of its type."""
    array[start : start + len(vector)] = vector


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = _address(context, builder, signature.args, values, values[2].type)
    builder.store(values[2], address, align=1)
    return context.get_dummy_value()


def _store_type(array: Any, start: Any, vector: Any) -> Any:
    return types.none if _is_flat(array) and array.dtype == vector.dtype else None


_define(store, _store_type, _store, types.Array, types.Integer, _Vector)


def prefetch(array: Array, start: Any) -> None:
    """Ask for a part of an array to be brought into the cache. It need not lie in the array."""


def _prefetch(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = _address(context, builder, signature.args, values, ir.IntType(8))
    kind = ir.FunctionType(ir.VoidType(), [address.type, *[_INDEX] * 3])
    function = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
    builder.call(function, [address, _INDEX(0), _INDEX(3), _INDEX(1)])  # To read data, and keep it.
    return context.get_dummy_value()


_define(prefetch, lambda array, start: types.none, _prefetch, types.Array, types.Integer)


def _pick(builder: Any, vector: Any, lanes: Any) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, len(lanes)), [int(lane) for lane in lanes])
    return builder.shuffle_vector(vector, vector, mask)


def _mixer(*steps: list[Any]) -> Callable[[Array], Array]:
    """Return the function whose every step adds up some selections of its vector's numbers."""

    def mix(vector: Array) -> Array:
        for step in steps:
            vector = np.add.reduce([vector[list(lanes)] for lanes in step])
        return vector

    def lower(_: Any, builder: Any, __: Any, values: Any) -> Any:
        (vector,) = values
        for step in steps:
            vector, *others = [_pick(builder, vector, lanes) for lanes in step]
            for other in others:
                vector = builder.fadd(vector, other)
        return vector

    _define(mix, lambda vector: _Vector(vector.dtype, len(steps[-1][0])), lower, _Vector)
    return mix


# From a quad to the tile that has it in each row, or in each column.
as_rows = _mixer([np.tile(range(4), 4)])
as_columns = _mixer([np.repeat(range(4), 4)])
# From a tile to the quad of the sums of its rows, or of its columns.
row_sums = _mixer([range(0, 16, 2), range(1, 16, 2)], [range(0, 8, 2), range(1, 8, 2)])
column_sums = _mixer([range(8), range(8, 16)], [range(4), range(4, 8)])


def _define_operator(function: Any, instruction: str) -> None:
    def typer(left: Any, right: Any) -> Any:
        fits = isinstance(right, _Vector) and (left == right or isinstance(left, types.Number))
        return right if fits else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        (left, right), (given, kind) = values, signature.args
        if given != kind:
            number = context.cast(builder, left, given, kind.dtype)
            left = _pick(
                builder, builder.insert_element(right, number, _INDEX(0)), [0] * kind.count
            )
        return getattr(builder, instruction)(left, right, flags=("contract",))

    _define(function, typer, lower, _Vector, _Vector)
    lower_builtin(function, types.Number, _Vector)(lower)


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
