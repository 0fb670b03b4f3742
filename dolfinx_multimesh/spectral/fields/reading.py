"""One parameter of a field, as the user gives it: its values, and their checks."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.cells import place
from dolfinx_multimesh.common.mpi import require_same, shared_errors
from dolfinx_multimesh.spectral.fields import formulas
from dolfinx_multimesh.spectral.fields.cells import Cells
from dolfinx_multimesh.spectral.forms import check_terminals
from dolfinx_multimesh.spectral.ghosts import fresh_ghosts
from dolfinx_multimesh.spectral.loads import interpolate

# A cell's nodes are moved this share of the way to its centre, so that round-off does not decide
# on which side of a jump they lie. FFCx must not round that away.
_INWARDS = 1e-10
_EXACT_TABLES = {"table_rtol": 1e-14, "table_atol": 1e-14}


@dataclass(frozen=True)
class Parameter:
    """One parameter.

    Attributes:
        symbol: It in UFL if it varies, and else None.
        values: Its one value, or those at the nodes of the owned cells, as (cells, nodes, *shape).
    """

    symbol: Any
    values: Any


class Reader:
    """It evaluates parameters on the owned cells of a space. Every method is collective."""

    def __init__(self, V: fem.FunctionSpace, cells: Cells, jit_options: Mapping[str, Any]) -> None:
        self._space, self._cells, self._jit_options = V, cells, jit_options

    def read(self, name: str, given: Any, shape: tuple[int, ...]) -> Parameter:
        """Check a positive number, or for a shape a positive definite matrix, in any form."""
        V, mesh = self._space, self._space.mesh
        with shared_errors(mesh.comm):
            given, kind = _checked(name, given, shape, V)
        require_same(mesh.comm, "the field's parameters", kind)
        if isinstance(given, float | np.ndarray):
            return Parameter(None, given)
        if not isinstance(given, ufl.core.expr.Expr):
            blocked = shape and basix.ufl.blocked_element(V.ufl_element(), shape)
            space = fem.functionspace(mesh, blocked) if blocked else V
            call, given = given, fem.Function(space, dtype=np.float64)
            given.x.array[:] = interpolate(space, name, call)
        # The form sees the values between the nodes too.
        nodes = np.asarray(V.element.interpolation_points)
        inner = basix.make_quadrature(mesh.basix_cell(), 2 * V.ufl_element().embedded_subdegree)[0]
        values = self.evaluated(given, points := np.vstack([nodes, inner]))
        with shared_errors(mesh.comm), np.errstate(all="ignore"):
            if (bad := ~_admissible(values, shape)).any():
                cell, point = np.argwhere(bad)[0]
                x = self._cells.mapped(np.array([cell]), points[[point]])[0, 0]
                x[np.abs(x) < _INWARDS * np.ptp(self._cells.x)] = 0
                rule = "symmetric positive definite" if shape else "positive"
                hint = ". An interpolant overshoots at a jump: give one as UFL or on a DG space"
                raise ValueError(
                    f"{name} must be finite and {rule}, but at {place(x)} it is "
                    f"{values[cell, point].round(8).tolist()}{hint if point >= len(nodes) else ''}"
                )
        return Parameter(given, values[:, : len(nodes)])

    def evaluated(self, symbol: Any, points: Floats) -> Floats:
        """Return UFL at reference points of the owned cells, as (cells, points, *shape)."""
        mesh, options = self._space.mesh, (dict(_EXACT_TABLES), dict(self._jit_options))
        centre = np.mean(np.asarray(basix.geometry(mesh.basix_cell())), axis=0)
        inside = points + _INWARDS * (centre - points)
        compiled: Any = fem.Expression(symbol, inside, mesh.comm, *options, dtype=np.float64)
        with fresh_ghosts(f.x for f in ufl.algorithms.extract_coefficients(symbol)):
            return compiled.eval(mesh, np.arange(len(self._cells.nodes), dtype=np.int32))


def _checked(name: str, given: Any, shape: tuple[int, ...], V: fem.FunctionSpace) -> Any:
    """Return a checked constant, or UFL or a callable, and what all ranks must agree on."""
    symbolic = isinstance(given, ufl.core.expr.Expr)
    if symbolic:
        if given.ufl_shape != shape:
            raise ValueError(f"{name} must have the shape {shape}, not {given.ufl_shape}")
        if given.ufl_free_indices or ufl.algorithms.extract_arguments(given):
            raise ValueError(f"{name} must have a value at each point")
    if isinstance(given, fem.Constant):
        given = given.value[()]
    elif symbolic and not ufl.domain.extract_domains(given):
        given = np.reshape([given((), component=index) for index in np.ndindex(shape)], shape)[()]
    if not callable(given):
        value = _checked_anisotropy(given, shape) if shape else checks.positive(name, given)
        return value, np.asarray(value).tolist()
    if not V.element.interpolation_ident:
        raise ValueError(
            f"{name} may vary only if V's unknowns are values at points, as Lagrange's are"
        )
    if not symbolic:
        return given, "callable"
    if set(ufl.domain.extract_domains(given)) != {V.mesh.ufl_domain()}:
        raise ValueError(f"{name} lives on another mesh than V")
    check_terminals(name, form := ufl.inner(given, given) * ufl.dx(V.mesh), V.mesh)
    if any(f.ufl_element().is_quadrature for f in form.coefficients()):
        raise ValueError(f"{name} needs values at the nodes, which a quadrature space has not")
    return given, form.signature()


def _checked_anisotropy(anisotropy: Any, shape: tuple[int, ...]) -> Floats:
    if not np.isfinite(A := checks.real_array("anisotropy", anisotropy)).all():
        raise ValueError("anisotropy must be finite")
    if A.shape != shape:
        raise ValueError(f"anisotropy must be a matrix of shape {shape}, not {A.shape}")
    if np.abs(A - A.T).max() > 1e-12 * np.abs(A).max():
        raise ValueError("anisotropy must be symmetric")
    A = (A + A.T) / 2
    values = np.linalg.eigvalsh(A)
    if values[0] <= 1e-15 * values[-1]:
        raise ValueError(f"anisotropy must be positive definite, but has the eigenvalues {values}")
    return A


def _admissible(values: Floats, shape: tuple[int, ...]) -> Any:
    """Tell which values are finite and positive, or symmetric positive definite."""
    if not shape:
        # A zero at a node is seen from just inside the cell.
        least = 100 * _INWARDS * np.abs(np.nan_to_num(values, posinf=0)).mean(axis=1, keepdims=True)
        return (values > least) & (values < np.inf)
    size = sum(values[..., k, k] for k in range(shape[0]))
    good = np.isfinite(size)
    for pivot in formulas.eliminated(values, np.zeros(shape[0]))[0]:
        good &= pivot > 1e-15 * np.abs(size)
    for i, j in zip(*np.triu_indices(shape[0], 1), strict=True):
        good &= np.abs(values[..., i, j] - values[..., j, i]) <= 1e-12 * size
    return good
