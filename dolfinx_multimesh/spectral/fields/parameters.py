"""The length, sigma and anisotropy, constant or varying: their checks, and what follows."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.cells import place
from dolfinx_multimesh.common.mpi import require_same, shared_errors
from dolfinx_multimesh.spectral.fields import formulas
from dolfinx_multimesh.spectral.fields.cells import Cells
from dolfinx_multimesh.spectral.forms import check_terminals
from dolfinx_multimesh.spectral.ghosts import fresh_ghosts, summed
from dolfinx_multimesh.spectral.loads import interpolate

# A cell's nodes are moved this share of the way to its centre, so that round-off does not decide
# on which side of a jump they lie. FFCx must not round that away.
_INWARDS = 1e-10
_EXACT_TABLES = {"table_rtol": 1e-14, "table_atol": 1e-14}


@dataclass(frozen=True)
class _Parameter:
    """One parameter.

    Attributes:
        symbol: It in UFL if it varies, and else None.
        values: Its one value, or those at the nodes of the owned cells, as (cells, nodes, *shape).
    """

    symbol: Any
    values: Any


class Parameters:
    """What the field needs of its parameters, which are read once. Creation is collective.

    A value at the nodes is one for each unknown, ghosts included, or a single one for them all.
    Where a parameter jumps, a node takes the mean over its cells.

    Attributes:
        unit: κ², or a typical value of it.
        tau: At the nodes, τ for the operator over `unit`, less what the noise's `density` holds.
        sigma: σ at the nodes.
        cell_tensors: length_scale² A, of shape (g, g) or (owned cells, g, g).
        node_tensors: The same at the nodes.
        noise_anisotropy: A if it is constant. Otherwise τ holds det A, and this is the identity.
        density: The sqrt(det A) of that: a number, or on a surface UFL.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        cells: Cells,
        nu: float,
        given: tuple[Any, Any, Any],
        jit_options: Mapping[str, Any],
    ) -> None:
        """`given` holds the user's length_scale, sigma and anisotropy."""
        self._space, self._cells, self._jit_options, self.nu = V, cells, jit_options, nu
        mesh, dim, gdim = V.mesh, V.mesh.topology.dim, V.mesh.geometry.dim
        self._length = length = self._read("length_scale", given[0], ())
        sigma = self._read("sigma", given[1], ())
        A = self._read("anisotropy", np.eye(gdim) if given[2] is None else given[2], (gdim, gdim))
        require_same(mesh.comm, "the field's parameters", given[2] is None)
        constant = A.symbol is None
        self._A = (
            None if given[2] is None else fem.Constant(mesh, A.values) if constant else A.symbol
        )
        self.noise_anisotropy = A.values if constant else np.eye(gdim)
        self.density: Any = math.sqrt(np.linalg.det(self.noise_anisotropy))
        volume: Any = 1.0
        if dim < gdim and self._A is not None:
            # On a surface only A's tangential part acts.
            J = ufl.Jacobian(mesh)
            along = ufl.sqrt(ufl.det(J.T * self._A * J) / ufl.det(J.T * J))
            if constant:
                self.density = along
            else:
                volume = self._evaluated(along, np.asarray(V.element.interpolation_points))
        elif not constant:
            volume = np.sqrt(math.prod(formulas.eliminated(A.values, np.zeros(gdim))[0]))

        low, high = cells.box(np.reshape(length.values, (-1, 1)))
        typical = length.values if length.symbol is None else math.sqrt(low[0] * high[0])
        kappa = math.sqrt(2 * nu) / typical
        self.unit, self.sigma = kappa**2, self._at_nodes(sigma.values)
        with np.errstate(all="ignore"):
            tau = sigma.values * formulas.amplitude(nu, dim) / kappa ** (dim / 2)
            self.tau = self._at_nodes(tau * (typical / length.values) ** nu * np.sqrt(volume))
        tensors = np.asarray(length.values)[..., None, None] ** 2 * A.values
        self.cell_tensors = tensors if tensors.ndim == 2 else tensors.mean(axis=1)
        entries = [self._at_nodes(tensors[..., i, j]) for i, j in np.ndindex(gdim, gdim)]
        self.node_tensors = np.stack(entries, axis=-1).reshape(*np.shape(entries[0]), gdim, gdim)

    def form(self, robin: float) -> ufl.Form:
        """Return the form of κ² - div A grad. Where A is the identity, ∂u/∂n + robin κ u = 0."""
        V, A, length = self._space, self._A, self._length.symbol
        u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(V.mesh)
        kappa = math.sqrt(2 * self.nu) / (self._length.values if length is None else 1)
        reaction, leak = fem.Constant(V.mesh, kappa * kappa), fem.Constant(V.mesh, robin * kappa)
        if length is not None:
            reaction, leak = reaction / length**2, leak / length
        flux = ufl.grad(u) if A is None else A * ufl.grad(u)
        a = (ufl.dot(flux, ufl.grad(v)) + reaction * u * v) * ufl.dx
        if robin:
            # The map that makes the field isotropic scales the conormal derivative by this root.
            a += leak * (1 if A is None else ufl.sqrt(ufl.dot(n, A * n))) * u * v * ufl.ds
        return a

    def _read(self, name: str, given: Any, shape: tuple[int, ...]) -> _Parameter:
        V, mesh = self._space, self._space.mesh
        with shared_errors(mesh.comm):
            given, kind = _checked(name, given, shape, V)
        require_same(mesh.comm, "the field's parameters", kind)
        if isinstance(given, float | np.ndarray):
            return _Parameter(None, given)
        if not isinstance(given, ufl.core.expr.Expr):
            blocked = shape and basix.ufl.blocked_element(V.ufl_element(), shape)
            space = fem.functionspace(mesh, blocked) if blocked else V
            call, given = given, fem.Function(space, dtype=np.float64)
            given.x.array[:] = interpolate(space, name, call)
        # The form sees the values between the nodes too.
        nodes = np.asarray(V.element.interpolation_points)
        inner = basix.make_quadrature(mesh.basix_cell(), 2 * V.ufl_element().embedded_subdegree)[0]
        values = self._evaluated(given, points := np.vstack([nodes, inner]))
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
        return _Parameter(given, values[:, : len(nodes)])

    def _evaluated(self, symbol: Any, points: Floats) -> Floats:
        """Return UFL at reference points of the owned cells, as (cells, points, *shape)."""
        mesh, options = self._space.mesh, (dict(_EXACT_TABLES), dict(self._jit_options))
        centre = np.mean(np.asarray(basix.geometry(mesh.basix_cell())), axis=0)
        inside = points + _INWARDS * (centre - points)
        compiled: Any = fem.Expression(symbol, inside, mesh.comm, *options, dtype=np.float64)
        with fresh_ghosts(f.x for f in ufl.algorithms.extract_coefficients(symbol)):
            return compiled.eval(mesh, np.arange(len(self._cells.nodes), dtype=np.int32))

    def _at_nodes(self, values: Any) -> Any:
        """Return the mean over the cells at each node, of values of the shape (cells, nodes)."""
        if not np.ndim(values):
            return float(values)
        dofs, sums = self._space.dofmap.list[: len(values)].ravel(), []
        for weights in values.ravel(), None:
            vector = la.vector(self._space.dofmap.index_map, dtype=np.float64)
            vector.array[:] = np.bincount(dofs, weights, len(vector.array))
            summed(vector)
            vector.scatter_forward()
            sums.append(vector.array)
        return sums[0] / sums[1]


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
