"""A term's bilinear form in UFL, compiled once into tensors on the reference cell.

The form is linear in its coefficients, and a straight cell enters only through the pulled-back
coefficients |K| J⁻¹ A J⁻ᵀ and |K| c. So FFCx's kernel is called once for each unit coefficient,
and each cell matrix is a combination of the outcomes. No term needs a DOLFINx mesh.
"""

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
from dolfinx_multimesh.common.arrays import Floats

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


def reference_tensors(compiler: Compiler, dim: int, degree: int) -> Floats:
    """Compile the form, and return a flattened cell matrix for each channel. Collective."""
    key = dim, degree, repr((compiler.form_compiler_options, compiler.jit_options))
    if not compiler.comm.allreduce(key in _KNOWN, MPI.LAND):
        function = compiler.compile(term_form(dim, degree))
        inputs = block_diag(symmetric_units(dim).reshape(-1, dim * dim), 1.0)
        size, constants = comb(degree + dim, dim) ** 2, np.empty((len(inputs), 0))
        _KNOWN[key] = factorial(dim) * tabulate(function, dim, inputs, constants, size)
    return _KNOWN[key]


class Integrand:
    """The same form at the points of a rule, for cells on which the coefficients vary.

    Attributes:
        points: The rule's points.
        weights: Its weights.
        values: The (points, n) basis.
        gradients: Its (dim, points, n) gradients.
    """

    def __init__(self, dim: int, degree: int, exactness: int) -> None:
        self.points, self.weights = points, _ = reference.quadrature(dim, exactness)
        self.values = reference.nodal(degree, points)
        self.gradients = reference.gradients(degree, points)

    @cached_property
    def tensors(self) -> Floats:
        """A flattened cell matrix for each point and channel."""
        slopes, units = self.gradients.swapaxes(0, 1), symmetric_units(len(self.gradients))
        stiffness = slopes.mT[:, None] @ (units @ slopes[:, None])
        mass = self.values[:, None, :, None] * self.values[:, None, None, :]
        both = np.concatenate([stiffness, mass], axis=1) * self.weights[:, None, None, None]
        return both.reshape(-1, self.values.shape[1] ** 2)

    def diffusion_load(self, channels: Floats, w: Floats) -> Floats:
        """Return (A∇w, ∇v) for (cells, points, channels) coefficients and (cells, n) values w."""
        diffusion = channels[:, :, symmetric_units(len(self.gradients)).argmax(axis=0)]
        flux = np.einsum("cmij,jcm->icm", diffusion, w @ self.gradients.mT)
        return ((flux * self.weights) @ self.gradients).sum(axis=0)


# The tensors can take tens of megabytes. A solve needs those of three degrees.
integrand = lru_cache(maxsize=4)(Integrand)
