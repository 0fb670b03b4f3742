"""All the data of a problem, read from the user's objects at one moment."""

from dataclasses import dataclass, replace

import numpy as np

from dolfinx_multimesh.adaptive.data.compiler import Compiler
from dolfinx_multimesh.adaptive.data.field import Field, as_field
from dolfinx_multimesh.adaptive.data.operator import Operator
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.geometry.coarse import CoarseMesh
from dolfinx_multimesh.adaptive.geometry.conditions import Conditions, check_zero
from dolfinx_multimesh.common.mpi import require_same, shared_errors
from dolfinx_multimesh.common.petsc import PetscOptions

# By dimension.
HIGHEST_DEGREE = {2: 8, 3: 5}


@dataclass(frozen=True)
class Model:
    """The arguments of `FractionalProblem`, checked and the same on all ranks. Collective."""

    coarse: CoarseMesh
    s: float
    f: Field
    operator: Operator
    degree: int | None  # None stands for "auto".
    compiler: Compiler
    petsc: PetscOptions
    conditions: Conditions = ()
    memory: float = np.inf  # The bytes that a rank can have.

    def __post_init__(self) -> None:
        comm, operator = self.coarse.comm, self.operator
        with shared_errors(comm):
            forest = self.coarse.forest
            values = self.f.sample(forest, forest.roots, reference.quadrature(forest.dim, 2)[0])
        # Six digits forgive processors that round differently.
        seen = np.abs(values).mean(), operator.least_diffusion.mean(), operator.lambda_min
        require_same(comm, "the values of f or of the coefficients", [f"{x:.5e}" for x in seen])

    def reread(self) -> "Model":
        """Return the model with the values that the user's objects have now. Collective."""
        coarse, compiler, old = self.coarse, self.compiler, self.operator
        check_zero(coarse, self.conditions)
        f = as_field("f", self.f.given, coarse, compiler)
        A = as_field("diffusion", old.diffusion.given, coarse, compiler, matrix=True)
        c = as_field("reaction", old.reaction.given, coarse, compiler)
        with shared_errors(coarse.comm):
            operator = old.updated(coarse, A, c)
        return replace(self, f=f, operator=operator)
