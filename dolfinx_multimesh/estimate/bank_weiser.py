"""The Bank-Weiser estimate of one term's error, as a function on the term's mesh."""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.estimate import fluxes
from dolfinx_multimesh.estimate.error import Error
from dolfinx_multimesh.estimate.local_kernels import Cells, Term, solve_local
from dolfinx_multimesh.estimate.local_tables import local_tables
from dolfinx_multimesh.forest.reference import mean_squares
from dolfinx_multimesh.term.mesh import TermMesh
from dolfinx_multimesh.term.preconditioner import System


class LocalProblems:
    """The `Estimator` on one mesh. Functions are given by (cells, n) nodal values."""

    def __init__(self, enrichment: str, mesh: TermMesh) -> None:
        it, cells, neighbours = mesh.discretisation, mesh.cells, mesh.neighbours
        self.mesh, varying = mesh, cells.varying
        self.tables = t = local_tables(it.forest.dim, it.degree, enrichment, varying is not None)
        # For each facet node of each cell, the same node on the other side.
        vertices = it.forest.tables.cell_vertices.take(mesh.cut, axis=0)
        self._facing = fluxes.facing_nodes(t.facet_vertices, t.facet_orders, vertices, neighbours)
        # The weight of each side in the mean flux. The weaker material's flux is more accurate.
        theirs = cells.strength.take(neighbours // neighbours.shape[1])
        self._shares = theirs / (cells.strength[:, None] + theirs)
        values = cells.means
        if varying is not None:
            values = np.tile(values, varying.values.shape[1])
            values[varying.cells] = varying.values.reshape(len(varying.cells), -1)
        self._cells = Cells(values, cells.means, cells.volumes, mesh.load.moments)

    def __call__(self, system: System, w: Floats) -> Error:
        """Return the error of w."""
        values = self.solve(system.b, system.c, w)
        return Error.of(self.mesh, values, self.mesh.cells.volumes * mean_squares(values))

    def solve(self, b: float, c: float, w: Floats) -> Floats:
        """Return the (cells, basis) solutions of the local problems of b L + c for w."""
        outward = fluxes.outward(self.tables, self._cells.coefficients, w)
        flux = fluxes.average(outward, self._facing, self._shares)
        return solve_local(self.tables, self._cells, Term(float(b), float(c), w, flux))
