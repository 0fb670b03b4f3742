"""Pictures of a result, on matplotlib. They need no screen, and under MPI no communication."""

from dolfinx_multimesh.plot.domain import mesh, solution
from dolfinx_multimesh.plot.history import cost, effectivity, estimates
from dolfinx_multimesh.plot.summary import overview
from dolfinx_multimesh.plot.terms import refinements, term_estimates

__all__ = [
    "cost",
    "effectivity",
    "estimates",
    "mesh",
    "overview",
    "refinements",
    "solution",
    "term_estimates",
]
