"""When the loop must end short of the tolerance."""

from math import comb, factorial

from dolfinx_multimesh.adaptive.family import Family
from dolfinx_multimesh.records.options import Options

# The default limit of unknowns is for a rank with this many bytes.
_MEMORY = 8e9


def max_dofs(family: Family, options: Options) -> int:
    """Return the user's limit, or the union unknowns whose arrays fill the default memory."""
    if options.max_dofs is not None:
        return options.max_dofs
    discretisation = family.discretisation
    dim, degree = discretisation.forest.dim, discretisation.degree
    own, richer, top = (
        comb(p + dim, dim) for p in (degree, discretisation.richer or degree, discretisation.top)
    )
    # Bytes for a union cell: the forest, the term that is being solved, and the stored terms,
    # whose own meshes are on average well under half the size of the union.
    working = 300 + 7 * richer**2 + 40 * (richer + top) + 16 * len(discretisation.tensors[degree])
    share = 1 / 3 if options.strategy == "multimesh" else 1
    stored = share * len(family.scheme) * (4 * top + 8 * own)
    return int(_MEMORY / (working + stored) * degree**dim / factorial(dim))


def obstacle_to(following: Family, family: Family, limit: int) -> str | None:
    """Return why the loop cannot go on from `family` to its refinement, if it cannot."""
    if following.refinements.sum() == family.refinements.sum():
        return "the cells that hold the error are too small to bisect in double precision"
    if following.union.dofs > limit:
        return f"the next iteration would exceed max_dofs={limit}"
    return None
