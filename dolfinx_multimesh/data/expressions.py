"""UFL expressions on the user's mesh, evaluated at any point of any coarse cell.

Each function, derivative of a function and cell quantity in an expression is a polynomial on each
coarse cell, and is copied to all ranks as such. The rest is compiled with those and the position as
constants. Nothing is interpolated.
"""

from math import prod
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from dolfinx_multimesh.common.arrays import Floats, Ints, digest
from dolfinx_multimesh.data.compiler import Compiler, tabulate
from dolfinx_multimesh.forest import points, reference
from dolfinx_multimesh.forest.coarse import CoarseMesh
from dolfinx_multimesh.forest.export import domain


class Expression:
    """A snapshot of a `Function`, a `Constant` or a UFL expression. Creation is collective.

    Attributes:
        shape: The shape of a value.
        degree: The polynomial degree on a coarse cell if it is known, or else None.
        digest: A hash of the values that were copied.
    """

    def __init__(self, name: str, value: Any, coarse: CoarseMesh, compiler: Compiler) -> None:
        _check(name, value, coarse.mesh)
        self.shape: tuple[int, ...] = value.ufl_shape
        self._dim, self._vertices = coarse.dim, coarse.points[coarse.cells]
        value = expand_derivatives(value)
        leaves = _leaves(value)
        self._leaves = [_copy(leaf, coarse, compiler) for leaf in leaves]
        self.digest = digest(*(values for _, values in self._leaves))
        degrees = [degree for degree, _ in self._leaves]
        bare = len(leaves) == 1 and leaves[0] is value
        self.degree = degrees[0] if bare else 0 if all(d == 0 for d in degrees) else None
        self._kernel = None if bare else self._compile(value, leaves, compiler)

    def __call__(self, x: Floats, roots: Ints) -> Floats:
        """Return the (cells, m, *shape) values at (3, cells, m) points in the cells `roots`."""
        where = np.moveaxis(x[: self._dim], 0, -1)
        if any(degree for degree, _ in self._leaves):
            local = points.pull_back(self._vertices[roots], where)
        columns: list[Floats] = []
        for degree, components in self._leaves:
            if degree is None:
                columns += list(x[: self._dim])
            elif degree == 0:
                columns += [np.broadcast_to(c[roots], x.shape[1:]) for c in components]
            else:
                columns += [points.evaluate(c, degree, roots, local) for c in components]
        values = np.stack(columns or [x[0]], axis=-1).reshape(x[0].size, -1)
        if self._kernel is not None:
            values = tabulate(self._kernel, self._dim, values[:, :0], values, prod(self.shape))
        return values.reshape(*x.shape[1:], *self.shape)

    def _compile(self, value: Any, leaves: list[Any], compiler: Compiler) -> Any:
        sizes = [prod(leaf.ufl_shape) for leaf in leaves]
        inputs = ufl.Constant(domain(self._dim), shape=(max(sum(sizes), 1),))
        entries = iter(inputs)
        stand_ins = {}
        for leaf, size in zip(leaves, sizes, strict=True):
            stand_in = [next(entries) for _ in range(size)]
            for length in reversed(leaf.ufl_shape):
                rows = range(0, len(stand_in), length)
                stand_in = [ufl.as_tensor(stand_in[k : k + length]) for k in rows]
            stand_ins[leaf] = stand_in[0]
        return compiler.compile((ufl.replace(value, stand_ins), np.zeros((1, self._dim))))


def _check(name: str, value: Any, mesh: dolfinx.mesh.Mesh) -> None:
    if value.ufl_free_indices:
        raise ValueError(f"{name} has free indices, so its shape is not defined")
    for node in unique_pre_traversal(value):
        if isinstance(node, classes.Argument | classes.Restricted | classes.GeometricFacetQuantity):
            raise ValueError(f"{name} must have a value at each point, but holds {node}")
        if (
            isinstance(node, classes.ComplexValue)
            or np.dtype(getattr(node, "dtype", "f")).kind == "c"
        ):
            raise TypeError(f"{name} is complex; only real scalars are supported")
        if isinstance(node, classes.Coefficient | classes.Constant):
            if not isinstance(node, dolfinx.fem.Function | dolfinx.fem.Constant):
                raise TypeError(f"{name} holds a UFL symbol without values: {node}")
        elif not isinstance(node, classes.GeometricQuantity):
            continue
        if ufl.domain.extract_unique_domain(node) != mesh.ufl_domain():
            raise ValueError(f"{name} lives on another mesh than the problem's")
        if isinstance(node, classes.Coefficient):
            element = node.ufl_element()
            if element.is_quadrature or element.polyset_type != basix.PolysetType.standard:
                raise ValueError(f"{name} holds a Function that is not a polynomial on each cell")


def _leaves(value: Any) -> list[Any]:
    """Return the distinct sub-expressions that take their values from the mesh or its data."""
    kinds = classes.Grad, classes.Coefficient, classes.Constant, classes.GeometricQuantity
    found, seen, stack = [], set(), [value]
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            if isinstance(node, kinds):
                found.append(node)
            else:
                stack += node.ufl_operands
    return found


def _copy(leaf: Any, coarse: CoarseMesh, compiler: Compiler) -> tuple[int | None, Floats]:
    """Return a leaf's degree (None for x) and its (components, coarse cells, n) coefficients."""
    if isinstance(leaf, classes.SpatialCoordinate):
        return None, np.empty(0)
    if isinstance(leaf, dolfinx.fem.Constant):
        values = np.array(leaf.value, float).reshape(-1, 1, 1)
        return 0, np.broadcast_to(values, (len(values), len(coarse.cells), 1))
    functions = ufl.algorithms.extract_coefficients(leaf)
    degree = max((f.ufl_element().embedded_superdegree for f in functions), default=0)
    nodes, weights = reference.quadrature(coarse.dim, 2 * degree)
    expression = dolfinx.fem.Expression(
        leaf,
        nodes,
        comm=coarse.comm,
        dtype=coarse.mesh.geometry.x.dtype,
        jit_options=compiler.usable_jit_options(),
    )
    values = coarse.gather(expression.eval(coarse.mesh, coarse.owned))
    values = np.moveaxis(values.reshape(len(values), len(nodes), -1), 2, 0)
    return degree, values @ (weights[:, None] * reference.orthonormal(degree, nodes))
