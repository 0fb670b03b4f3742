"""The boundary of the user's mesh: its facets, and by how much it turns between them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import number_entities
from dolfinx_multimesh.common.arrays import Floats, Ints, Longs

# A boundary that turns by more than this has a corner there. By less, it may stand for a curve.
# It is the default angle at which Gmsh tells the surfaces of a triangulation apart.
SHARP = np.radians(40)
# Tangents are differences over this share of a facet.
_STEP = 1e-4

# Maps n facets, and a straight point in each, to the (n, coordinates) true positions.
Place = Callable[[Longs, Floats], Floats]


@dataclass(frozen=True)
class Ridges:
    """The vertices (2D) or edges (3D) in which two of some facets meet.

    Attributes:
        vertices: Their (n, dim - 1) vertices.
        sides: The (2, n) facets at each.
        turns: The angle by which those two miss a common plane.
        widths: How far the wider of the two reaches from it.
    """

    vertices: Ints
    sides: Longs
    turns: Floats
    widths: Floats


def outer_facets(cells: Ints, cell_facets: Ints) -> tuple[Ints, Ints]:
    """Return the numbers of the facets that only one cell has, and their (n, dim) vertices."""
    dim = cells.shape[1] - 1
    outer = (np.bincount(cell_facets.ravel()) == 1)[cell_facets]
    return cell_facets[outer], cells[:, reference.entities(dim, dim - 1)][outer]


def ridges(x: Floats, facets: Ints, place: Place | None = None) -> Ridges:
    """Return the ridges between (n, dim) `facets`, whose vertices are at the points x.

    If the facets are curved, `place` gives their true points, and the turns are their tangents'.
    """
    dim = facets.shape[1]
    vertices, numbers = number_entities(facets, dim - 2)
    # Each ridge has two facets. Each has one more vertex, which a spoke from the ridge leads to.
    order = np.argsort(numbers.ravel(), kind="stable")
    twins = np.flatnonzero(np.diff(numbers.ravel()[order]) == 0)
    vertices = vertices[numbers.ravel()[order[twins]]]
    sides = order[np.stack([twins, twins + 1])] // dim
    spokes = x[facets[sides].sum(axis=2) - vertices.sum(axis=1)] - x[vertices[:, 0]]
    along = x[vertices[:, -1]] - x[vertices[:, 0]]
    if place is not None:
        middles = x[vertices].mean(axis=1)

        def tangent(rows: Longs, direction: Floats) -> Floats:
            return (place(rows, middles + _STEP * direction) - place(rows, middles)) / _STEP

        spokes, along = np.array([*map(tangent, sides, spokes)]), tangent(sides[0], along)
    if dim == 3:
        spokes = np.cross(spokes, along / np.linalg.norm(along, axis=1, keepdims=True))
    lengths = np.linalg.norm(spokes, axis=2)
    chords = np.linalg.norm((spokes / lengths[..., None]).sum(axis=0), axis=1)
    return Ridges(vertices, sides, 2 * np.arcsin(np.minimum(chords / 2, 1)), lengths.max(axis=0))
