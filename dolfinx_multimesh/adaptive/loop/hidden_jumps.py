"""Whether a jump of f inside the cells is what holds a solve back.

No degree follows such a jump, and no layers are planned for it. Only bisection helps, slowly.
"""

import numpy as np

from dolfinx_multimesh.adaptive.data.source import Source
from dolfinx_multimesh.adaptive.loop.estimates import Estimate
from dolfinx_multimesh.adaptive.loop.family import Family
from dolfinx_multimesh.adaptive.loop.strategies import own_meshes
from dolfinx_multimesh.common.arrays import Flags, Ints
from dolfinx_multimesh.common.mpi import shared_errors

ADVICE = (
    "Much of the error lies where f jumps inside cells, and a mesh whose facets follow that jump "
    "would help"
)
# What polynomials leave of f is as large on a cell as on one of four times its size at a jump, and
# a quarter of that at a kink.
_LEFT = 0.4
# A jump cuts many cells, unlike a singular point, but little of the volume, unlike fine waves.
_LEAST_CELLS, _MOST_VOLUME = 20, 0.3
# The share of the squared error on those cells. About as much again lies on their neighbours.
_SHARE = 0.25


def hinders(family: Family, estimate: Estimate) -> bool:
    """Return whether much of the estimate comes from such a jump. Collective."""
    it, sums = family.discretisation, np.zeros(2)
    if it.model.f.degree is not None or it.model.f.is_solution:
        return False
    with shared_errors(family.comm):
        meshes = own_meshes(family).values()
        cuts = {id(mesh.cut): mesh.cut for mesh in meshes}  # Terms may share one.
        jumps = {name: _cut_by_jump(it.source, cut) for name, cut in cuts.items()}
        for mesh in meshes:
            sums += mesh.squares @ jumps[id(mesh.cut)], mesh.squares.sum()
        integration = estimate.quadrature**2 * _cut_by_jump(it.source, it.source.cut).any()
    there, whole = family.comm.allreduce(sums)
    squared = there / (whole or 1) * estimate.meshes**2 + integration
    return bool(family.comm.bcast(squared > _SHARE * estimate.total**2))


def _cut_by_jump(source: Source, cut: Ints) -> Flags:
    forest, volumes, larger = source.forest, source.forest.volumes(cut), cut
    for _ in range(2 * forest.dim):
        larger = np.where((parents := forest.tables.cell_parent[larger]) < 0, larger, parents)
    own, theirs = (source.load(cells, source.degree).remainder for cells in (cut, larger))
    rough = (forest.tables.cell_level[cut] >= 2 * forest.dim) & (own > 1e-3 * theirs.max())
    jumping = own[rough].sum() > _LEFT * theirs[rough].sum()
    narrow = rough.sum() >= _LEAST_CELLS and volumes @ rough < _MOST_VOLUME * volumes.sum()
    return rough & (jumping and narrow)
