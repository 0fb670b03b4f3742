"""Formulas in x, y and z, read from text without running it as code.

Python's parser supplies the syntax tree. Each node must be on an allow-list, and becomes one step
of a stack program over floating-point arrays, so neither depth nor large powers can run away.
"""

import ast
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np

from dolfinx_multimesh.common.arrays import Array, Floats

MAX_LENGTH = 10_000

_Operation = Callable[..., Any]
_AXES = ("x", "y", "z")
_CONSTANTS = {"pi": np.pi, "π": np.pi, "e": np.e}
_OPERATORS: dict[type, _Operation] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_UNARY = (*_TRIGONOMETRIC, "exp", "log", "log2", "log10", "sqrt", "abs", "sign", "floor", "ceil")
# Each function with its number of arguments, where None stands for two or more.
_FUNCTIONS: dict[str, tuple[_Operation, int | None]] = {
    **{name: (getattr(np, name), 1) for name in _UNARY},
    **{
        pre + name: (getattr(np, "arc" + name), 1)
        for pre in ("a", "arc")
        for name in _TRIGONOMETRIC
    },
    "ln": (np.log, 1),
    "atan2": (np.arctan2, 2),
    "arctan2": (np.arctan2, 2),
    "hypot": (np.hypot, 2),
    "pow": (np.power, 2),
    "min": (np.minimum, None),
    "max": (np.maximum, None),
    "where": (np.where, 3),
}


@dataclass(frozen=True)
class _Apply:
    """The step that replaces the top `count` values of the stack by `operation` of them."""

    operation: _Operation
    count: int


# A number, the name of an axis, or an operation.
_Step = float | str | _Apply


def parse_formula(text: str, dim: int) -> float | Callable[[Array], Floats]:
    """Turn a formula such as `sin(pi*x) * (y > 0.5)` into a function of position.

    A formula is made of numbers, `x`, `y`, `z`, `pi`, `e`, `+ - * / %`, powers (`^` or `**`),
    comparisons (1 if true, else 0), `and`, `or`, `not`, `where(condition, a, b)`, `min`, `max`,
    `abs`, `sign` and the elementary functions.

    Args:
        text: The formula, of at most `MAX_LENGTH` characters.
        dim: The dimension of the domain, which decides whether `z` exists.

    Returns:
        A float if the formula has no variable. Otherwise a callable from points of shape (3, n)
        to values of shape (n,), which are NaN or infinite where the formula is undefined.

    Raises:
        ValueError: If the text is not such a formula, or is a constant that is not finite.
    """
    try:
        program = _translate(_parse(text), dim)
        if any(isinstance(step, str) for step in program):
            return partial(_evaluate, program)
        value = float(_evaluate(program, np.zeros((3, 1)))[0])
        if not np.isfinite(value):
            raise ValueError(f"its value, {value}, is not finite")
        return value
    except ValueError as error:
        shown = text if len(text) <= 60 else text[:57] + "..."
        raise ValueError(f"Cannot use the formula {shown!r}: {error}") from None


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise ValueError(f"it is longer than {MAX_LENGTH} characters")
    # Python's own ^ binds more loosely than +, so it has to go before the text is parsed.
    source = " ".join(text.split()).replace("^", "**").replace("−", "-")
    if not source:
        raise ValueError("it is empty")
    if "#" in source:
        raise ValueError("the character # is not allowed")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except SyntaxError as error:
        raise ValueError(f"{error.msg} (write it like 2*x^2 + sin(pi*y))") from None
    except (RecursionError, MemoryError):
        raise ValueError("it is nested too deeply") from None


def _translate(root: ast.expr, dim: int) -> tuple[_Step, ...]:
    """List the steps of the tree in postfix order, without recursion."""
    steps = []
    pending = [root]
    while pending:
        step, operands = _step(pending.pop(), dim)
        steps.append(step)
        pending.extend(operands)
    return tuple(reversed(steps))


def _step(node: ast.expr, dim: int) -> tuple[_Step, list[ast.expr]]:
    """Give an allowed node's step and operands, and refuse any other node."""
    match node:
        case ast.Constant(value=int() | float() as value):
            if value > float(np.finfo(float).max):
                raise ValueError("a number in it is too large")
            return float(value), []
        case ast.Name(id=name):
            return _variable(name, dim), []
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            return _Apply(_OPERATORS[type(op)], 1), [operand]
        case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
            return _Apply(_OPERATORS[type(op)], 2), [left, right]
        case ast.BoolOp(op=op, values=values):
            return _Apply(partial(_fold, _OPERATORS[type(op)]), len(values)), values
        case ast.Compare(left=left, ops=ops) if all(type(op) in _OPERATORS for op in ops):
            tests = [_OPERATORS[type(op)] for op in ops]
            return _Apply(partial(_chain, tests), len(ops) + 1), [left, *node.comparators]
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            return _call(name, len(arguments)), arguments
        case ast.Subscript():
            raise ValueError("indexing is not allowed; the coordinates are x, y and z")
        case ast.Attribute():
            raise ValueError("dotted names are not allowed; write sin(x), not np.sin(x)")
        case ast.Tuple():
            raise ValueError("a comma only separates arguments; write decimals with a point")
        case ast.IfExp():
            raise ValueError("if and else are not allowed; use where(condition, a, b)")
        case ast.BinOp() | ast.UnaryOp() | ast.Compare():
            raise ValueError("the operators are + - * / % ^ < <= > >= == != and, or, not")
        case ast.Call():
            raise ValueError(
                "only function names can be called, with plain arguments; is a * missing?"
            )
    raise ValueError("only real numbers, variables, operators and function calls are allowed")


def _variable(name: str, dim: int) -> float | str:
    if name in _CONSTANTS:
        return _CONSTANTS[name]
    if name in _AXES[:dim]:
        return name
    if name in _AXES:
        raise ValueError(f"there is no {name} on a {dim}D mesh")
    if name in _FUNCTIONS:
        raise ValueError(f"{name} is a function; write {name}(...)")
    raise ValueError(f"unknown name {name!r}; the names are {', '.join(_AXES[:dim])}, pi and e")


def _call(name: str, count: int) -> _Apply:
    if name in _AXES or name in _CONSTANTS:
        raise ValueError(f"{name} is not a function; write {name}*(...) for a product")
    if name not in _FUNCTIONS:
        known = ", ".join(sorted(_FUNCTIONS))
        raise ValueError(f"unknown function {name!r}; the functions are {known}")
    operation, expected = _FUNCTIONS[name]
    if expected is None and count >= 2:
        return _Apply(partial(_fold, operation), count)
    if count != expected:
        raise ValueError(f"{name} takes {expected or 'two or more'} argument(s), not {count}")
    return _Apply(operation, count)


def _fold(operation: _Operation, *values: Any) -> Any:
    return reduce(operation, values)


def _chain(tests: list[_Operation], *values: Any) -> Any:
    """Evaluate `a < b < c` as `a < b and b < c`."""
    return reduce(np.logical_and, (test(*values[i : i + 2]) for i, test in enumerate(tests)))


def _evaluate(program: tuple[_Step, ...], x: Array) -> Floats:
    stack: list[Any] = []
    # where() evaluates both branches, and the one not taken may be undefined.
    with np.errstate(all="ignore"):
        for step in program:
            if isinstance(step, _Apply):
                value = step.operation(*stack[-step.count :])
                del stack[-step.count :]
            else:
                value = x[_AXES.index(step)] if isinstance(step, str) else step
            stack.append(np.asarray(value, dtype=np.float64))
    return np.broadcast_to(stack[0], x.shape[1:]).copy()
