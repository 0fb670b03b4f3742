"""UFL expressions on the user's mesh, evaluated at any point of any coarse cell.

Each component of a function, of its derivatives and of a cell quantity is a polynomial on each
coarse cell, and is copied to all ranks as such. The rest is compiled with those and the position as
constants. Nothing is interpolated.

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
from dolfinx_multimesh.adaptive.forest import points, reference
from dolfinx_multimesh.adaptive.forest.export import domain
from dolfinx_multimesh.adaptive.forest.polynomials import Polynomials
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


class _Polynomial:
    """A scalar of one `degree` on each coarse cell, with (cells, n) `nodal` values."""

    def __init__(self, values: Floats, dim: int, degree: int) -> None:
        self.degree, self.nodal = degree, np.asarray(values, float)
        # The first value is kept apart, so that a constant keeps all its digits.
        self._rest = Polynomials.through(dim, degree, self.nodal - self.nodal[:, :1])

    def __call__(self, roots: Ints, local: Floats) -> Floats:
        """Return the (cells, m) values at (cells, m, dim) reference points of the cells `roots`."""
        first = self.nodal[roots, :1]
        if self.degree == 0:
            return np.broadcast_to(first, local.shape[:2])
        values = first + self._rest(roots, local)
        if self.degree == 1:
            # Round-off must not take `sqrt(1 - phase)` out of its domain.
            corners = self.nodal[roots].T[:, :, None]
            values.clip(corners.min(axis=0), corners.max(axis=0), out=values)
        return values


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
        # The kernel's inputs: each a polynomial, or the axis of a coordinate.
        self._inputs: list[_Polynomial | int] = []
        for leaf, used in leaves.items():
            position = isinstance(leaf, classes.SpatialCoordinate)
            self._inputs += used if position else _copy(leaf, used, coarse, compiler)
        copies = [part for part in self._inputs if isinstance(part, _Polynomial)]
        self.digest = digest(*(copy.nodal for copy in copies))
        self._highest = max((copy.degree for copy in copies), default=0)
        bare = _as_leaf(value) is not None
        known = len(copies) == len(self._inputs) and (bare or self._highest == 0)
        self.degree = self._highest if known else None
        self._kernel = None if bare else self._compile(value, leaves, compiler)

    def __call__(self, x: Floats, roots: Ints) -> Floats:
        """Return the (cells, m, *shape) values at (3, cells, m) points in the cells `roots`."""
        local = np.moveaxis(x[: self._dim], 0, -1)
        if self._highest > 0:
            local = points.pull_back(self._vertices[roots], local)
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
            for element in _parts(node.ufl_element()):
                if element.is_quadrature or element.polyset_type != basix.PolysetType.standard:
                    raise ValueError(
                        f"{name} holds a Function that is not a polynomial on each cell, such as "
                        "one with a quadrature or a macro element. Project it into a DG space."
                    )


def _parts(element: Any) -> list[Any]:
    """Return the elements that a mixed element is made of, in the order of its components."""
    if element.is_mixed:
        return [part for inner in element.sub_elements for part in _parts(inner)]
    return [element]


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


def _degrees(leaf: Any) -> list[int]:
    """Return the polynomial degree of each entry of a leaf, on a straight cell."""
    if isinstance(leaf, classes.Grad):
        inner = _degrees(leaf.ufl_operands[0])
        return [max(degree - 1, 0) for degree in inner for _ in range(leaf.ufl_shape[-1])]
    if not isinstance(leaf, classes.Coefficient):
        return [0] * prod(leaf.ufl_shape)
    mesh = leaf.ufl_function_space().ufl_domain()
    return [
        part.embedded_superdegree
        for part in _parts(leaf.ufl_element())
        for _ in range(ufl.FunctionSpace(mesh, part).value_size)
    ]


def _copy(leaf: Any, used: list[int], coarse: CoarseMesh, compiler: Compiler) -> list[_Polynomial]:
    """Return some entries of a leaf, each from DOLFINx's values at the nodes of its own degree."""
    if isinstance(leaf, dolfinx.fem.Constant):
        numbers = np.array(leaf.value, float).ravel()[used]
        shape = len(coarse.cells), 1
        return [_Polynomial(np.broadcast_to(n, shape), coarse.dim, 0) for n in numbers]
    degrees = _degrees(leaf)
    nodes = {d: reference.nodes(coarse.dim, d) for d in sorted({degrees[k] for k in used})}
    functions = {f: _with_fresh_ghosts(f) for f in ufl.algorithms.extract_coefficients(leaf)}
    expression = compiler.expression(
        ufl.replace(leaf, functions), np.vstack(list(nodes.values())), coarse.mesh.geometry.x.dtype
    )
    values = coarse.gather(expression.eval(coarse.mesh, coarse.owned))
    values = values.reshape(*values.shape[:2], -1)
    ends = np.cumsum([len(of_degree) for of_degree in nodes.values()])
    at = dict(zip(nodes, np.split(values, ends[:-1], axis=1), strict=True))
    return [_Polynomial(at[degrees[k]][:, :, k], coarse.dim, degrees[k]) for k in used]


def _with_fresh_ghosts(function: dolfinx.fem.Function) -> dolfinx.fem.Function:
    """Return a copy whose ghosts have their owners' values, which PETSc alone does not see to."""
    copy = function.copy()
    copy.x.scatter_forward()
    return copy
