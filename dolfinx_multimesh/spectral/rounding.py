"""Where round-off in the data puts `rtol` out of reach."""

from collections.abc import Callable

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.spectral.pencil import Pencil

_EPS = np.finfo(float).eps
# Data of which no more than this share lies outside the null space are a constant.
_CONSTANT = 1e-13


def require_digits(
    pencil: Pencil, load: Floats, gain: Callable[[Floats], Floats], result: Floats, rtol: float
) -> None:
    """Refuse a result, of a steeply rising function of L, that round-off in its data swamps.

    Round-off is rough, so it meets the function's `gain` at the largest eigenvalues near its
    unknown. Those are about twice the ratio of the diagonals, also on a graded mesh. Collective.
    """
    if pencil.largest(pencil.balanced(load)) <= _CONSTANT * pencil.largest(load):
        return
    with np.errstate(all="ignore"):
        gains = gain(2 * pencil.K_diagonal / pencil.M_diagonal)
        error = pencil.norm(_EPS * load / pencil.M_diagonal * gains)
    if error > rtol * (size := pencil.norm(result)):
        raise RuntimeError(
            "rtol is out of reach: so steep a function of L raises the round-off in such smooth "
            f"data to {error:.0e}, in a result of size {size:.0e}. Use a larger rtol, a coarser "
            "mesh, or a lower power or nu"
        )
