"""What all meshes of one solve have in common."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.adaptive.data.model import Model
from dolfinx_multimesh.adaptive.data.operator import Operator
from dolfinx_multimesh.adaptive.data.source import Source
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.term.coefficients import CellCoefficients, distortion
from dolfinx_multimesh.adaptive.term.forms import reference_tensors
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.mpi import shared_errors

# The distortion of a right triangle stretched five times, and a share of the cells.
_WELL_SHAPED, FEW = 3.0, 0.05


def richer_degree(dim: int, degree: int, *, stretched: bool = False) -> int:
    """Return the degree of the hierarchical estimate.

    Two degrees more also catch errors that symmetry hides from the next one, but in 3D or from
    degree 1 they would double the time. There the detail of f has to catch those, unless the cells
    are `stretched`: on those one degree gains too little.
    """
    return degree + (2 if stretched or (dim == 2 and degree > 1) else 1)


@dataclass(frozen=True, eq=False)
class Discretisation:
    """A forest, the model's data on it, and the elements.

    Attributes:
        model: The data.
        source: f on the cells of the forest.
        coarse: A and c on the cells of the user's mesh.
        degree: The degree of the terms.
        top: The degree of the polynomials that hold f and the estimated error.
        summed: Whether the estimate is the hierarchical one, and not the paper's.
        hp: Whether there are layers or a degree above 3.
        tensors: The reference tensors of the term's form, by degree.
    """

    model: Model
    source: Source
    coarse: CellCoefficients
    degree: int
    top: int
    summed: bool
    hp: bool
    tensors: dict[int, Floats]

    @classmethod
    def of(
        cls,
        model: Model,
        coarse: CellCoefficients,
        degree: int,
        summed: bool,
        layered: Forest | None,
        lender: Source | None,
    ) -> "Discretisation":
        """Return it on a `layered` forest, or else on the user's mesh. Collective.

        A `lender` on the user's mesh gives its forest and its samples of f, if they are enough.
        """
        dim, hp = model.coarse.dim, summed and (degree > 3 or layered is not None)
        stretched = not hp and _is_stretched(coarse, dim)
        top = richer_degree(dim, degree, stretched=stretched) if summed else 2 * degree
        if lender is None or layered is not None or lender.degree < top:
            with shared_errors(model.coarse.comm):
                forest = model.coarse.plant() if layered is None else layered
                lender = Source(model.f, forest, model.operator, model.s, top, lender)
        tensors = reference_tensors(model.compiler, dim, {1, degree, top if summed else degree})
        return cls(model, lender, coarse, degree, top, summed, hp, tensors)

    @property
    def forest(self) -> Forest:
        """The forest."""
        return self.source.forest

    @property
    def exactness(self) -> int:
        """The degree of the rule on cells whose coefficients vary.

        With the few points of degree 4, quadratic elements could bend around those in a stiff part.
        """
        return 2 * max(self.top, 3 if self.summed else 0)

    @property
    def operator(self) -> Operator:
        """The model's operator."""
        return self.model.operator


def _is_stretched(cells: CellCoefficients, dim: int) -> bool:
    """Return whether more than a few coarse cells, by number or by volume, are distorted."""
    distorted = distortion(cells.means, dim) > _WELL_SHAPED
    return bool(max(distorted.mean(), np.average(distorted, weights=cells.volumes)) > FEW)
