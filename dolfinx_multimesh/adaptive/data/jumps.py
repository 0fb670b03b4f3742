"""Jumps of f between cells, which no remainder within a cell shows."""

import numpy as np

from dolfinx_multimesh.adaptive.data.source import Load
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Flags, Ints

_ROUND_OFF = 1e-7


def jumps(forest: Forest, cut: Ints, load: Load, degree: int, fixed: Flags) -> Flags:
    """Return for each vertex of each cell whether the projections of f disagree there.

    At the (cells, dim + 1) `fixed` vertices, which are on the Dirichlet boundary, 0 is one of them.
    """
    basis = reference.orthonormal(degree, reference.corners(forest.dim))[:, : load.moments.shape[1]]
    values = load.moments @ basis.T
    # At a vertex, a projection is off by about the remainder times the size of the basis there.
    doubt = (
        2 * np.linalg.norm(basis[0]) * load.remainder[:, None] + _ROUND_OFF * np.abs(values).max()
    )
    vertices = forest.tables.cell_vertices[cut]
    most, least = np.full((2, vertices.max() + 1), [[-np.inf], [np.inf]])
    most[vertices[fixed]] = least[vertices[fixed]] = 0
    np.maximum.at(most, vertices.ravel(), (values - doubt).ravel())
    np.minimum.at(least, vertices.ravel(), (values + doubt).ravel())
    return (most > least)[vertices]
