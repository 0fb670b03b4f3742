"""Functions of an operator on the user's own space, distributed as DOLFINx and PETSc hold it."""

from dolfinx_multimesh.spectral.operator import SpectralOperator

__all__ = ["SpectralOperator"]
