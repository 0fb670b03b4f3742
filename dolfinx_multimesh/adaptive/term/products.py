"""Cell matrices times values, for cells with constant coefficients, without those matrices.

In an orthonormal basis the mass matrix is diagonal, and so is the stiffness matrix once it acts on
the gradient. A product then takes half the multiplications of one with the reference tensors, and
fewer still for a function of a lower degree.
"""

from functools import cache
from math import comb

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.common.arrays import Floats, batches
from dolfinx_multimesh.common.jit import kernel


def multiply(dim: int, degree: int, given: int, channels: Floats, w: Floats, out: Floats) -> None:
    """Fill `out` with the loads on the basis of a `degree`, from values w of the `given` degree."""
    analysis, synthesis = _to_modes(dim, given, given), _to_modes(dim, degree, given)
    for part in batches(len(w), analysis.shape[1] + len(synthesis)):
        modes = w[part] @ analysis
        _weigh(comb(given - 1 + dim, dim), channels[part], modes, dim == 3 or None)
        np.matmul(modes, synthesis.T, out=out[part])


def energies(dim: int, degree: int, channels: Floats, w: Floats) -> Floats:
    """Return (A∇w, ∇w) on each cell. That needs only the gradient, and no way back to the nodes."""
    analysis, out = _to_modes(dim, degree, degree)[:, : -w.shape[1]], np.empty(len(w))
    for part in batches(len(w), 2 * analysis.shape[1]):
        slopes = w[part] @ analysis
        fluxes = slopes.copy()
        _weigh(slopes.shape[1] // dim, channels[part], fluxes, dim == 3 or None)
        out[part] = np.vecdot(slopes, fluxes)
    return out


@cache
def _to_modes(dim: int, degree: int, kept: int) -> Floats:
    """Return the matrix from nodal values to those coefficients that the degree `kept` has.

    They are in the orthonormal basis: first the gradient's, and then the function's.
    """
    slopes = reference.modal_gradients(dim, degree)[:, :, : comb(kept - 1 + dim, dim)]
    values = reference.nodal_to_modal(dim, degree).T[:, : comb(kept + dim, dim)]
    return np.hstack([slopes.reshape(len(values), -1), values])


@kernel
def _weigh(slopes: int, channels: Floats, modes: Floats, solid: bool | None) -> None:
    """Multiply each cell's coefficients from `_to_modes` by its pulled-back A and reaction.

    Each axis has so many `slopes`. `solid` is None in 2D, where its branch is then not compiled.
    """
    m = np.uint64(slopes)
    for k in range(len(modes)):
        a, row = channels[k], modes[k]
        for i in range(m):
            x, y = row[i], row[m + i]
            if solid is None:
                row[i], row[m + i] = a[0] * x + a[1] * y, a[1] * x + a[2] * y
            else:
                z = row[m + m + i]
                row[i], row[m + i] = a[0] * x + a[1] * y + a[2] * z, a[1] * x + a[3] * y + a[4] * z
                row[m + m + i] = a[2] * x + a[4] * y + a[5] * z
        for i in range(m + m if solid is None else m + m + m, np.uint64(len(row))):
            row[i] *= a[-1]
