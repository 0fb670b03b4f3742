"""A term's bilinear form in UFL, compiled once into tensors on the reference cell.

The form is linear in its coefficients, and a straight cell enters only through the pulled-back
coefficients |K| J⁻¹ A J⁻ᵀ and |K| c. So FFCx's kernel is called once for each unit coefficient,
and each cell matrix is a combination of the outcomes. No term needs a DOLFINx mesh.
"""

from math import factorial

import basix.ufl
import numpy as np
import ufl
from mpi4py import MPI

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.data.compiler import Compiler, tabulate
from dolfinx_multimesh.forest.export import domain
from dolfinx_multimesh.forest.reference import CELL_TYPES

_KNOWN: dict[tuple[int, int, str], Floats] = {}


def symmetric_units(dim: int) -> Floats:
    """Return the symmetric unit matrices, in the order of the upper triangle's rows."""
    rows, columns = np.triu_indices(dim)
    units = np.zeros((len(rows), dim, dim))
    units[np.arange(len(rows)), rows, columns] = units[np.arange(len(rows)), columns, rows] = 1
    return units


def term_form(dim: int, degree: int, rule: tuple[Floats, Floats] | None) -> ufl.Form:
    """Return the form of any term: its diffusion is b_l A, and its reaction b_l c + c_l.

    Both are constant on a cell, or given at the points of a quadrature `rule`.
    """
    mesh, cell = domain(dim), CELL_TYPES[dim]

    def coefficient(shape: tuple[int, ...]) -> ufl.Coefficient:
        if rule is None:
            element = basix.ufl.element("DG", cell, 0, shape=shape or None)
        else:
            weights = rule[1] / factorial(dim)
            element = basix.ufl.quadrature_element(cell, shape, points=rule[0], weights=weights)
        return ufl.Coefficient(ufl.FunctionSpace(mesh, element))

    space = ufl.FunctionSpace(mesh, basix.ufl.element("Lagrange", cell, degree))
    w, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    diffusion, reaction = coefficient((dim, dim)), coefficient(())
    return (ufl.inner(diffusion * ufl.grad(w), ufl.grad(v)) + reaction * w * v) * ufl.dx


def reference_tensors(
    compiler: Compiler, dim: int, degree: int, rule: tuple[Floats, Floats] | None
) -> Floats:
    """Compile the form and take it apart. Collective.

    Returns:
        A flattened cell matrix for each point and channel of `CellCoefficients.values`.
    """
    # Only constant coefficients are remembered: the tensors for a rule can take tens of megabytes.
    key = dim, degree, repr((compiler.form_compiler_options, compiler.jit_options))
    if rule is None and compiler.comm.allreduce(key in _KNOWN, MPI.LAND):
        return _KNOWN[key]
    function = compiler.compile(term_form(dim, degree, rule))
    points, units = 1 if rule is None else len(rule[1]), symmetric_units(dim)
    # The kernel takes A at all points, then c at all points.
    inputs: Floats = np.zeros((points, len(units) + 1, points * (dim * dim + 1)))
    inputs[:, :-1, :-points] = np.einsum("pq,uij->puqij", np.eye(points), units).reshape(
        points, len(units), -1
    )
    inputs[:, -1, -points:] = np.eye(points)
    inputs = inputs.reshape(-1, inputs.shape[2])
    size = basix.ufl.element("Lagrange", CELL_TYPES[dim], degree).dim ** 2
    tensors = factorial(dim) * tabulate(function, dim, inputs, np.empty((len(inputs), 0)), size)
    if rule is None:
        _KNOWN[key] = tensors
    return tensors
