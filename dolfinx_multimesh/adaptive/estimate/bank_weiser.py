"""The paper's estimate of one term's error: a Bank-Weiser problem on each cell.

The term is b L + c, with L = -div(A∇) + r. On each cell K, the error e of w satisfies

    b (A∇e, ∇v) + ((b r + c) e, v) = (f - (b r + c) w, v) - b (A∇w, ∇v) + b (σ, v)_∂K

for all v of the local space. For the exact flux σ, that is Green's formula. Bank and Weiser take
the mean of the two sides' fluxes in its place. This weak form of their residual needs no derivative
of A. The left side takes the cell's means of A and r.
"""

import numpy as np

from dolfinx_multimesh.adaptive.estimate.error import Error
from dolfinx_multimesh.adaptive.estimate.local_tables import LocalTables, local_tables
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.numbering import DIRICHLET
from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.adaptive.term.preconditioner import System
from dolfinx_multimesh.adaptive.term.space import weighted_source
from dolfinx_multimesh.common.arrays import Floats, Longs, batches


class LocalProblems:
    """The `Estimator` on one mesh. Its arrays have the cells last, so each step is a long one."""

    def __init__(self, enrichment: str, mesh: TermMesh) -> None:
        it, cells, varying = mesh.discretisation, mesh.cells, mesh.cells.varying
        self.mesh, self._means = mesh, np.ascontiguousarray(cells.means.T)
        self.tables = t = local_tables(it.forest.dim, it.degree, enrichment, varying is not None)
        values = np.vstack([self._means, cells.volumes])[:, None]
        moments = mesh.load.moments.T * cells.volumes
        self._source = t.source_load[:, : len(moments)] @ moments
        if varying is not None:
            values = values.repeat(varying.values.shape[1], axis=1)
            values[:, :, varying.cells] = np.concatenate([varying.values.T, varying.masses.T[None]])
            source = weighted_source(
                varying, mesh.load, reference.quadrature(it.forest.dim, it.exactness)[0]
            )
            self._source[:, varying.cells] = t.reaction_load @ source.T
        self._diffusion, self._reaction, self._mass = values[t.channels], values[-2], values[-1]

        # The weaker material's flux is more accurate, so it counts more. A Dirichlet facet keeps
        # its own flux, and a zero-flux one has none.
        across, nodes = mesh.neighbours.T, t.facet_orders.shape[2]
        theirs = cells.strength[across // len(across)]
        share = np.where(across < 0, across == DIRICHLET, theirs / (cells.strength + theirs))
        self._shares = np.array([share, (1 - share) * (across >= 0)]).repeat(nodes, axis=1)
        self._facing = _facing(t, mesh)

    def __call__(self, system: System, w: Floats) -> Error:
        """Return the error of the (cells, n) nodal values w."""
        values = self.solve(system.b, system.c, w)
        squares = self.mesh.cells.volumes * reference.mean_squares(values)
        return Error.of(self.mesh, values, squares)

    def solve(self, b: float, c: float, w: Floats) -> Floats:
        """Return the (cells, basis) solutions of the local problems of b L + c for w."""
        t, volumes, count = self.tables, self.mesh.cells.volumes, len(w)
        gradient = (b * t.gradient @ w.T).reshape(len(t.channels), -1, count)
        flux = np.einsum("ijmc,jmc->imc", self._diffusion, gradient).reshape(-1, count)
        outward = t.normal @ flux
        sigma = self._shares[0] * outward - self._shares[1] * outward.take(self._facing)
        reaction = (b * self._reaction + c * self._mass) * (t.values @ w.T)
        e = self._source - t.reaction_load @ reaction - t.flux_load @ flux + t.facet_load @ sigma

        weights = b * self._means
        weights[-1] += c * volumes
        for part in batches(count, len(t.matrices), 32):
            _eliminate((t.matrices @ weights[:, part]).reshape(len(e), len(e), -1), e[:, part])
        return e.T


def _eliminate(matrices: Floats, x: Floats) -> None:
    """Solve in place with (n, n, cells) positive definite matrices, by Gauss's method."""
    for i in range(len(x) - 1):
        factors = matrices[i + 1 :, i] / matrices[i, i]
        matrices[i + 1 :, i + 1 :] -= factors[:, None] * matrices[i, i + 1 :]
        x[i + 1 :] -= factors * x[i]
    for i in reversed(range(len(x))):
        x[i] /= matrices[i, i]
        x[:i] -= matrices[:i, i] * x[i]


def _facing(t: LocalTables, mesh: TermMesh) -> Longs:
    """Return for a (facet nodes, cells) array the flat index of each node's other side."""
    forest, across = mesh.discretisation.forest, np.maximum(mesh.neighbours, 0)
    local = reference.entities(forest.dim, forest.dim - 1)
    mine = forest.tables.cell_vertices[mesh.cut][:, local]
    theirs, (cell, facet) = mine.reshape(-1, forest.dim)[across], np.divmod(across, len(local))
    # Where the other side has this facet's first two vertices.
    order = t.facet_orders[*((theirs == mine[:, :, [k]]).argmax(axis=2) for k in (0, 1))]
    rows = facet[:, :, None].astype(np.int64) * order.shape[2] + order
    return (rows * len(cell) + cell[:, :, None]).reshape(len(cell), -1).T.copy()
