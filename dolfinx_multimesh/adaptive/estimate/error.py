"""A term's error as a function, with the cells that are to blame for it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.adaptive.term.preconditioner import System
from dolfinx_multimesh.common.arrays import Floats, Singles


@dataclass(frozen=True)
class Error:
    """A term's estimated error.

    Attributes:
        shape: Its (cells, m) coefficients in an orthonormal basis, divided by `scale` so that
            single precision holds them. The paper's basis is the Bank-Weiser space's. The
            hierarchical one is of polynomials, with a last column for the size of the rest.
        scale: The factor on `shape`.
        squares: Its squared norm, shared out among the cells that cause it.
        norm: Its L2 norm.
    """

    shape: Singles
    scale: float
    squares: Floats
    norm: float

    @classmethod
    def of(cls, mesh: TermMesh, values: Floats, squares: Floats) -> "Error":
        """Return the error with these (cells, m) coefficients."""
        norm = float(np.sqrt(squares.sum()))
        scale = norm / float(np.sqrt(mesh.cells.volumes.sum())) or 1.0
        shape = np.empty(values.shape, np.float32)
        np.multiply(values, 1 / scale, out=shape, casting="same_kind")
        return cls(shape, scale, squares, norm)


# Given a mesh, it returns the map from a term's system and (cells, n) nodal values to its error.
Estimator = Callable[[TermMesh], Callable[[System, Floats], Error]]
