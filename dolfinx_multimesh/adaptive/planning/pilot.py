"""The norm of u to one digit, which a plan for a relative tolerance needs beforehand."""

from contextlib import ExitStack

import numpy as np

from dolfinx_multimesh.adaptive.data.model import Model
from dolfinx_multimesh.adaptive.data.source import Source
from dolfinx_multimesh.adaptive.forest import numbering, reference
from dolfinx_multimesh.adaptive.term.coefficients import CellCoefficients
from dolfinx_multimesh.adaptive.term.discretisation import Discretisation
from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.adaptive.term.preconditioner import System
from dolfinx_multimesh.adaptive.term.solve import solver_for
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.rational import size_scheme

_RTOL = 0.03
# On so many cells, linear elements give that digit, if this share of the vertices is free. On a
# solid with 5% they gave 0.6 of the norm, and with 28%, 0.94.
_FINE, _FREE = 3000, 0.25


def pilot_norm(model: Model, cells: CellCoefficients, source: Source) -> float:
    """Return the norm of a rough solution on the source's own mesh. Collective."""
    free, every = (
        len(numbering.number(source.forest, source.cut, 1, fixed)[1])
        for fixed in (model.operator.dirichlet, None)
    )
    degree = 1 if len(source.cut) > _FINE and free > _FREE * every else 2
    lowest = model.operator.likely_lambda
    discretisation = Discretisation.of(model, cells, degree, False, None, source)
    with shared_errors(model.coarse.comm):
        mesh = TermMesh(discretisation, source.cut)
        space = mesh.space(degree)
        x = np.zeros(space.size)
        scheme = size_scheme("bura", model.s, _RTOL * lowest**-model.s, lowest)
        for a, b, c in (
            np.array([scheme.a, scheme.b, scheme.c]).T / (scheme.b * lowest + scheme.c)[:, None]
        ):
            with System(mesh, b, c) as system, ExitStack() as stack:
                x += a * solver_for(system, space, stack).solve(space.rhs, _RTOL)
        modal = space.function(x).on_cells() @ reference.nodal_to_modal(space.dim, degree).T
    return model.coarse.comm.bcast(
        float(np.sqrt(mesh.cells.volumes @ reference.mean_squares(modal)))
    )
