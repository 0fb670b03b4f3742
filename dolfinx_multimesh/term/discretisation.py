"""What all meshes of one solve have in common."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dolfinx_multimesh._mpi import shared_errors
from dolfinx_multimesh.data.model import Model
from dolfinx_multimesh.data.operator import Operator
from dolfinx_multimesh.data.source import Source
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.forest.forest import Forest
from dolfinx_multimesh.forest.reference import Floats
from dolfinx_multimesh.term.coefficients import CellCoefficients, cell_coefficients, distortion
from dolfinx_multimesh.term.corners import Corners
from dolfinx_multimesh.term.forms import reference_tensors
from dolfinx_multimesh.term.local_tables import LocalTables, local_tables

# The distortion of a right triangle stretched five times, and a share of the cells.
_WELL_SHAPED, _FEW = 3.0, 0.05


@dataclass(frozen=True)
class PetscOptions:
    """The user's options, which apply on top of the built-in choice of solver."""

    values: Mapping[str, Any] = field(default_factory=dict)
    prefix: str | None = None

    def __bool__(self) -> bool:
        return bool(self.values) or self.prefix is not None


@dataclass(frozen=True)
class Discretisation:
    """The forest, the data on it, and the elements.

    Attributes:
        degree: The degree of the terms.
        richer: The degree of the corrected estimate's global solve; None for the paper's estimate.
        top: The degree of the polynomials that hold f and the estimated error.
        tensors: The reference tensors of the term's form, by degree.
        tables: The reference matrices of the local problems.
    """

    forest: Forest
    operator: Operator
    source: Source
    corners: Corners
    degree: int
    richer: int | None
    top: int
    enrichment: str
    tensors: Mapping[int, Floats]
    tables: LocalTables
    petsc: PetscOptions


def discretise(
    model: Model, degree: int, enrichment: str, corrected: bool, petsc: PetscOptions
) -> Discretisation:
    """Plant a forest, and compile the forms. Collective."""
    dim, operator = model.coarse.dim, model.operator
    # Two degrees more also catch errors that symmetry hides from the next one.
    top = degree + 2 if corrected else 2 * degree
    rule = None if operator.materials else reference.quadrature(dim, 2 * top)
    with shared_errors(model.coarse.comm):
        forest = model.coarse.plant()
        source = Source(model.f, forest, operator, model.s, top)
        cells = cell_coefficients(operator, forest, forest.roots, top)
        corners = Corners(forest, cells.means, operator.dirichlet)
    # On stretched cells local problems are not to be trusted, so the global solve does it all.
    richer = (top if _is_stretched(cells, dim) else degree + 1) if corrected else None
    degrees = sorted({1, degree, richer or degree})
    tensors = {p: reference_tensors(model.compiler, dim, p, rule) for p in degrees}
    tables = local_tables(dim, richer or degree, top, enrichment, rule is not None, corrected)
    return Discretisation(
        forest, operator, source, corners, degree, richer, top, enrichment, tensors, tables, petsc
    )


def _is_stretched(cells: CellCoefficients, dim: int) -> bool:
    """Return whether more than a few coarse cells, by number or by volume, are distorted."""
    distorted = distortion(cells.means, dim) > _WELL_SHAPED
    return bool(max(distorted.mean(), np.average(distorted, weights=cells.volumes)) > _FEW)
