"""A term's error as a function: the paper's estimate, or one that is close enough to stop on.

Bank-Weiser problems for w itself give from 0.2 (flat, obtuse cells) to 4 (tetrahedra) times the
true error. So the corrected estimate takes the bulk from a solve with a higher degree, and the
local problems estimate what that solve leaves: thin boundary layers and rough data.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dolfinx_multimesh.forest.reference import Floats
from dolfinx_multimesh.term import bank_weiser
from dolfinx_multimesh.term.mesh import TermMesh


@dataclass(frozen=True)
class Error:
    """A term's estimated error.

    Attributes:
        shape: Its (cells, m) coefficients in an orthonormal basis, divided by `scale` so that
            single precision holds them. The paper's basis is the Bank-Weiser space's. The corrected
            one is of polynomials, with a last column for the root mean square of the rest.
        scale: The factor on `shape`.
        squares: Its squared norm, shared out among the cells that cause it.
        norm: Its L2 norm.
    """

    shape: NDArray[np.float32]
    scale: float
    squares: Floats
    norm: float


@dataclass(frozen=True)
class Beyond:
    """What a solve with a higher degree finds.

    Attributes:
        gain: The (cells, n) nodal values of the error in that space.
        local: The solutions of the local problems beyond it, in their basis.
        energies: The squared energy norm of the whole error on each cell.
    """

    gain: Floats
    local: Floats
    energies: Floats


def plain_error(mesh: TermMesh, b: float, c: float, w: Floats) -> Error:
    """Return the paper's estimate for the (cells, n) nodal values w."""
    values = bank_weiser.local_errors(mesh, b, c, w).values
    return _pack(mesh, values, mesh.cells.volumes * mean_squares(values))


def corrected_error(mesh: TermMesh, b: float, c: float, beyond: Beyond) -> Error:
    """Add up the gain of the richer space, the local errors, and what neither can see."""
    cells, load, tables = mesh.cells, mesh.load, mesh.setting.tables
    to_values = np.column_stack([tables.moments.T, np.zeros(len(tables.mass))])
    values = beyond.local @ to_values
    unseen = values[:, -1]
    if load.remainder.any():
        damping = c + b * (cells.strength * load.frequency + cells.means[:, -1] / cells.volumes)
        unseen += load.remainder / (damping + np.finfo(float).tiny)
    if mesh.setting.enrichment == "h":
        whole = np.einsum("ci,ci->c", beyond.local @ tables.mass, beyond.local)
        np.sqrt(unseen**2 + np.maximum(whole - mean_squares(values[:, :-1]), 0), out=unseen)
    values += beyond.gain @ to_values[: tables.nodal]

    # The mean error on a cell is mostly pollution, which is made where the energy error is.
    means = cells.volumes * values[:, 0] ** 2
    squares = cells.volumes * mean_squares(values[:, 1:])
    causes = beyond.energies if beyond.energies.any() else means
    squares += means.sum() * (causes / (causes.sum() or 1))
    return _pack(mesh, values, squares)


def mean_squares(values: Floats) -> Floats:
    """Return each cell's mean square, from (cells, m) coefficients in an orthonormal basis."""
    return np.einsum("ci,ci->c", values, values)


def _pack(mesh: TermMesh, values: Floats, squares: Floats) -> Error:
    norm = float(np.sqrt(squares.sum()))
    scale = norm / float(np.sqrt(mesh.cells.volumes.sum())) or 1.0
    shape = np.multiply(
        values, 1 / scale, out=np.empty(values.shape, np.float32), casting="same_kind"
    )
    return Error(shape, scale, squares, norm)
