"""The length, sigma and anisotropy, constant or varying, and what follows from them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from dolfinx_multimesh.common.mpi import require_same
from dolfinx_multimesh.spectral.fields import formulas
from dolfinx_multimesh.spectral.fields.cells import Cells
from dolfinx_multimesh.spectral.fields.reading import Reader
from dolfinx_multimesh.spectral.ghosts import summed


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
        self._space, self.nu, reader = V, nu, Reader(V, cells, jit_options)
        mesh, dim, gdim = V.mesh, V.mesh.topology.dim, V.mesh.geometry.dim
        self._length = length = reader.read("length_scale", given[0], ())
        sigma = reader.read("sigma", given[1], ())
        A = reader.read("anisotropy", np.eye(gdim) if given[2] is None else given[2], (gdim, gdim))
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
                volume = reader.evaluated(along, np.asarray(V.element.interpolation_points))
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
