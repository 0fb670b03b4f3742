"""The limit of unknowns, and how the loop sees that the tolerance lies beyond it."""

from math import comb, factorial, log

from dolfinx_multimesh.adaptive.data.model import Model
from dolfinx_multimesh.adaptive.loop.family import Family
from dolfinx_multimesh.adaptive.records.options import Options

# The default limit of unknowns is for a rank with this many bytes, or with all that it has.
_MEMORY = 8e9
# A rate is measured over this much growth, and then taken to be better by this factor.
_SPAN, _OPTIMISM = 4, 1.2
# A mesh below this share of the limit may not yet resolve the data, so its rate tells nothing.
_EARLIEST = 1 / 200
# One step can fill this much room.
_LAST_STEP = 4.5


def max_dofs(family: Family, options: Options) -> int:
    """Return the user's limit, or the union unknowns whose arrays fill the default memory."""
    if options.max_dofs is not None:
        return options.max_dofs
    it = family.discretisation
    # With layers or a high degree all terms have most of the cells, and else well under half.
    share = 1 / 3 if options.strategy == "multimesh" and not it.hp else 1
    each = bytes_per_dof(it.model, it.degree, it.top, share * len(family.scheme), summed=it.summed)
    return int(default_memory(it.model) / each)


def default_memory(model: Model) -> float:
    """Return the bytes that the default limit lets a rank have."""
    return min(_MEMORY, model.memory)


def bytes_per_dof(
    model: Model, degree: int, top: int, terms: float, *, summed: bool = True
) -> float:
    """Return what a union unknown takes, with so many `terms` and errors of the degree `top`."""
    dim = model.coarse.dim
    own, richer = comb(degree + dim, dim), comb(top + dim, dim)
    # Bytes for a union cell, as measured: the forest, the term at work, and the stored terms.
    entry = 12 if dim == 2 else 28 if model.petsc else 14
    solver = entry * (richer if summed else own) ** 2 + 100 * (dim - 1) * richer
    coefficients = 0 if model.operator.materials else 64 * dim**2 * richer
    cell = 300 + solver + coefficients + terms * (4 * richer + 8 * own)
    return cell * factorial(dim) / degree**dim


class Outlook:
    """Extrapolates the estimates so far to the limit of unknowns.

    Attributes:
        warning: Says that the tolerance lies beyond the limit, for as long as it seems to.
    """

    def __init__(self) -> None:
        self._seen: list[tuple[int, float]] = []
        self.warning: str | None = None

    def watch(self, dofs: int, error: float, target: float, limit: int) -> None:
        """Take note of an iteration."""
        earlier = [(n, e) for n, e in self._seen if 0 < _SPAN * n <= dofs]
        self._seen.append((dofs, error))
        self.warning = None
        if earlier and dofs >= _EARLIEST * limit and error > target > 0:
            rate = max(log(earlier[-1][1] / error) / log(dofs / earlier[-1][0]), 0)
            if error * (dofs / limit) ** (_OPTIMISM * rate) > target:
                self.warning = (
                    f"the tolerance {target:.2e} seems out of reach: at the rate so far, the error "
                    f"will be {error * (dofs / limit) ** rate:.1e} at max_dofs={limit}"
                )

    def is_last(self, dofs: int, limit: int) -> bool:
        """Return whether to fill the rest of the room in one step, and then give up."""
        return self.warning is not None and _LAST_STEP * dofs >= limit
