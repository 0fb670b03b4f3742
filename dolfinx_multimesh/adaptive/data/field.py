"""One interface to data, whichever form the user gave it in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from dolfinx_multimesh.adaptive.data.compiler import Compiler
from dolfinx_multimesh.adaptive.data.expressions import Expression
from dolfinx_multimesh.adaptive.forest import points, reference
from dolfinx_multimesh.adaptive.forest.forest import Forest, heights
from dolfinx_multimesh.adaptive.geometry.coarse import CoarseMesh
from dolfinx_multimesh.adaptive.geometry.evaluator import Centres, Evaluator
from dolfinx_multimesh.common.arrays import Floats, Ints, digest
from dolfinx_multimesh.common.checks import real_array
from dolfinx_multimesh.common.mpi import shared_errors

_ROUND_OFF = 32 * np.finfo(float).eps


@dataclass(frozen=True)
class Field:
    """A scalar or matrix at each point of the domain.

    Attributes:
        name: The argument that it came from.
        evaluate: Maps (3, cells, m) straight points and their origins to (cells, m, ...) values.
        degree: The polynomial degree on a coarse cell if it is known, or else None.
        given: The user's object.
        digest: A hash of all its values, or None for a callable, which can change unseen.
        landmarks: If it is known where it has detail, points that leave none of it out.
        uniform: Its one value, if it is a plain and finite number or matrix.
    """

    name: str
    evaluate: Callable[[Floats, Ints], Floats]
    degree: int | None
    given: Any = None
    digest: bytes | None = None
    landmarks: Centres | None = None
    uniform: Floats | None = None

    @property
    def is_solution(self) -> bool:
        """Whether it is an earlier result: continuous, but with a root's rise from the wall."""
        return self.landmarks is not None

    def sample(self, forest: Forest, cells: Ints, local: Floats) -> Floats:
        """Return the values at reference points, (m, dim) or (cells, m, dim), of `cells`."""
        if self.uniform is not None:
            shape = len(cells), local.shape[-2], *self.uniform.shape
            return np.broadcast_to(self.uniform, shape)
        x = points.straight(forest, cells, local)
        values = self.evaluate(x, forest.origins(cells))
        if not np.isfinite(values).all() and forest.layers is not None:
            # In the thinnest layers, round-off puts points on the wall, where f may be infinite.
            thinness = _ROUND_OFF * forest.reach / heights(forest.coordinates(cells)).min(axis=1)
            pull = np.where(thinness > 1e-8, np.minimum(thinness, 1), 0)[:, None, None]
            x = points.straight(forest, cells, local + pull * (1 / (forest.dim + 1) - local))
            values = np.where(np.isfinite(values), values, self.evaluate(x, forest.origins(cells)))
        if not np.isfinite(values).all():
            cell, point = np.argwhere(~np.isfinite(values))[0, :2]
            raise ValueError(
                f"{self.name} is not finite at {where(forest, cells, local)[cell, point]}"
            )
        return values

    def on_roots(self, forest: Forest) -> Floats:
        """Return the value at the centre of each coarse cell."""
        return self.sample(forest, forest.roots, reference.quadrature(forest.dim, 0)[0])[:, 0]


def where(forest: Forest, cells: Ints, local: Floats) -> Floats:
    """Return the (cells, m, coordinates) true positions of reference points, for a message."""
    x = points.physical(forest, cells, local)
    return np.moveaxis(x[: forest.tables.vertex_point.shape[1]], 0, -1)


def as_field(
    name: str, value: Any, coarse: CoarseMesh, compiler: Compiler, *, matrix: bool = False
) -> Field:
    """Wrap a number, an array, a NumPy callable, a UFL expression or a solution. Collective.

    On a plane mesh with three coordinates, a `matrix` may have three rows. Gradients lie in the
    plane, so only its part in the plane acts. On a surface it must have three.
    """
    dim = coarse.points.shape[1]
    shapes = [(), *((n, n) for n in sorted({dim, coarse.mesh.geometry.dim}) if matrix)]

    def in_plane(values: Floats, shape: tuple[int, ...]) -> Floats:
        return values[..., :dim, :dim] if shape else values

    def check_shape(shape: tuple[int, ...]) -> None:
        if shape not in shapes:
            wanted = f"a scalar or a matrix of shape {shapes[1]}" if matrix else "a scalar"
            raise ValueError(f"{name} must be {wanted}, but has shape {shape}")

    if isinstance(value, ufl.core.expr.Expr):
        check_shape(value.ufl_shape)
        expression = Expression(name, value, coarse, compiler)

        def compiled(x: Floats, roots: Ints) -> Floats:
            return in_plane(expression(x, roots), expression.shape)

        return Field(name, compiled, expression.degree, value, expression.digest)

    if isinstance(value, Evaluator):
        with shared_errors(coarse.comm):
            return _earlier_solution(name, value, coarse)

    if callable(value):

        def call(x: Floats, roots: Ints) -> Floats:
            x, size = points.place(coarse.forest, x, roots), x[0].size
            # A copy, since callables that shift x in place are common.
            given = value(x.reshape(3, -1).copy())
            values = real_array(f"the values of {name}", given, data=True)
            for shape in shapes:
                if values.shape in ((*shape, size), (np.prod(shape, dtype=int), size), shape):
                    flat = values.reshape(np.prod(shape, dtype=int), -1).T
                    flat = np.broadcast_to(flat, (size, flat.shape[1]))
                    return in_plane(flat.reshape(x.shape[1:] + shape), shape)
            wanted = f"(n,) or ({dim**2}, n)" if matrix else "(n,)"
            raise ValueError(
                f"{name} must return an array of shape {wanted} for n points, but returned "
                f"shape {values.shape} for {size}"
            )

        return Field(name, call, None, value)

    with shared_errors(coarse.comm):
        if isinstance(value, bool):
            raise TypeError(f"{name} must be a number, not a bool")
        constant = real_array(name, value, data=True).copy()
        check_shape(constant.shape)
        constant = in_plane(constant, constant.shape)

    def spread(x: Floats, _: Ints) -> Floats:
        return np.broadcast_to(constant, x.shape[1:] + constant.shape)

    uniform = constant if np.isfinite(constant).all() else None
    return Field(name, spread, 0, value, digest(constant), uniform=uniform)


def _earlier_solution(name: str, solution: Evaluator, coarse: CoarseMesh) -> Field:
    forest, dim = coarse.forest, coarse.points.shape[1]
    if (solution.dim, solution.coordinates) != (coarse.dim, dim):
        kinds = {(2, 2): "in 2D", (3, 3): "in 3D", (2, 3): "on a surface"}
        its, ours = kinds[solution.dim, solution.coordinates], kinds[coarse.dim, dim]
        raise ValueError(f"{name} is a result {its}, but the mesh is {ours}")

    def call(x: Floats, roots: Ints) -> Floats:
        rows = points.place(forest, x, roots)[:dim].reshape(dim, -1).T
        values = solution(rows, lenient=True)
        if (outside := np.isnan(values)).any():
            raise ValueError(
                f"{name} is a result on another domain: it has no value at {rows[outside][0]}. To "
                f"extend it by zero, give {name}=lambda x: np.nan_to_num(result.evaluate(x.T))"
            )
        return values.reshape(x.shape[1:])

    return Field(name, call, None, solution, landmarks=solution.centres())
