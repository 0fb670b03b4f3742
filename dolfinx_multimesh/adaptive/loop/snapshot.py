"""A solved family as plain arrays that every rank holds whole."""

from collections.abc import Callable
from functools import partial

from dolfinx_multimesh.adaptive.loop.family import Family
from dolfinx_multimesh.adaptive.records.outcome import Term
from dolfinx_multimesh.adaptive.records.piecewise import Piecewise
from dolfinx_multimesh.adaptive.term.space import Nodal


def total(family: Family) -> Piecewise:
    """Return the sum of the terms on the union mesh. Collective."""
    forest, degree = family.discretisation.forest, family.discretisation.degree
    return Piecewise(forest, family.union.tree.cut, degree, family.union.gather(family.sum))


def solutions(family: Family) -> Callable[[int], Piecewise]:
    """Return what builds any rank's term from its index, with no communication. Collective."""
    forest, degree = family.discretisation.forest, family.discretisation.degree
    own, scales = {term: solution.w for term, solution in family.solutions.items()}, family.scales
    packed = {term: w.pack(forest) for term, w in own.items()} if family.comm.size > 1 else {}
    packed = {term: w for part in family.comm.allgather(packed) for term, w in part.items()}
    dirichlet = family.discretisation.operator.dirichlet

    def piecewise(term: int) -> Piecewise:
        w = own.get(term) or Nodal.unpack(forest, degree, dirichlet, packed[term])
        return Piecewise(forest, w.cut, degree, w.on_cells() / scales[term])

    return piecewise


def terms(family: Family, solution: Callable[[int], Piecewise]) -> tuple[Term, ...]:
    """Return all ranks' terms, given what `solutions` returns."""
    scheme = family.scheme
    return tuple(
        Term(
            a=float(scheme.a[term]),
            b=float(scheme.b[term]),
            c=float(scheme.c[term]),
            dofs=int(family.dofs[term]),
            refinements=int(family.refinements[term]),
            estimate=float(family.estimates[term] / scale),
            _piecewise=partial(solution, term),
        )
        for term, scale in enumerate(family.scales)
    )
