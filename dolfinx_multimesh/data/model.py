"""All the data of a problem, read from the user's objects at one moment."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_multimesh._mpi import require_same, shared_errors
from dolfinx_multimesh.data.compiler import Compiler
from dolfinx_multimesh.data.field import Field, as_field
from dolfinx_multimesh.data.operator import Operator
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.forest.coarse import CoarseMesh
from dolfinx_multimesh.forest.reference import Flags


@dataclass(frozen=True)
class Model:
    """L^s u = f on a coarse mesh, the same on all ranks."""

    coarse: CoarseMesh
    s: float
    f: Field
    operator: Operator
    compiler: Compiler


def read_model(
    coarse: CoarseMesh,
    s: float,
    f: Any,
    diffusion: Any,
    reaction: Any,
    dirichlet: Flags,
    lambda_min: float | None,
    compiler: Compiler,
    operator: Operator | None = None,
) -> Model:
    """Copy and check the user's data, but keep an unchanged `operator`. Collective."""
    source = as_field("f", f, coarse, compiler)
    A = as_field("diffusion", diffusion, coarse, compiler, matrix=True)
    c = as_field("reaction", reaction, coarse, compiler)
    with shared_errors(coarse.comm):
        forest = coarse.plant()
        values = source.sample(forest, forest.roots, reference.quadrature(coarse.dim, 2)[0])
        operator = operator or Operator(forest, A, c, dirichlet, lambda_min)
    # Six digits forgive processors that round differently.
    seen = np.abs(values).mean(), operator.least_diffusion.mean(), operator.lambda_min
    require_same(coarse.comm, "the values of f or of the coefficients", [f"{x:.5e}" for x in seen])
    return Model(coarse, s, source, operator, compiler)
