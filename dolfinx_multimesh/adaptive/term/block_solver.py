"""Conjugate gradients for a term of high degree, on a matrix in blocks.

The preconditioner is a forward and a backward sweep. Between them come a correction by linear
elements, and exact ones on badly shaped cells and across interfaces. The loop is our own, and not a
KSP, since it takes the matrix's product from the sweeps. That saves one pass over memory in three.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from dolfinx_multimesh.adaptive.term import block_sweeps
from dolfinx_multimesh.adaptive.term.direct_solver import DirectSolver
from dolfinx_multimesh.adaptive.term.ksp import tighten, watched
from dolfinx_multimesh.adaptive.term.patches import Subspace
from dolfinx_multimesh.adaptive.term.preconditioner import System
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.arrays import Array, Floats

# In single precision the residual is computed anew, in double, whenever it has fallen by this.
_ROUND = 1e-4
# Even a small correction gets this far, so that its smooth part is right. On solids with re-entrant
# edges, the estimate then agreed to three digits with that from full solves.
_ROUGHEST = 0.2
# With this further factor on the norm, the gain's L2 error was within its tolerance on 43 of 47
# solids with flat, long and sliver cells, and at most 1.6 times that on the others.
_ON_SOLIDS = 1.3
# Few solves take more iterations. Only then is a factorisation priced.
_USUAL = 40
# An iteration takes as long for each entry as a factorisation for so many multiplications.
_PER_ENTRY = 4
_MOST_ITERATIONS = 2000


class BlockSolver:
    """It holds until the next one is made on the same mesh.

    It turns to a factorisation once its iterations have taken as long as that would.
    """

    def __init__(self, system: System, space: Space) -> None:
        self._system, self._space, mesh = system, space, system.mesh
        parts = space.block_parts(mesh.precision)
        self._direct: DirectSolver | None = None
        self._layout, self._entries = parts.layout, mesh.room(len(parts.entries) // 2)
        self._unit = parts.combine(system.b, system.c, self._entries)
        self._linear = system.linear_correction(space)
        self._subspaces, distortion = list[Subspace](), mesh.distortion
        if system.needs_more_than_smoothing(space):
            patch, distortion = mesh.patch(space.degree, len(self._entries))
            trace = mesh.interfaces.trace(space, np.sqrt(system.b / (system.c + 1e-300)))
            self._subspaces = [x for x in (patch, trace) if x is not None]
        for subspace in self._subspaces:
            subspace.fronts.factorise(system.b, system.c)
        # The natural norm understates the error by the root of the condition number, which the mass
        # limits. On triangles that grows also with the degree, as their entities take many strips.
        self._understated = min(distortion, np.sqrt(1 + system.diffusion_over_mass(space)))
        self._understated *= np.sqrt(mesh.interfaces.untraced)
        self._understated *= max(space.degree / 3, 1) if space.dim == 2 else _ON_SOLIDS
        self._iterations, self._first_goal = 0, 0.0

    def solve(self, rhs: Floats, rtol: float) -> Floats:
        """Return the solution, with an error of about `rtol` times its size.

        A later one is taken to correct the first, and may have as large an error as that.
        """
        mesh = self._system.mesh
        rtol = tighten(mesh, rtol, self._understated)
        if not self._direct:
            x = watched(mesh, rhs, lambda b, report: self._refine(b, rtol, report))
            if np.isfinite(x).all():
                return x
            self._direct = DirectSolver(self._system, self._space)
        return self._direct.solve(rhs, rtol)

    def _refine(self, rhs: Floats, rtol: float, report: Callable[[float], None]) -> Floats:
        """Return the solution, or NaN if the iteration is given up."""
        x, goal = np.zeros(len(rhs)), 0.0
        reach = _ROUND if self._entries.dtype == np.float32 else 0.0
        residual, space, b, c = rhs, self._space, self._system.b, self._system.c
        while size := np.abs(residual).max():
            step, first = np.zeros((len(rhs) + 3) & -4, self._entries.dtype), 0.0
            for norm in self._iterate(residual / size, step):
                first = first or size * norm
                goal = goal or max(rtol * first, min(self._first_goal, _ROUGHEST * first))
                self._first_goal = self._first_goal or goal
                report(size * norm)
                self._iterations += 1
                if not norm >= 0 or (self._iterations > _USUAL and self._iterations > self._limit):
                    return x * np.nan
                # A round that would end just short of the goal goes on.
                last = 3 * goal > reach * first
                if size * norm <= (goal if last else reach * first):
                    break
            x += size / self._unit * step[: len(x)].astype(float)
            if last:  # An earlier round's norm may pass the goal, but its rounding errors do not.
                break
            residual = rhs - space.times(b, c, space.function(x).on_cells())
        return x

    @cached_property
    def _limit(self) -> float:
        return min(self._space.tree.work / (_PER_ENTRY * len(self._entries)), _MOST_ITERATIONS)

    def _iterate(self, rhs: Floats, x: Array) -> Iterator[float]:
        """Improve x step by step, and yield the natural norm of the residual before each.

        With the recurrence of Chronopoulos and Gear, a step's length needs only z·Az of the
        preconditioned residual z. The rest of A z then comes with the next forward sweep.
        """
        given = self._layout, self._entries
        r, p, product, lower, y, z, upper, excess = np.zeros((8, len(x)), x.dtype)
        r[: len(rhs)], alpha, before, energy = rhs, 0.0, np.inf, 0.0
        while True:
            block_sweeps.forward(*given, alpha, z, r, lower, y, excess)
            self._correct(excess[: len(rhs)], y[: len(rhs)])
            excess[:] = 0
            r -= alpha * lower
            product += lower
            block_sweeps.backward(*given, r, y, z, upper, excess)
            square, own = block_sweeps.products(r, z, upper, excess)
            excess[:] = 0
            if square == 0:
                yield 0.0
            beta = square / before
            before, energy = square, own - beta**2 * energy
            alpha = square / energy if square > 0 < energy else np.nan
            block_sweeps.advance(alpha, beta, z, upper, p, product, x, r)
            yield float(np.sqrt(alpha * energy))

    def _correct(self, excess: Array, x: Array) -> None:
        """Take from x the answers to the load `excess`."""
        if self._linear is not None:
            self._linear(excess, -self._unit, x)
        for subspace in self._subspaces:
            subspace.correct(excess, -self._unit, x)
