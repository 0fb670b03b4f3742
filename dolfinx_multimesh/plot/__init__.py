"""Pictures of a result, on matplotlib. They need no screen, and under MPI no communication."""

from dolfinx_multimesh.plot._domain import mesh, solution
from dolfinx_multimesh.plot._history import cost, effectivity, estimates
from dolfinx_multimesh.plot._overview import overview
from dolfinx_multimesh.plot._terms import refinements, term_estimates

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
