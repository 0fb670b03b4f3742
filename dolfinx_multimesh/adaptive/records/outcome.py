"""What a solve has found after an iteration. Every rank holds all of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import dolfinx
from mpi4py import MPI

from dolfinx_multimesh.adaptive.forest import export
from dolfinx_multimesh.adaptive.geometry.coarse import CoarseMesh
from dolfinx_multimesh.adaptive.geometry.evaluator import Evaluator
from dolfinx_multimesh.adaptive.records.options import Options
from dolfinx_multimesh.adaptive.records.piecewise import Piecewise
from dolfinx_multimesh.common.arrays import Flags, Floats
from dolfinx_multimesh.rational import RationalScheme


@dataclass(frozen=True)
class Record:
    """One iteration. An estimate that was not computed is None.

    Attributes:
        iteration: Its number, from 0.
        dofs: The free unknowns on the union mesh.
        solved_dofs: The unknowns of the terms that it solved, which is the paper's totcost.
        seconds: The time from the start of the solve to the end of this iteration.
        error_estimate: The estimated L2 error, all sources included.
        triangle_estimate: The paper's η, the sum of `term_estimates`.
        union_estimate: The paper's η̃, which `estimator="union"` computes.
        term_estimates: For each term, its estimate times its weight |a_l|.
    """

    iteration: int
    dofs: int
    solved_dofs: int
    seconds: float
    error_estimate: float | None
    triangle_estimate: float
    union_estimate: float | None
    term_estimates: Floats = field(repr=False, compare=False)


@dataclass(frozen=True, eq=False)
class Term:
    """One term, `b L w + c w = f`, of the sum `u = Σ a w`.

    Attributes:
        a: Its weight.
        b: The factor of L.
        c: The factor of the identity.
        dofs: The free unknowns of its mesh.
        refinements: In how many iterations its mesh was refined.
        estimate: The estimated L2 error of w, not weighted by a.
    """

    a: float
    b: float
    c: float
    dofs: int
    refinements: int
    estimate: float
    _piecewise: Callable[[], Piecewise] = field(repr=False)

    def mesh(self) -> dolfinx.mesh.Mesh:
        """Build the term's mesh, whole, on the calling rank."""
        w = self._piecewise()
        return export.mesh(MPI.COMM_SELF, w.forest, w.cut)

    def solution(self) -> dolfinx.fem.Function:
        """Build w, whole, on the calling rank."""
        return self._piecewise().function(MPI.COMM_SELF, "w")


@dataclass(frozen=True, eq=False)
class Internals:
    """The part of an outcome that is for this package's own layers, and not public.

    Attributes:
        u: The sum of the terms, on the union mesh.
        w: Builds the solution of the term with an index.
        coarse: The user's mesh.
        dirichlet: On which of its facets u = 0.
        options: The options of the solve.
        lambda_min: The lower bound of the spectrum.
        obstacle: Why the loop ended short of the tolerance, if it did.
        outlook: Why it is expected to, if it is.
    """

    u: Piecewise
    w: Callable[[int], Piecewise]
    coarse: CoarseMesh
    dirichlet: Flags
    options: Options
    lambda_min: float
    obstacle: str | None
    outlook: str | None

    @cached_property
    def evaluator(self) -> Evaluator:
        """The values of u at any points."""
        u = self.u
        return Evaluator(self.coarse.forest, self.dirichlet, u.forest, u.cut, u.degree, u.values)


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    """The data of a `Result`, which documents it and adds the methods."""

    error_estimate: float
    tolerance: float
    converged: bool
    scheme: RationalScheme
    terms: tuple[Term, ...]
    history: tuple[Record, ...]
    internals: Internals
