"""The leaves of a UFL expression, copied to all ranks as polynomials on the coarse simplices.

On an affine cell, each component of a function, of its derivatives and of a cell quantity is one.
On a bent cell, a derivative or a mapped vector is one only after it is multiplied by a power of the
Jacobian's determinant, so it is copied as that quotient. Nothing is interpolated.
"""

from math import ceil, prod
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from ufl import classes

from dolfinx_multimesh.adaptive.data.compiler import Compiler
from dolfinx_multimesh.adaptive.forest.polynomials import Polynomials
from dolfinx_multimesh.adaptive.geometry.coarse import CoarseMesh
from dolfinx_multimesh.adaptive.geometry.simplices import Simplices
from dolfinx_multimesh.common.arrays import Floats, Ints

# On a simplex, by dimension. A higher degree would have over 450 coefficients, and lose digits.
_HIGHEST = {2: 24, 3: 12}
# A point in every reference cell, and no node of any degree.
_ANYWHERE = np.array([[0.1234, 0.2718, 0.3142]])


class Copy:
    """A scalar on each coarse simplex: a polynomial, or one over a `power` of the `divisor`.

    Attributes:
        degree: The polynomial's degree.
        nodal: Its (cells, n) values at the Lagrange nodes.
    """

    divisor: "Copy | None" = None
    power = 0.0

    def __init__(self, values: Floats, split: Simplices, degree: int) -> None:
        """Take the values of a degree at the `nodes` of the user's cells."""
        values = np.asarray(values, float)
        self.degree, self.nodal = split.restrict(values, degree)
        # The first value is kept apart, so that a constant keeps all its digits.
        self._rest = Polynomials.through(split.dim, self.degree, self.nodal - self.nodal[:, :1])
        # Round-off must not take `sqrt(1 - phase)` out of its domain.
        self._range = np.array([values.min(axis=1), values.max(axis=1)]) if degree == 1 else None

    def __call__(self, roots: Ints, local: Floats) -> Floats:
        """Return the (cells, m) values at (cells, m, dim) reference points of the cells `roots`."""
        values = np.broadcast_to(self.nodal[roots, :1], local.shape[:2])
        if self.degree > 0:
            values = values + self._rest(roots, local)
        if self._range is not None:
            values = values.clip(*self._range[:, roots, None])
        return values / self.divisor(roots, local) ** self.power if self.divisor else values


def copy_leaf(
    name: str, leaf: Any, used: list[int], coarse: CoarseMesh, compiler: Compiler
) -> list[Copy]:
    """Return the entries of a leaf that have these flat indices. Collective."""
    split = coarse.simplices
    if isinstance(leaf, dolfinx.fem.Constant):
        numbers = np.array(leaf.value, float).ravel()[used]
        return [Copy(np.broadcast_to(n, (len(coarse.cells), 1)), split, 0) for n in numbers]
    bent, order = (
        coarse.forest.bent(coarse.forest.roots).any(),
        coarse.mesh.geometry.cmaps[0].degree,
    )
    degrees = _degrees(leaf, lowered=split.are_cells, order=order if bent else 0)
    inverses = _inverses(leaf)
    power = 0.5 if isinstance(leaf, classes.CellNormal) else max(2 * inverses - 1, 0)
    if not (bent and power):
        return _evaluated(name, leaf, {k: degrees[k] for k in used}, coarse, compiler)
    # On a surface, only the square of the determinant is a polynomial.
    determinant: Any = ufl.JacobianDeterminant(coarse.mesh)
    times = 1 + coarse.is_surface
    degree = times * (split.dim * (order - 1) if split.are_cells else split.dim * order - 1)
    (divisor,) = _evaluated(name, determinant**times, {0: degree}, coarse, compiler)
    weight = abs(determinant) if power < 1 else determinant ** int(times * power)
    wanted = {k: degrees[k] + ceil(power * degree) for k in used}
    copies = _evaluated(name, leaf * weight, wanted, coarse, compiler)
    for copy in copies:
        copy.divisor, copy.power = divisor, power
    return copies


def parts(element: Any) -> list[Any]:
    """Return the elements that a mixed element is made of, in the order of its components."""
    if element.is_mixed:
        return [part for inner in element.sub_elements for part in parts(inner)]
    return [element]


def _degrees(leaf: Any, *, lowered: bool, order: int) -> list[int]:
    """Return each entry's degree, less the determinants. On a simplex, gradients are `lowered`."""
    if isinstance(leaf, classes.Grad):
        inner = _degrees(leaf.ufl_operands[0], lowered=lowered, order=order)
        return [max(degree - lowered, 0) for degree in inner for _ in range(leaf.ufl_shape[-1])]
    if not isinstance(leaf, classes.Coefficient):
        dim = leaf.ufl_domains()[0].topological_dimension
        factors = {classes.Jacobian: 1, classes.JacobianDeterminant: dim}.get(type(leaf), 0)
        return [factors * max(order - lowered, 0)] * prod(leaf.ufl_shape)
    mesh = leaf.ufl_function_space().ufl_domain()
    return [
        part.embedded_superdegree
        for part in parts(leaf.ufl_element())
        for _ in range(ufl.FunctionSpace(mesh, part).value_size)
    ]


def _inverses(leaf: Any) -> int:
    """Return how many times a leaf divides by the Jacobian."""
    if isinstance(leaf, classes.Grad):
        return 1 + _inverses(leaf.ufl_operands[0])
    if isinstance(leaf, classes.Coefficient):
        mapped = [p for p in parts(leaf.ufl_element()) if p.map_type != basix.MapType.identity]
        return max((max(len(part.reference_value_shape), 1) for part in mapped), default=0)
    return int(isinstance(leaf, classes.JacobianInverse))


def _evaluated(
    name: str, value: Any, degrees: dict[int, int], coarse: CoarseMesh, compiler: Compiler
) -> list[Copy]:
    """Return entries of a polynomial, each from DOLFINx's values at the nodes of its degree."""
    split, dtype = coarse.simplices, coarse.mesh.geometry.x.dtype
    refusal = ValueError(
        f"{name} holds a derivative, a mapped vector or a geometric quantity that cannot be copied "
        "exactly on these cells, which are not affine. Interpolate it into a DG space."
    )
    if not split.are_cells and max(degrees.values()) * split.dim > _HIGHEST[split.dim]:
        if not isinstance(value, classes.Coefficient):
            raise refusal
    nodes = {degree: split.nodes(degree) for degree in sorted(set(degrees.values()))}
    functions = {f: _with_fresh_ghosts(f) for f in ufl.algorithms.extract_coefficients(value)}
    points = np.vstack([*nodes.values(), check := _ANYWHERE[:, : split.dim]])
    expression = compiler.expression(ufl.replace(value, functions), points, dtype)
    values = coarse.gather(expression.eval(coarse.mesh, coarse.owned))
    values = values.reshape(*values.shape[:2], -1)
    ends = np.cumsum([len(of_degree) for of_degree in nodes.values()])
    at = dict(zip(nodes, np.split(values, ends, axis=1), strict=False))
    for k, degree in degrees.items():
        misfit = np.abs(at[degree][:, :, k] @ split.basis(degree, check)[0] - values[:, -1, k])
        if coarse.forest.chart and misfit.max() > np.finfo(dtype).eps ** 0.5 * np.abs(values).max():
            raise refusal
    return [Copy(at[degree][:, :, k], split, degree) for k, degree in degrees.items()]


def _with_fresh_ghosts(function: dolfinx.fem.Function) -> dolfinx.fem.Function:
    """Return a copy whose ghosts have their owners' values, which PETSc alone does not see to."""
    copy = function.copy()
    copy.x.scatter_forward()
    return copy
