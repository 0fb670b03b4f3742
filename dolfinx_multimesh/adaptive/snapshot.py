"""A solved family as plain arrays that every rank holds whole."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import dolfinx
import numpy as np
from mpi4py import MPI

from dolfinx_multimesh.adaptive import estimates
from dolfinx_multimesh.adaptive.family import Family
from dolfinx_multimesh.forest import export, points, reference
from dolfinx_multimesh.forest.forest import Forest
from dolfinx_multimesh.forest.reference import Floats, Ints
from dolfinx_multimesh.term.space import Nodal


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A finite element function with (cells, n) nodal values on a cut."""

    forest: Forest
    cut: Ints
    degree: int
    values: Floats

    def __call__(self, x: Floats) -> Floats:
        """Return the values at (n, dim) points, with NaN outside the domain."""
        roots, local = points.find_roots(self.forest, x)
        inside, out = roots >= 0, np.full(len(x), np.nan)
        if inside.any():
            cells, local = points.descend(self.forest, self.cut, roots[inside], local[inside])
            basis = reference.nodal(self.degree, local)
            out[inside] = np.einsum("pi,pi->p", self.values[cells], basis)
        return out

    def function(self, comm: MPI.Comm, name: str) -> dolfinx.fem.Function:
        """Return it as a DOLFINx function on a new mesh. Collective."""
        mesh = export.mesh(comm, self.forest, self.cut)
        return export.function(mesh, self.degree, self.values, name)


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


def total(family: Family) -> Piecewise:
    """Return the sum of the terms on the union mesh. Collective."""
    values = family.union.gather(estimates.solution(family))
    return Piecewise(family.setting.forest, family.union.tree.cut, family.setting.degree, values)


def terms(family: Family) -> tuple[Term, ...]:
    """Return all ranks' terms. Collective."""
    forest, degree, scheme = family.setting.forest, family.setting.degree, family.scheme
    own = {term: solution.w for term, solution in family.solutions.items()}
    packed = {term: w.pack(forest) for term, w in own.items()} if family.comm.size > 1 else {}
    packed = {term: w for part in family.comm.allgather(packed) for term, w in part.items()}

    def piecewise(term: int, scale: float) -> Piecewise:
        w = own.get(term) or Nodal.unpack(forest, packed[term])
        return Piecewise(forest, w.cut, degree, w.on_cells() / scale)

    return tuple(
        Term(
            a=float(scheme.a[term]),
            b=float(scheme.b[term]),
            c=float(scheme.c[term]),
            dofs=int(family.dofs[term]),
            refinements=int(family.refinements[term]),
            estimate=float(family.estimates[term] / scale),
            _piecewise=partial(piecewise, term, scale),
        )
        for term, scale in enumerate(family.scales)
    )
