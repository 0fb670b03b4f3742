"""Which rank works on which term."""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Longs

# A term moves only if that shortens the slowest rank's work by this share.
_WORTH_MOVING = 0.03
# On the benchmark's solids, the term with most diffusion takes so many times as long as the first.
_DEAREST = 3
# On bisected squares, a term that needs multigrid takes so many times as long for each cell.
STIFF = 1.4


def first_deal(terms: int, ranks: int) -> Longs:
    """Deal out terms that have one mesh, sorted by their diffusion."""
    turn = np.arange(terms)[::-1] % (2 * ranks)
    return deal(np.linspace(1, _DEAREST, terms), np.minimum(turn, 2 * ranks - 1 - turn), ranks)


def deal(costs: Floats, owners: Longs, ranks: int) -> Longs:
    """Return new owners that even out `costs`, moving or swapping few terms."""
    owners = owners.copy()
    while True:
        loads = np.bincount(owners, costs, ranks)
        heavy, light = loads.argmax(), loads.argmin()
        given, taken = (np.flatnonzero((owners == rank) & (costs > 0)) for rank in (heavy, light))
        # The last column gives a term away and takes none back.
        shifted = costs[given, None] - np.r_[costs[taken], 0]
        gain = np.minimum(shifted, loads[heavy] - loads[light] - shifted)
        if gain.max(initial=0) <= _WORTH_MOVING * loads[heavy] / max(len(given) / 4, 1):
            return owners
        give, take = np.unravel_index(gain.argmax(), gain.shape)
        owners[given[give]], owners[taken[take : take + 1]] = light, heavy
