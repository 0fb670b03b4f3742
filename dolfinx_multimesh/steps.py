"""The steps of the adaptive loop, for users who write a loop of their own."""

from collections.abc import Sequence

import dolfinx
import numpy as np
from numpy.typing import ArrayLike

from dolfinx_multimesh.adaptive.loop import snapshot
from dolfinx_multimesh.adaptive.loop.budget import tighten
from dolfinx_multimesh.adaptive.loop.estimates import Estimate, estimate_error
from dolfinx_multimesh.adaptive.loop.family import Family
from dolfinx_multimesh.adaptive.loop.start import Starter
from dolfinx_multimesh.adaptive.loop.strategies import own_meshes
from dolfinx_multimesh.adaptive.records.options import checked_options
from dolfinx_multimesh.adaptive.records.outcome import Term
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.common.threads import one_thread
from dolfinx_multimesh.problem import FractionalProblem, warn_of_plan
from dolfinx_multimesh.progress import Progress
from dolfinx_multimesh.rational import RationalScheme


class Multimesh:
    """The terms of a scheme, each on a mesh of its own, starting from the coarse mesh.

    A loop calls `solve`, `estimate`, `mark(indicators())` and `refine`, and `union` at the end.
    Under MPI all methods are collective, and all ranks see and give the data of all terms.
    """

    def __init__(
        self,
        problem: FractionalProblem,
        tol: float | None = None,
        *,
        rtol: float | None = None,
        scheme: str | RationalScheme = "bura",
        refinement: str = "forest",
        enrichment: str = "p",
        estimator: str = "summed",
        layers: bool | None = None,
    ) -> None:
        """Choose the degree, the layers, the scheme and the quadrature of f for the tolerance.

        The arguments after `problem` are those of `FractionalProblem.solve`. The tolerance stops
        nothing: that is up to your loop.
        """
        if not isinstance(problem, FractionalProblem):
            raise TypeError(f"problem must be a FractionalProblem, not {type(problem).__name__}")
        model = problem.internals
        self._options = options = checked_options(
            model.coarse.comm,
            model.s,
            tol=tol,
            rtol=rtol,
            scheme=scheme,
            refinement=refinement,
            enrichment=enrichment,
            estimator=estimator,
            layers=layers,
        )
        with one_thread(), Progress(model.coarse.comm, None).working():
            self._starter = Starter(model.reread(), options, warn_of_plan)
            self._plan = self._starter.first_plan()
            self._family = self._starter.start(self._plan)
        self._estimate: Estimate | None = None

    @property
    def scheme(self) -> RationalScheme:
        """The rational scheme."""
        return self._family.scheme

    @property
    def dofs(self) -> int:
        """The free unknowns on the union mesh."""
        return self._family.union.dofs

    def solve(self) -> int:
        """Solve the terms whose meshes are new, and return the number of their unknowns.

        If the scheme or the quadrature turns out too coarse, it is tightened and all terms are
        solved again. So the number of terms can change. If the layers do, the meshes start anew.
        """
        family: Family | None = self._family
        solved = 0
        with one_thread(), Progress(self._family.comm, None).working():
            while family is not None:
                self._family = family = family.solve()
                self._estimate = estimate = estimate_error(family, self._options)
                solved += family.solved_dofs
                if plan := self._starter.revise(self._plan, family, estimate):
                    self._plan, family = plan, self._starter.start(plan)
                else:
                    family = tighten(family, estimate, self._options)
        return solved

    def estimate(self) -> float:
        """Return the estimated L2 error of the sum, all sources included."""
        return self._require_solved().total

    def indicators(self) -> list[Floats]:
        """Return for each term the weighted indicator of each cell.

        Entry k is for the cell of the term's mesh whose `original_cell_index` is k.
        """
        self._require_solved()
        family = self._family
        mine = {term: np.sqrt(mesh.squares) for term, mesh in own_meshes(family).items()}
        found = {term: x for part in family.comm.allgather(mine) for term, x in part.items()}
        return [found[term] for term in range(len(family.scheme))]

    def refine(self, marked: Sequence[ArrayLike]) -> None:
        """Bisect for each term the cells with the given indices, and what conformity needs."""
        family, marks = self._family, {}
        with shared_errors(family.comm):
            if len(marked) != len(family.scheme):
                raise ValueError(
                    f"marked must hold one array for each of {len(family.scheme)} terms"
                )
            for term, state in family.local.items():
                cells, size = np.asarray(marked[term]), len(state.cut)
                if cells.size == 0:
                    continue
                if cells.dtype.kind not in "iu" or not 0 <= cells.min() <= cells.max() < size:
                    raise ValueError(f"marked[{term}] must hold cell indices below {size}")
                if not family.discretisation.forest.divisible(state.cut[cells.ravel()]).all():
                    raise ValueError(f"marked[{term}] holds a cell too small for double precision")
                marks[term] = state.cut[cells.ravel()]
        self._family, self._estimate = family.refine(marks), None

    def union(self) -> dolfinx.fem.Function:
        """Return the sum of the terms, as a function on the union mesh."""
        self._require_solved()
        return snapshot.total(self._family).function(self._family.comm, "u")

    def terms(self) -> tuple[Term, ...]:
        """Return the terms, as `Result.terms` holds them."""
        self._require_solved()
        return snapshot.terms(self._family, snapshot.solutions(self._family))

    def _require_solved(self) -> Estimate:
        if self._estimate is None:
            raise RuntimeError("the meshes are new: call solve() first")
        return self._estimate
