"""A term's bilinear form in UFL, compiled once into tensors on the reference cell.

The form is linear in its coefficients, and a straight cell enters only through the pulled-back
coefficients |K| J⁻¹ A J⁻ᵀ and |K| c. So FFCx's kernel is called once for each unit coefficient,
and each cell matrix is a combination of the outcomes. No term needs a DOLFINx mesh.
"""

from dataclasses import replace
from functools import cached_property, lru_cache
from math import comb, factorial

import basix.ufl
import numpy as np
import ufl
from mpi4py import MPI
from scipy.linalg import block_diag

from dolfinx_multimesh.adaptive.data.compiler import Compiler, tabulate
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.export import domain
from dolfinx_multimesh.adaptive.forest.reference import CELL_TYPES, symmetric_units
from dolfinx_multimesh.common.arrays import Floats, Longs
from dolfinx_multimesh.common.jit import kernel

_KNOWN: dict[tuple[int, int, str], Floats] = {}


def term_form(dim: int, degree: int) -> ufl.Form:
    """Return the form of any term: its diffusion is b_l A, and its reaction b_l c + c_l."""
    mesh, cell = domain(dim), CELL_TYPES[dim]
    space = ufl.FunctionSpace(mesh, basix.ufl.element("Lagrange", cell, degree))
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    diffusion, reaction = (
        ufl.Coefficient(ufl.FunctionSpace(mesh, basix.ufl.element("DG", cell, 0, shape=shape)))
        for shape in ((dim, dim), None)
    )
    return (ufl.inner(diffusion * ufl.grad(w), ufl.grad(v)) + reaction * w * v) * ufl.dx


def reference_tensors(compiler: Compiler, dim: int, degrees: set[int]) -> dict[int, Floats]:
    """Return for each degree a flattened cell matrix for each channel. Collective.

    Only the highest degree is compiled, since its basis holds the others.
    """
    top, options = max(degrees), (compiler.form_compiler_options, compiler.jit_options)
    key, size = (dim, top, repr(options)), comb(top + dim, dim)
    if not compiler.comm.allreduce(key in _KNOWN, MPI.LAND):
        # The code runs a few times only, so optimising it would take longer.
        quick = {"cffi_extra_compile_args": ["-O0", "-g0"], **compiler.jit_options}
        function = replace(compiler, jit_options=quick).compile(term_form(dim, top))
        inputs = block_diag(symmetric_units(dim).reshape(-1, dim * dim), 1.0)
        constants = np.empty((len(inputs), 0))
        _KNOWN[key] = factorial(dim) * tabulate(function, dim, inputs, constants, size**2)
    tensors, known = {top: _KNOWN[key]}, _KNOWN[key].reshape(-1, size, size)
    for degree in degrees - {top}:
        raising = reference.raising(dim, degree, top)
        tensors[degree] = (raising.T @ known @ raising).reshape(len(known), -1)
    return tensors


class Integrand:
    """The same form at the points of a rule, for cells on which the coefficients vary.

    Attributes:
        points: The rule's points.
        weights: Its weights.
        values: The (points, n) basis.
        gradients: Its (dim, points, n) gradients.
        table: Both, as (n, (dim + 1) * points).
    """

    def __init__(self, dim: int, degree: int, exactness: int) -> None:
        self.points, self.weights = points, _ = reference.quadrature(dim, exactness)
        self.values = reference.nodal(degree, points)
        self.gradients = reference.gradients(degree, points)
        self.table = np.vstack([*self.gradients, self.values]).T

    @cached_property
    def _tensors(self) -> tuple[Floats, Longs]:
        """Half a cell matrix for each point and channel, and where each entry is in that half."""
        slopes, units = self.gradients.swapaxes(0, 1), symmetric_units(len(self.gradients))
        stiffness = slopes.mT[:, None] @ (units @ slopes[:, None])
        mass = self.values[:, None, :, None] * self.values[:, None, None, :]
        both = np.concatenate([stiffness, mass], axis=1) * self.weights[:, None, None, None]
        rows, columns = np.tril_indices(size := self.values.shape[1])
        places = np.empty((size, size), np.int64)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        return np.ascontiguousarray(both[:, :, rows, columns]), places.ravel()

    def matrices(self, channels: Floats, masses: Floats) -> tuple[Floats, Floats]:
        """Return the flattened cell matrices of L and of the mass, from values at the points."""
        halves, places = self._tensors
        operator = channels.reshape(-1, halves[..., 0].size) @ halves.reshape(-1, halves.shape[2])
        return operator.take(places, axis=1), (masses @ halves[:, -1]).take(places, axis=1)

    def load(
        self, b: float, channels: Floats, reaction: Floats, trial: "Integrand", w: Floats
    ) -> Floats:
        """Return b (A∇w, ∇v) + (reaction w, v), for the (cells, n) values w in the `trial` basis.

        `channels` are the (cells, points, channels) coefficients, and `reaction` is at the points.
        """
        fluxes = (w @ trial.table).reshape(len(w), -1, len(self.points))
        _weigh_points(b, channels, reaction, self.weights, fluxes)
        return fluxes.reshape(len(w), -1) @ self.table.T


@kernel
def _weigh_points(b: float, channels: Floats, reaction: Floats, weights: Floats, w: Floats) -> None:
    """Turn (cells, dim + 1, points) gradients and values into weighted fluxes and sources."""
    for k in range(len(w)):
        for m in range(w.shape[2]):
            a, x, y, z, u = channels[k, m], w[k, 0, m], w[k, 1, m], w[k, 2, m], b * weights[m]
            w[k, -1, m] *= weights[m] * reaction[k, m]
            if w.shape[1] == 3:
                w[k, 0, m], w[k, 1, m] = u * (a[0] * x + a[1] * y), u * (a[1] * x + a[2] * y)
            else:
                w[k, 0, m] = u * (a[0] * x + a[1] * y + a[2] * z)
                w[k, 1, m] = u * (a[1] * x + a[3] * y + a[4] * z)
                w[k, 2, m] = u * (a[2] * x + a[4] * y + a[5] * z)


# The tensors can take tens of megabytes. A solve needs those of three degrees.
integrand = lru_cache(maxsize=4)(Integrand)
