"""UFL expressions on the user's mesh, evaluated at any point of any coarse cell.

Its leaves are copied to all ranks (`copies`). The rest is compiled with those and the position as
constants.

A comparison turns round-off into an error of size one. So a component that is constant on a cell
has there the very number that DOLFINx holds, and equal components stay equal in any space.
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

from dolfinx_multimesh.adaptive.data.compiler import Compiler, tabulate
from dolfinx_multimesh.adaptive.data.copies import Copy, copy_leaf, parts
from dolfinx_multimesh.adaptive.forest import points
from dolfinx_multimesh.adaptive.forest.export import domain
from dolfinx_multimesh.adaptive.geometry.coarse import CoarseMesh
from dolfinx_multimesh.common.arrays import Floats, Ints, digest

# What takes its values from the mesh or its data. Once derivatives are expanded, a gradient holds
# only another of these.
_LEAVES = classes.Grad, classes.Coefficient, classes.Constant, classes.GeometricQuantity
_NOT_POINTWISE = (
    classes.Argument,
    classes.Restricted,
    classes.GeometricFacetQuantity,
    classes.QuadratureWeight,
    classes.CellCoordinate,
    classes.CellAvg,
    classes.FacetAvg,
    classes.ReferenceValue,
    classes.ReferenceGrad,
    classes.BaseFormOperator,
)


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
        self._dim, self._forest = coarse.dim, coarse.forest
        value = expand_derivatives(value)
        leaves = _leaves(value)
        # The kernel's inputs: each a copy, or the axis of a coordinate.
        self._inputs: list[Copy | int] = []
        for leaf, used in leaves.items():
            position = isinstance(leaf, classes.SpatialCoordinate)
            self._inputs += used if position else copy_leaf(name, leaf, used, coarse, compiler)
        copies = [part for part in self._inputs if isinstance(part, Copy)]
        self.digest = digest(*(copy.nodal for copy in copies))
        self._highest = max((copy.degree + bool(copy.divisor) for copy in copies), default=0)
        bare = _as_leaf(value) is not None
        known = sum(copy.divisor is None for copy in copies) == len(self._inputs) and (
            bare or self._highest == 0
        )
        self.degree = self._highest if known else None
        self._kernel = None if bare else self._compile(value, leaves, compiler)

    def __call__(self, x: Floats, roots: Ints) -> Floats:
        """Return the (cells, m, *shape) values at (3, cells, m) straight points in `roots`."""
        local = np.moveaxis(x[: self._dim], 0, -1)
        if self._highest > 0:
            local = points.in_origins(self._forest, x, roots)
        if any(isinstance(part, int) for part in self._inputs):
            x = points.place(self._forest, x, roots)
        columns = [x[p] if isinstance(p, int) else p(roots, local) for p in self._inputs] or [x[0]]
        values = np.stack(columns, axis=-1).reshape(x[0].size, len(columns))
        if self._kernel is not None:
            values = tabulate(self._kernel, self._dim, values[:, :0], values, prod(self.shape))
        return values.reshape(*x.shape[1:], *self.shape)

    def _compile(self, value: Any, leaves: dict[Any, list[int]], compiler: Compiler) -> Any:
        entries = iter(ufl.Constant(domain(self._dim), shape=(max(len(self._inputs), 1),)))
        stand_ins = {}
        for leaf, used in leaves.items():
            stand_in = [next(entries) if k in used else 0 for k in range(prod(leaf.ufl_shape))]
            for length in reversed(leaf.ufl_shape):
                rows = range(0, len(stand_in), length)
                stand_in = [ufl.as_tensor(stand_in[k : k + length]) for k in rows]
            stand_ins[leaf] = stand_in[0]
        return compiler.compile((ufl.replace(value, stand_ins), np.zeros((1, self._dim))))


def _check(name: str, value: Any, mesh: dolfinx.mesh.Mesh) -> None:
    if value.ufl_free_indices:
        raise ValueError(f"{name} has free indices, so its shape is not defined")
    for node in unique_pre_traversal(value):
        if isinstance(node, _NOT_POINTWISE):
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
            raise ValueError(
                f"{name} lives on another mesh than the problem's. If it is an earlier result.u, "
                f"give the result itself: {name}=result. Or pose the problem on its mesh"
            )
        if isinstance(node, classes.Coefficient):
            for element in parts(node.ufl_element()):
                if element.is_quadrature or element.polyset_type != basix.PolysetType.standard:
                    raise ValueError(
                        f"{name} holds a Function that is not a polynomial on each cell, such as "
                        "one with a quadrature or a macro element. Project it into a DG space."
                    )


def _as_leaf(node: Any) -> tuple[Any, list[int]] | None:
    """Return the leaf that `node` is, or is one entry of, with the flat indices of the entries."""
    if isinstance(node, _LEAVES):
        return node, list(range(prod(node.ufl_shape)))
    if isinstance(node, classes.Indexed) and isinstance(node.ufl_operands[0], _LEAVES):
        leaf, index = node.ufl_operands
        if all(isinstance(i, classes.FixedIndex) for i in index):
            return leaf, [int(np.ravel_multi_index(tuple(map(int, index)), leaf.ufl_shape))]
    return None


def _leaves(value: Any) -> dict[Any, list[int]]:
    """Return the leaves of an expression, with the flat indices of the entries that it uses."""
    found: dict[Any, list[int]] = {}
    seen, stack = set(), [value]
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            if match := _as_leaf(node):
                leaf, used = match
                found[leaf] = sorted({*found.get(leaf, ()), *used})
            else:
                stack += node.ufl_operands
    return found
