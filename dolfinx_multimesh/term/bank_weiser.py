"""The Bank-Weiser estimate of one term's error, as a function on the term's mesh."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.forest.reference import Floats
from dolfinx_multimesh.term import local_kernels
from dolfinx_multimesh.term.mesh import TermMesh


@dataclass(frozen=True)
class LocalErrors:
    """The solutions of the local problems.

    Attributes:
        values: Their (cells, n) coefficients in the local basis.
        energies: Their squared energy norms.
        penalties: The weight that held each one's nodal values near zero.
    """

    values: Floats
    energies: Floats
    penalties: Floats


def local_errors(mesh: TermMesh, b: float, c: float, w: Floats) -> LocalErrors:
    """Solve the local problems of b L + c for the function with (cells, n) nodal values w."""
    t, cells = mesh.setting.tables, mesh.cells
    coefficients = cells.values.reshape(len(w), -1)
    outward = local_kernels.through_diffusion(t, t.normal, coefficients, t.gradient, w)
    flux = local_kernels.average(outward, mesh.facing, mesh.shares, False)
    given = coefficients, cells.means, cells.volumes, mesh.neighbours, mesh.load.moments
    return LocalErrors(*local_kernels.solve_local(t, b, c, *given, w, flux))


def pollution_load(mesh: TermMesh, b: float, errors: LocalErrors) -> Floats:
    """Return the (cells, n) load of the part of the error that lies in the global space.

    The error e satisfies a(e, v) = residual(v) there. What the local errors leave of that equation
    is, by their own equations, the force of the nodal penalties. As they are discontinuous, the
    form needs the consistency term of discontinuous Galerkin methods: their jumps times v's flux.
    """
    t = mesh.setting.tables
    jumps = local_kernels.average(errors.values @ t.facet_load, mesh.facing, mesh.shares, True)
    coefficients = mesh.cells.values.reshape(len(jumps), -1)
    local = local_kernels.through_diffusion(
        t, b * t.gradient.T.copy(), coefficients, t.normal.T.copy(), jumps
    )
    local += errors.penalties[:, None] * errors.values[:, : t.nodal]
    return local


def diffusion_load(mesh: TermMesh, w: Floats) -> Floats:
    """Return the integrals of A∇w·∇v on each cell, for (cells, n) nodal values and each v."""
    t, coefficients = mesh.setting.tables, mesh.cells.values.reshape(len(w), -1)
    return local_kernels.through_diffusion(t, t.flux_load[: t.nodal], coefficients, t.gradient, w)


def diffusion_energies(mesh: TermMesh, w: Floats) -> Floats:
    """Return the integral of A∇w·∇w on each cell."""
    return np.abs(np.einsum("ci,ci->c", diffusion_load(mesh, w), w))
