"""The Bank-Weiser estimate of one term's error, as a function on the term's mesh."""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.estimate import fluxes
from dolfinx_multimesh.estimate.local_kernels import Cells, LocalErrors, Term, solve_local
from dolfinx_multimesh.estimate.local_tables import LocalTables
from dolfinx_multimesh.forest.reference import mean_squares
from dolfinx_multimesh.term.mesh import TermMesh


class LocalProblems:
    """The local problems on one mesh. Functions are given by (cells, n) nodal values.

    Attributes:
        cells: What the kernels need of the mesh.
        facing: For each facet node of each cell, the same node on the other side.
        shares: The weight of each side in the mean flux on each facet of each cell.
    """

    def __init__(self, mesh: TermMesh, tables: LocalTables) -> None:
        self.mesh, self.tables = mesh, tables
        self.facing = neighbours = mesh.neighbours
        if tables.facet_orders.shape[2] > 1:
            vertices = mesh.discretisation.forest.tables.cell_vertices.take(mesh.cut, axis=0)
            self.facing = fluxes.facing_nodes(
                tables.facet_vertices, tables.facet_orders, vertices, neighbours
            )
        mine = mesh.cells.strength
        if mine.min() == mine.max():
            self.shares = np.full(neighbours.shape, 0.5)
        else:  # The weaker material's flux is more accurate.
            theirs = mine.take(neighbours // neighbours.shape[1])
            self.shares = theirs / (mine[:, None] + theirs)
        self.cells = Cells(
            coefficients=mesh.cells.values.reshape(len(mesh.cut), -1),
            means=mesh.cells.means,
            volumes=mesh.cells.volumes,
            neighbours=neighbours,
            source=mesh.load.moments,
        )

    def solve(self, b: float, c: float, w: Floats) -> LocalErrors:
        """Solve the local problems of b L + c for w."""
        t = self.tables
        outward = self._through_diffusion(t.normal, t.gradient, w)
        flux = fluxes.average(outward, self.facing, self.shares, adjoint=False)
        return solve_local(t, self.cells, Term(float(b), float(c), w, flux))

    def pollution_load(self, b: float, errors: LocalErrors) -> Floats:
        """Return the (cells, n) load of the part of the error that lies in the global space.

        The error e satisfies a(e, v) = residual(v) there. What the local errors leave of that
        equation is, by their own equations, the force of the nodal penalties. As they are
        discontinuous, the form needs the consistency term of discontinuous Galerkin methods: their
        jumps times v's flux.
        """
        t = self.tables
        jumps = fluxes.average(errors.values @ t.facet_load, self.facing, self.shares, adjoint=True)
        local = self._through_diffusion(b * t.gradient.T.copy(), t.normal.T.copy(), jumps)
        local += np.einsum("c,ci->ci", errors.penalties, errors.values[:, : t.nodal])
        return local

    def diffusion_load(self, w: Floats) -> Floats:
        """Return the integrals of A∇w·∇v on each cell, for each basis function v."""
        t = self.tables
        return self._through_diffusion(t.flux_load[: t.nodal], t.gradient, w)

    def diffusion_energies(self, w: Floats) -> Floats:
        """Return the integral of A∇w·∇w on each cell."""
        return np.abs(np.einsum("ci,ci->c", self.diffusion_load(w), w))

    def polynomials(self, errors: Floats, w: Floats) -> Floats:
        """Return local `errors` plus w in the orthonormal basis, with a last column of zeros."""
        matrix = np.pad(self.tables.moments.T, [(0, 0), (0, 1)])
        values = errors @ matrix
        values += w @ matrix[: self.tables.nodal]
        return values

    def beyond_polynomials(self, errors: Floats) -> Floats:
        """Return the mean square of what `polynomials` loses of piecewise local `errors`."""
        whole = np.einsum("ci,ci->c", errors @ self.tables.mass, errors)
        return np.maximum(whole - mean_squares(errors @ self.tables.moments.T), 0)

    def _through_diffusion(self, last: Floats, first: Floats, values: Floats) -> Floats:
        return fluxes.through_diffusion(self.tables, last, self.cells.coefficients, first, values)
