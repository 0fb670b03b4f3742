"""What all meshes of one solve have in common."""

import numpy as np

from dolfinx_multimesh.common.mpi import shared_errors
from dolfinx_multimesh.data.model import Model
from dolfinx_multimesh.data.source import Source
from dolfinx_multimesh.forest import reference
from dolfinx_multimesh.forest.subdivision import Subdivision
from dolfinx_multimesh.term.coefficients import CellCoefficients, cell_coefficients, distortion
from dolfinx_multimesh.term.forms import reference_tensors

# The distortion of a right triangle stretched five times, and a share of the cells.
_WELL_SHAPED, _FEW = 3.0, 0.05


def hp_top(dim: int, degree: int) -> int:
    """Return the richer degree of the hp estimate.

    In 3D two degrees more would double the time. There the remainder of f has to catch what
    symmetry hides from the next degree.
    """
    return degree + (2 if dim == 2 else 1)


class Discretisation:
    """A forest, the model's data on it, and the elements. Creation is collective.

    Attributes:
        source: f on the cells of the forest.
        coarse: A and c on the cells of the user's mesh.
        degree: The degree of the terms.
        hp: Whether there are layers or a degree above 3, which have an estimate of their own.
        richer: The degree of the corrected estimate's global solve; None for the paper's estimate.
        top: The degree of the polynomials that hold f and the estimated error.
        tensors: The reference tensors of the term's form, by degree.
    """

    def __init__(
        self,
        model: Model,
        degree: int,
        *,
        corrected: bool,
        layers: Subdivision | None = None,
        lender: Source | None = None,
    ) -> None:
        """Plant the forest, on the mesh with `layers` if there is one.

        A `lender` on the user's mesh gives its forest and its samples of f, if they are enough.
        """
        self.model, self.operator, self.degree = model, model.operator, degree
        coarse, dim = model.coarse, model.coarse.dim
        self.hp = corrected and (degree > 3 or layers is not None)
        # Two degrees more also catch errors that symmetry hides from the next one.
        self.top = top = hp_top(dim, degree) if self.hp else degree + 2 if corrected else 2 * degree
        with shared_errors(coarse.comm):
            if lender is not None and layers is None and lender.degree >= top:
                self.source = lender
            else:
                forest = coarse.plant() if layers is None else layers.plant(coarse.forest)
                self.source = Source(model.f, forest, self.operator, model.s, top)
            self.forest = self.source.forest
            self.coarse = cell_coefficients(self.operator, coarse.forest, coarse.forest.roots, top)
        self.richer = None
        if corrected:
            # On stretched cells local problems are not to be trusted: the global solve does it all.
            self.richer = top if self.hp or _is_stretched(self.coarse, dim) else degree + 1
        rule = None if self.operator.materials else reference.quadrature(dim, 2 * top)
        degrees = sorted({1, degree, self.richer or degree})
        self.tensors = {p: reference_tensors(model.compiler, dim, p, rule) for p in degrees}


def _is_stretched(cells: CellCoefficients, dim: int) -> bool:
    """Return whether more than a few coarse cells, by number or by volume, are distorted."""
    distorted = distortion(cells.means, dim) > _WELL_SHAPED
    return bool(max(distorted.mean(), np.average(distorted, weights=cells.volumes)) > _FEW)
