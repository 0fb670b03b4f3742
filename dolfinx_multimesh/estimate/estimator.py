"""The estimate of a term's error, put together from its parts."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property, partial

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.estimate import error
from dolfinx_multimesh.estimate.bank_weiser import LocalProblems
from dolfinx_multimesh.estimate.corners import Corners
from dolfinx_multimesh.estimate.error import Error
from dolfinx_multimesh.estimate.local_tables import LocalTables, local_tables
from dolfinx_multimesh.estimate.saturation import Saturation
from dolfinx_multimesh.estimate.softening import add_softening
from dolfinx_multimesh.estimate.unresolved import UnresolvedSource
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.term.discretisation import Discretisation
from dolfinx_multimesh.term.mesh import TermMesh
from dolfinx_multimesh.term.preconditioner import System
from dolfinx_multimesh.term.solve import improve, solver_for, tighten

# An estimate needs few digits, and takes two solves, of which the second also mends the first.
_RTOL = 0.1
# The hp estimate takes one solve.
_HP_RTOL = 0.05


class Estimator:
    """What the estimates of all terms of one solve share."""

    def __init__(
        self, discretisation: Discretisation, enrichment: str, corners: Corners | None
    ) -> None:
        """Only the corrected estimates need the `corners`."""
        self.discretisation, self._enrichment, self._corners = discretisation, enrichment, corners

    @cached_property
    def tables(self) -> LocalTables:
        """The reference matrices of the local problems."""
        it = self.discretisation
        degree, varying = it.richer or it.degree, it.operator.materials is None
        return local_tables(
            it.forest.dim, degree, it.top, self._enrichment, varying, bool(it.richer)
        )

    def on(self, mesh: TermMesh) -> Callable[[System, Floats], Error]:
        """Return the map from a term's system and (cells, n) nodal values to its error."""
        it = self.discretisation
        if self._corners is None or it.richer is None:
            return partial(self._plain, LocalProblems(mesh, self.tables))
        missed = self._corners.missed(it.forest, mesh.cut, it.degree, it.richer)
        rest = UnresolvedSource(mesh)
        if it.hp:
            return partial(self._hp, Saturation(mesh), missed, rest)
        return partial(self._corrected, LocalProblems(mesh, self.tables), missed, rest)

    def _plain(self, local: LocalProblems, system: System, w: Floats) -> Error:
        return error.plain(system.mesh, local.solve(system.b, system.c, w).values)

    def _corrected(
        self,
        local: LocalProblems,
        missed: Floats | None,
        rest: UnresolvedSource,
        system: System,
        w: Floats,
    ) -> Error:
        mesh, b, c = system.mesh, system.b, system.c
        degree, richer = self.discretisation.degree, self.discretisation.richer or 0
        space, rtol = mesh.space(richer), tighten(mesh, _RTOL)
        raised = w @ reference.raising(space.dim, degree, richer).T
        with ExitStack() as stack:
            solver = solver_for(system, space, stack)
            x = improve(space, solver, raised, rtol)
            better = space.function(x).on_cells()
            energies = b * local.diffusion_energies(better - raised)
            beyond = local.solve(b, c, better)
            load = local.pollution_load(b, beyond)
            if missed is not None or mesh.cells.doubt is not None:
                force = b * local.diffusion_load(better)
                add_softening(system, better, force, missed, load, energies)
                del force
            pollution = space.assemble(load)
            del better, load  # The next solve is the peak of memory.
            x += solver.solve(pollution, rtol)
        values = local.polynomials(beyond.values, space.function(x).on_cells() - raised)
        values[:, -1] = rest(b, c, values)
        if self._enrichment == "h":
            values[:, -1] = np.sqrt(values[:, -1] ** 2 + local.beyond_polynomials(beyond.values))
        return error.corrected(mesh, values, energies + np.abs(beyond.energies))

    def _hp(
        self,
        left: Saturation,
        missed: Floats | None,
        rest: UnresolvedSource,
        system: System,
        w: Floats,
    ) -> Error:
        mesh, b, degree = system.mesh, system.b, self.discretisation.degree
        space, rtol = mesh.space(self.discretisation.top), tighten(mesh, _HP_RTOL)
        raised = w @ reference.raising(space.dim, degree, space.degree).T
        with ExitStack() as stack:
            solver = solver_for(system, space, stack)
            residual = space.rhs - solver.apply(space.from_cells(raised))
            gain = space.function(solver.solve(residual, rtol)).on_cells()
            force = space.on_each_cell(b, 0, gain, diffusion=True)
            energies = np.abs(np.einsum("ci,ci->c", force, gain))
            gain *= left.factors[:, None]
            if missed is not None or mesh.cells.doubt is not None:
                force += space.on_each_cell(b, 0, raised, diffusion=True)
                load = np.zeros_like(gain)
                add_softening(system, raised, force, missed, load, energies)
                gain += space.function(solver.solve(space.assemble(load), rtol)).on_cells()
        modal = gain @ reference.nodal_to_modal(space.dim, space.degree).T
        spikes = left.spikes * np.sqrt(reference.mean_squares(modal[:, 1:]))
        values = np.column_stack([modal, np.hypot(spikes, rest(b, system.c, modal))])
        return error.corrected(mesh, values, energies)
