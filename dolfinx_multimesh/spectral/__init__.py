"""Functions of an operator on the user's own space, distributed as DOLFINx and PETSc hold it."""

from dolfinx_multimesh.spectral.fields.conditioned import ConditionedField
from dolfinx_multimesh.spectral.fields.matern import MaternField
from dolfinx_multimesh.spectral.operator import SpectralOperator

__all__ = ["ConditionedField", "MaternField", "SpectralOperator"]
