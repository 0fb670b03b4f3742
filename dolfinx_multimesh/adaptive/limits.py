"""When the loop must end short of the tolerance, and how it sees that coming."""

from math import comb, factorial, log

from dolfinx_multimesh.adaptive.family import Family
from dolfinx_multimesh.data.model import Model
from dolfinx_multimesh.records.options import Options
from dolfinx_multimesh.term.discretisation import hp_top

# The default limit of unknowns is for a rank with this many bytes.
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
    dim, degree = it.forest.dim, it.degree
    if it.hp:
        return default_dofs(it.model, degree, len(family.scheme))
    own, richer, top = (comb(p + dim, dim) for p in (degree, it.richer or degree, it.top))
    # Bytes for a union cell: the forest, the term that is being solved, and the stored terms,
    # whose own meshes are on average well under half the size of the union.
    working = 300 + 7 * richer**2 + 40 * (richer + top) + 16 * len(it.tensors[degree])
    share = 1 / 3 if options.strategy == "multimesh" else 1
    stored = share * len(family.scheme) * (4 * top + 8 * own)
    return int(_MEMORY / (working + stored) * degree**dim / factorial(dim))


def default_dofs(model: Model, degree: int, terms: int) -> int:
    """Return the same for layers or a high degree, where all terms have most of the cells."""
    dim = model.coarse.dim
    own, top = comb(degree + dim, dim), comb(hp_top(dim, degree) + dim, dim)
    coefficients = 0 if model.operator.materials else 16 * dim**2 * top
    working = 300 + (12 if dim == 2 else 28) * top**2 + 100 * top + coefficients
    return int(_MEMORY / (working + terms * (4 * top + 8 * own)) * degree**dim / factorial(dim))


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


def obstacle_to(following: Family, family: Family, limit: int) -> str | None:
    """Return why the loop cannot go on from `family` to its refinement, if it cannot."""
    forest, cut = following.discretisation.forest, following.union.tree.cut
    if following.refinements.sum() == family.refinements.sum() or not forest.sound(cut):
        return "the cells that hold the error are too small to bisect in double precision"
    if following.union.dofs > limit:
        return f"the next iteration would exceed max_dofs={limit}"
    return None
