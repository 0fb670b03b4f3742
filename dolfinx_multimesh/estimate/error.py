"""A term's error as a function, with the cells that are to blame for it."""

from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Singles
from dolfinx_multimesh.forest.reference import mean_squares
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

    shape: Singles
    scale: float
    squares: Floats
    norm: float


def plain(mesh: TermMesh, values: Floats) -> Error:
    """Return the paper's estimate, from the solutions of its local problems."""
    return _pack(mesh, values, mesh.cells.volumes * mean_squares(values))


def corrected(mesh: TermMesh, values: Floats, energies: Floats) -> Error:
    """Return the error with `values` in the layout of `Error.shape`, and these squared energies."""
    cells = mesh.cells
    # The mean error on a cell is mostly pollution, which is made where the energy error is.
    means = cells.volumes * values[:, 0] ** 2
    squares = cells.volumes * mean_squares(values[:, 1:])
    causes = energies if energies.any() else means
    squares += means.sum() * (causes / (causes.sum() or 1))
    return _pack(mesh, values, squares)


def _pack(mesh: TermMesh, values: Floats, squares: Floats) -> Error:
    norm = float(np.sqrt(squares.sum()))
    scale = norm / float(np.sqrt(mesh.cells.volumes.sum())) or 1.0
    shape = np.multiply(
        values, 1 / scale, out=np.empty(values.shape, np.float32), casting="same_kind"
    )
    return Error(shape, scale, squares, norm)
