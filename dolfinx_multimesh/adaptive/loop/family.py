"""The terms of a scheme, each on its mesh and its rank: the steps solve and refine."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from dolfinx_multimesh.adaptive.data.source import Source
from dolfinx_multimesh.adaptive.estimate.error import Error, Estimator
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.forest.union import decode, encode
from dolfinx_multimesh.adaptive.loop import balance
from dolfinx_multimesh.adaptive.loop.sums import UnionMesh
from dolfinx_multimesh.adaptive.term.discretisation import Discretisation
from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.adaptive.term.preconditioner import System
from dolfinx_multimesh.adaptive.term.solve import COLD_RTOL, check_spectrum, solve_term
from dolfinx_multimesh.adaptive.term.space import Nodal
from dolfinx_multimesh.common.arrays import Floats, Ints, Longs
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.rational import RationalScheme

# Even a term of next to no weight is solved to this share of its size.
_ROUGHEST = 1e-2
# The user's mesh may well beat the tolerance. This share of the solvers' allowance hardly spoils
# that.
_WITHOUT_PLAN = 0.03
# Above degree 1, setting up a mesh takes longer than a term's solve on it. So a term with this
# share of the union's cells is solved faster on the union, whose set-up it shares. On squares and
# cubes at degrees 2 to 5 that saved up to 45%, and 0.5 saved less.
_MOST = 0.3
# With fewer unknowns, a full solve takes too little time to save any.
_LARGE = 10_000

# For each term of this rank that is to be refined, the forest cells to bisect.
Marks = Mapping[int, Ints]
Refine = Callable[[Forest, Ints, Ints], Ints]


@dataclass(frozen=True)
class TermSolution:
    """A term's solution, its error, and whether its solvers needed more than smoothing."""

    w: Nodal
    error: Error
    stiff: bool

    @property
    def dofs(self) -> int:
        """The number of free unknowns."""
        return len(self.w.x) - 1


@dataclass(frozen=True)
class TermState:
    """A term's mesh, with either its solution or at most an earlier one to start from."""

    cut: Ints
    solution: TermSolution | None = None
    guess: Nodal | None = None


@dataclass(frozen=True)
class Family:
    """The state of all terms. The steps return a new family, and are collective.

    Each term is scaled so that b λ_min + c = 1, since a scheme's coefficients can span hundreds of
    orders of magnitude. The arrays have one entry for each term, and are the same on all ranks.

    Attributes:
        scheme_error: The scheme's largest error on the spectrum.
        local: The terms that this rank owns.
        dofs: The free unknowns at the last solve.
        estimates: The estimated L2 errors of the scaled terms at the last solve.
        accuracy: The error, relative to f, that the linear solvers of all terms may leave.
        solved_dofs: The unknowns of the terms that the last solve had to solve.
    """

    comm: MPI.Comm
    discretisation: Discretisation
    estimator: Estimator
    bisect: Refine
    scheme: RationalScheme
    scheme_error: float
    local: Mapping[int, TermState]
    union: UnionMesh
    owners: Longs
    refinements: Longs
    dofs: Longs
    estimates: Floats
    accuracy: float
    solved_dofs: int = 0

    @classmethod
    def start(
        cls,
        it: Discretisation,
        estimator: Estimator,
        bisect: Refine,
        cut: Ints,
        scheme: RationalScheme,
        accuracy: float,
    ) -> "Family":
        """Put all terms on one mesh."""
        comm, zeros = it.model.coarse.comm, np.zeros(len(scheme), np.int64)
        owners = balance.first_deal(len(scheme), comm.size)
        local = {int(term): TermState(cut) for term in np.flatnonzero(owners == comm.rank)}
        states = local, _union(it, local), owners, zeros, zeros, np.zeros(len(scheme))
        error = scheme.error(it.operator.lambda_min)
        return cls(comm, it, estimator, bisect, scheme, error, *states, accuracy)

    @property
    def scales(self) -> Floats:
        """What each term's coefficients are divided by."""
        return self.scheme.b * self.discretisation.operator.lambda_min + self.scheme.c

    @property
    def coefficients(self) -> tuple[Floats, Floats, Floats]:
        """The scaled a, b and c."""
        scales = self.scales
        return self.scheme.a / scales, self.scheme.b / scales, self.scheme.c / scales

    @property
    def solutions(self) -> dict[int, TermSolution]:
        """The solutions of this rank's terms."""
        return {term: state.solution for term, state in self.local.items() if state.solution}

    @cached_property
    def sum(self) -> Floats:
        """The (cells, n) nodal values of Σ a_l w_l on this rank's union cells. Collective."""
        a, it = self.coefficients[0], self.discretisation
        parts = ((a[term], s.w.cut, s.w.on_cells()) for term, s in self.solutions.items())
        return self.union.sum(parts, reference.restrictions(it.forest.dim, it.degree))

    @cached_property
    def shared_error(self) -> Floats:
        """The coefficients of Σ a_l e_l, if all terms have one mesh. Collective."""
        a, errors = self.coefficients[0], {t: s.error for t, s in self.solutions.items()}
        return self.comm.allreduce(sum(a[t] * e.scale * e.shape for t, e in errors.items()))

    def solve(self, advance: Callable[[float], None] = lambda _: None) -> "Family":
        """Solve and estimate the terms whose meshes are new. `advance` hears the share done."""
        local, report = dict(self.local), np.zeros((3, len(self.scheme)))
        waiting = defaultdict(list)
        for term, state in local.items():
            if state.solution is None:
                waiting[id(state.cut)].append(term)
        done, work = 0, sum(len(x.cut) for x in local.values() if x.solution is None)
        with shared_errors(self.comm):
            # The largest meshes go first, while the fewest results take up memory.
            for terms in sorted(waiting.values(), key=lambda terms: -len(local[terms[0]].cut)):
                cut = local[terms[0]].cut
                for term, solution in self._solve_on(cut, {t: local[t].guess for t in terms}):
                    local[term] = TermState(solution.w.cut, solution)
                    report[2, term] = solution.dofs
                    advance((done := done + len(cut)) / work)
        solved = replace(self, local=local)
        for term, solution in solved.solutions.items():
            report[:2, term] = solution.dofs, solution.error.norm
        dofs, estimates, cost = self.comm.allreduce(report)
        return replace(
            solved, dofs=dofs.astype(np.int64), estimates=estimates, solved_dofs=int(cost.sum())
        )

    def refine(self, marks: Marks, *, share: bool = False) -> "Family":
        """Bisect the marked cells, and deal the terms out by the work that lies ahead.

        With `share`, those that then have most of the union mesh take all of it.
        """
        local, report, solutions = dict(self.local), np.zeros((2, len(self.scheme))), self.solutions
        finer: dict[tuple[int, bytes], Ints] = {}  # Terms that are marked alike stay on one mesh.
        with shared_errors(self.comm):
            for term, cells in marks.items():
                if (key := (id(local[term].cut), cells.tobytes())) not in finer:
                    finer[key] = self.bisect(self.discretisation.forest, local[term].cut, cells)
                local[term] = TermState(finer[key], guess=_latest(local[term]))
                report[:, term] = len(finer[key]), term in solutions and solutions[term].stiff
        sizes, stiff = self.comm.allreduce(report)
        whole = _union(self.discretisation, local)
        cut = whole.tree.cut
        sharing = share & (sizes >= _MOST * len(cut))
        sharing &= np.count_nonzero(sharing) > 1
        costs = np.where(sharing, _MOST * len(cut), sizes) * np.where(stiff, balance.STIFF, 1)
        owners = balance.deal(costs, self.owners, self.comm.size)
        local = self._migrate(local, owners)
        local |= {term: replace(local[term], cut=cut) for term in local if sharing[term]}
        return replace(
            self,
            local=local,
            union=whole,
            owners=owners,
            refinements=self.refinements + (sizes > 0),
        )

    def restart(self, scheme: RationalScheme, source: Source, accuracy: float) -> "Family":
        """Drop all solutions. Each term of `scheme` takes the mesh of the most similar old term."""
        it = replace(self.discretisation, source=source)
        if scheme is self.scheme:
            local = {t: TermState(x.cut, guess=_latest(x)) for t, x in self.local.items()}
            return replace(self, discretisation=it, local=local, accuracy=accuracy)

        def position(of: RationalScheme) -> Floats:
            tiny = np.finfo(float).tiny
            return np.log(of.b + tiny) - np.log(of.c + tiny)

        old = np.abs(position(scheme)[:, None] - position(self.scheme)).argmin(axis=1)
        local = {t: TermState(self.local[o].cut) for t, o in enumerate(old) if o in self.local}
        return replace(
            self,
            discretisation=it,
            scheme=scheme,
            scheme_error=scheme.error(it.operator.lambda_min),
            local=local,
            union=_union(self.discretisation, local),
            owners=self.owners[old],
            refinements=self.refinements[old],
            dofs=self.dofs[old],
            estimates=self.estimates[old],
            accuracy=accuracy,
        )

    def _solve_on(
        self, cut: Ints, guesses: dict[int, Nodal | None]
    ) -> Iterator[tuple[int, TermSolution]]:
        """Solve and estimate the terms that have one mesh."""
        mesh, (a, b, c) = TermMesh(self.discretisation, cut), self.coefficients
        estimate, it = self.estimator(mesh), self.discretisation
        # Only the hierarchical estimate counts what a solver leaves.
        large = it.summed and mesh.space(it.degree).size > _LARGE
        share = 1 if it.hp else _WITHOUT_PLAN if large else 0
        rtol = np.clip(share * self.accuracy / len(a) / (np.abs(a) + 1e-300), COLD_RTOL, _ROUGHEST)
        if it.hp:
            # At a small s, many terms have layers far thinner than any cell. To within their
            # tolerance, all of those are the one projection of f.
            alike = b * mesh.largest_eigenvalue <= rtol / 10 * c
            b, c = np.where(alike, 0, b), np.where(alike, 1, c)
            rtol[alike] = rtol[alike].min(initial=1)
        solved: dict[tuple[float, float, float], TermSolution] = {}
        # The more diffusion a term has, the lower is its Rayleigh quotient.
        smoothest = -1 if it.operator.guaranteed else b[list(guesses)].max()
        for term in list(guesses):
            guess = guesses.pop(term)
            if (key := (b[term], c[term], rtol[term])) not in solved:
                with System(mesh, b[term], c[term]) as system:
                    w = solve_term(system, guess, rtol[term])
                    if b[term] == smoothest:
                        check_spectrum(system, w.on_cells())
                    stiff = system.needs_more_than_smoothing(mesh.space(it.degree))
                    solved[key] = TermSolution(w, estimate(system, w.on_cells()), stiff)
            yield term, solved[key]

    def _migrate(self, local: dict[int, TermState], owners: Longs) -> dict[int, TermState]:
        """Send terms that wait for a solve to their new owners."""
        if np.array_equal(owners, self.owners):
            return local
        it, letters = self.discretisation, [list[tuple]() for _ in range(self.comm.size)]
        for term in [term for term in local if owners[term] != self.comm.rank]:
            state = local.pop(term)
            guess = state.guess and state.guess.pack(it.forest)
            letters[owners[term]].append((term, encode(it.forest, state.cut), guess))
        for letter in self.comm.alltoall(letters):
            for term, name, packed in letter:
                guess = packed and Nodal.unpack(it.forest, it.degree, it.operator.dirichlet, packed)
                local[term] = TermState(decode(it.forest, name).cut, guess=guess)
        return local


def _latest(state: TermState) -> Nodal | None:
    return state.solution.w if state.solution else state.guess


def _union(it: Discretisation, local: Mapping[int, TermState]) -> UnionMesh:
    cuts = [state.cut for state in local.values()]
    return UnionMesh(it.model.coarse.comm, it.forest, cuts, it.degree, it.operator.dirichlet)
