"""The estimate of a term's error from a solve with a higher degree, and from what that misses.

The term is B = b L + c, and w its solution of degree p. For all v of the degree q > p,

    B(gain, v) = (f, v) - B(w, v),
    B(pollution, v) = Σ_K [softness_K b (A∇w⁺, ∇v)_K + slack_K b (r w⁺, v)_K],    w⁺ = w + gain,

where r is L's reaction. The error is gain + pollution, and on each cell a further part, orthogonal
to polynomials, of which only the size is known: rest² = spike² + detail² + ripple².

Where even degree q misses an energy E_K, the elements are too stiff: u responds as if the cell were
softer by E_K over the energy that it holds. That share, plus `doubt`, is `softness`. E_K comes from
`singular` corners and from the `oscillation` of A, which also gives `doubt`, `slack` and `ripple`.
"""

from contextlib import ExitStack

import numpy as np

from dolfinx_multimesh.adaptive.estimate.detail import Detail
from dolfinx_multimesh.adaptive.estimate.error import Error
from dolfinx_multimesh.adaptive.estimate.oscillation import Oscillation
from dolfinx_multimesh.adaptive.estimate.singular import missed_shares
from dolfinx_multimesh.adaptive.estimate.spikes import Spikes
from dolfinx_multimesh.adaptive.forest import closure, numbering, reference
from dolfinx_multimesh.adaptive.forest.reference import mean_squares
from dolfinx_multimesh.adaptive.geometry.corners import Corners
from dolfinx_multimesh.adaptive.term.discretisation import FEW, Discretisation
from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.adaptive.term.preconditioner import System
from dolfinx_multimesh.adaptive.term.solve import solver_for
from dolfinx_multimesh.common.arrays import Floats, Ints

# The share of the gain that its linear solve may leave. It is a quarter of what saturation allows.
_RTOL = 0.05
# A lone regular tetrahedron of degree 1 had 0.58 of its error after three, and 0.99 after six.
_BISECTIONS = 7
_TINY = np.finfo(float).tiny


def freed(it: Discretisation, cut: Ints) -> Ints:
    """Refine `cut` in the roots whose edges all lie on the Dirichlet boundary.

    Degree q adds few unknowns to such a cell, or none, so the gain can vanish whatever the error.
    Their size is halved. For q = 2 they get more bisections, if they are more than a few.
    """
    forest = it.forest
    held = (numbering.number(forest, forest.roots, 2, it.operator.dirichlet)[0] < 0).all(axis=1)
    many = np.average(held, weights=forest.root_volumes) > FEW
    levels = _BISECTIONS if it.top == 2 and many else forest.dim
    while held.any():
        coarse = held[forest.tables.cell_root[cut]] & (forest.tables.cell_level[cut] < levels)
        if not (marked := cut[coarse & forest.divisible(cut)]).size:
            break
        cut = closure.refine(forest, cut, marked)
    return cut


class HierarchicalEstimate:
    """The `Estimator` on one mesh, with what its terms share."""

    def __init__(self, corners: Corners, mesh: TermMesh) -> None:
        it = mesh.discretisation
        self._mesh, self._space = mesh, mesh.space(it.top)
        self._raising = reference.raising(it.forest.dim, it.degree, it.top).T
        self._missed = missed_shares(corners, mesh)
        self._spikes, self._detail = Spikes(mesh), Detail(mesh)
        self._oscillation = Oscillation(mesh)

    def __call__(self, system: System, w: Floats) -> Error:
        """Return the error of the (cells, n) nodal values w."""
        error, energies, rest = self._solve(system, w)
        values = np.column_stack([error, rest])
        return Error.of(self._mesh, values, _blame(self._mesh, values, energies))

    def _solve(self, system: System, w: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the coefficients of gain + pollution, each cell's energy of error, and `rest`."""
        space, b, c = self._space, system.b, system.c
        to_modal = reference.nodal_to_modal(space.dim, space.degree).T
        with ExitStack() as stack:
            solver = solver_for(system, space, stack)

            def solve(load: Floats) -> Floats:
                return space.function(solver.solve(load, _RTOL)).on_cells()

            gain = solve(space.rhs - space.times(b, c, w))
            seen, error = b * space.energies(gain), gain @ to_modal
            rest = np.hypot(self._spikes(b, c, error), self._detail(b, c, error))
            if not (self._missed.any() or self._mesh.cells.varying):
                return error, seen, rest
            better = np.add(gain, w @ self._raising, out=gain)
            unseen = self._oscillation(b, c, better)
            missed = self._missed * seen + unseen.energy
            load = space.on_each_cell(b, 0, better, reacting=False)
            load *= (missed / (_pairings(load, better) + seen + _TINY) + unseen.doubt)[:, None]
            if unseen.slack.any():
                reaction = b * unseen.slack * self._mesh.cells.means[:, -1]
                load += reaction[:, None] * (better @ (to_modal @ to_modal.T))
            missed, load = np.maximum(missed, _pairings(load, better)), space.assemble(load)
            del gain, better
            error += solve(load) @ to_modal
        return error, seen + missed, np.hypot(rest, unseen.ripple)


def _pairings(loads: Floats, values: Floats) -> Floats:
    return np.abs(np.einsum("ci,ci->c", loads, values))


def _blame(mesh: TermMesh, values: Floats, energies: Floats) -> Floats:
    """Share out the squared norm. The cells' means are pollution, made where the `energies` are."""
    means = mesh.cells.volumes * values[:, 0] ** 2
    causes = energies if energies.any() else means
    own = mesh.cells.volumes * mean_squares(values[:, 1:])
    return own + means.sum() * (causes / (causes.sum() or 1))
