"""The estimate of a term's error, put together from its parts."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.estimate import error
from dolfinx_multimesh.estimate.bank_weiser import LocalProblems
from dolfinx_multimesh.estimate.corners import Corners
from dolfinx_multimesh.estimate.error import Error
from dolfinx_multimesh.estimate.local_tables import local_tables
from dolfinx_multimesh.estimate.softening import add_softening
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.term.discretisation import Discretisation
from dolfinx_multimesh.term.ksp import Solver
from dolfinx_multimesh.term.mesh import TermMesh
from dolfinx_multimesh.term.preconditioner import System
from dolfinx_multimesh.term.solve import improve, tighten

# An estimate needs few digits, and takes two solves, of which the second also mends the first.
_RTOL = 0.1


class Estimator:
    """What the estimates of all terms of one solve share.

    Attributes:
        tables: The reference matrices of the local problems.
    """

    def __init__(self, discretisation: Discretisation, enrichment: str) -> None:
        self.discretisation, self._enrichment = discretisation, enrichment
        forest, operator, richer = (
            discretisation.forest,
            discretisation.operator,
            discretisation.richer,
        )
        degree, varying = richer or discretisation.degree, operator.materials is None
        self.tables = local_tables(
            forest.dim, degree, discretisation.top, enrichment, varying, richer is not None
        )
        if richer:
            self.corners = Corners(forest, discretisation.coarse.means, operator.dirichlet)

    def on(self, mesh: TermMesh) -> Callable[[System, Floats], Error]:
        """Return the map from a term's system and (cells, n) nodal values to its error."""
        estimate = self._corrected if self.discretisation.richer else self._plain
        return partial(estimate, LocalProblems(mesh, self.tables))

    def _plain(self, local: LocalProblems, system: System, w: Floats) -> Error:
        return error.plain(system.mesh, local.solve(system.b, system.c, w).values)

    def _corrected(self, local: LocalProblems, system: System, w: Floats) -> Error:
        mesh, b, c = system.mesh, system.b, system.c
        degree, richer = self.discretisation.degree, self.discretisation.richer or 0
        space, rtol = mesh.space(richer), tighten(mesh, _RTOL)
        raising = reference.raising(space.dim, degree, richer).T
        with ExitStack() as stack:
            solver = Solver(system, space, stack)
            x = improve(space, solver, w @ raising, rtol)
            better = space.function(x).on_cells()
            energies = b * local.diffusion_energies(better - w @ raising)
            beyond = local.solve(b, c, better)
            load = local.pollution_load(b, beyond)
            missed = self.corners.missed(mesh.cut, degree, richer)
            if missed is not None or mesh.cells.doubt is not None:
                force = b * local.diffusion_load(better)
                add_softening(system, better, force, missed, load, energies)
                del force
            pollution = space.assemble(load)
            del better, load  # The next solve is the peak of memory.
            x += solver.solve(pollution, rtol)
        values = local.polynomials(beyond.values, space.function(x).on_cells() - w @ raising)
        values[:, -1] = error.unresolved_source(system)
        if self._enrichment == "h":
            values[:, -1] = np.sqrt(values[:, -1] ** 2 + local.beyond_polynomials(beyond.values))
        return error.corrected(mesh, values, energies + np.abs(beyond.energies))
