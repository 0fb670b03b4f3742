"""Errors that a higher degree barely reduces: at singular corners, and at jumps within a cell.

On such a cell the elements are too stiff. If they miss an energy E where w holds W, the true
solution responds as if the cell were softer by the share E / W. That response is the pollution.
"""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.term.forms import symmetric_units
from dolfinx_multimesh.term.mesh import TermMesh
from dolfinx_multimesh.term.preconditioner import System

_TINY = np.finfo(float).tiny


def add_softening(
    system: System,
    w: Floats,
    force: Floats,
    at_corners: Floats | None,
    load: Floats,
    energies: Floats,
) -> None:
    """Add to the `load` of the pollution, and to each cell's energy error.

    Args:
        system: The term.
        w: The (cells, n) nodal values of the solution in the richer space.
        force: The integrals of b A∇w·∇v on each cell, of the same shape.
        at_corners: What `Corners.missed` returns.
        load: Of the shape of w.
        energies: The energy errors that the richer space sees.
    """
    mesh, b, cells = system.mesh, system.b, system.mesh.cells
    discretisation = mesh.discretisation
    assert discretisation.richer is not None
    held = np.abs(np.einsum("ci,ci->c", force, w))
    missed = np.zeros(len(w)) if at_corners is None else at_corners * energies
    if cells.doubt is not None:
        # Across a jump the harmonic mean of A is right, but the elements take the arithmetic one.
        # Flux along the jump is counted as if it crossed, which errs on the safe side.
        spread, rough_reaction = cells.doubt.T
        missed += spread * _mean_flux_energies(mesh, force) / (b + _TINY)
        to_modal = reference.nodal_to_modal(discretisation.forest.dim, discretisation.richer)
        reaction = (b * rough_reaction * cells.means[:, -1])[:, None] * (
            w @ (to_modal.T @ to_modal)
        )
        load += reaction
        energies += np.einsum("ci,ci->c", reaction, w)
    load += (missed / (held + energies + _TINY))[:, None] * force
    energies += missed


def _mean_flux_energies(mesh: TermMesh, force: Floats) -> Floats:
    """Return σ·A⁻¹σ |K| for each cell's mean flux σ and mean A."""
    discretisation = mesh.discretisation
    assert discretisation.richer is not None
    flux = force @ reference.raising(discretisation.forest.dim, 1, discretisation.richer)[:, 1:]
    diffusion = mesh.cells.means[:, symmetric_units(discretisation.forest.dim).argmax(axis=0)]
    return np.einsum("ci,ci->c", flux, np.linalg.solve(diffusion, flux[:, :, None])[:, :, 0])
