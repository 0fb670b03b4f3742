"""The numbers that legacy DOLFIN gave to facets, which its old `MeshFunction` files rely on.

Its last versions sort the facets by their vertices. Earlier ones count them as the cells meet them.
A file does not say which, but only the right order joins the markers into curves or surfaces.
"""

import numpy as np

from dolfinx_multimesh.common.arrays import Array, Flags, Ints, Longs
from dolfinx_multimesh.common.rows import facets_of, find_rows, number_rows, unshared
from dolfinx_multimesh.files.contents.raw import UNTAGGED, Block


def number_facets(cells: Longs, values: Array, known: list[Block], notes: list[str]) -> Longs:
    """Return the facets in the order of a file's `values`.

    Args:
        cells: The cells in the file's order, each with sorted vertices.
        values: A marker for each facet.
        known: The blocks that were read so far, for their groups of cells.
        notes: Gets a line if the order is the earlier one.
    """
    facets = facets_of(cells)
    _, by_vertices, labels = number_rows(facets)
    as_met = np.sort(by_vertices)
    if len(values) != len(by_vertices):
        return facets[by_vertices]
    border = _on_a_border(cells, labels, known)
    # The value of most inner facets is the one that marks nothing.
    numbers, counts = np.unique(values[~border[by_vertices]], return_counts=True)
    marked = values != (0 if 0 in values or not len(numbers) else numbers[counts.argmax()])
    if border[by_vertices[marked]].all():
        return facets[by_vertices]
    ends = [_loose_ends(facets[order[marked]]) for order in (by_vertices, as_met)]
    if 2 * ends[1] < ends[0] or (border[as_met[marked]].all() and ends[1] <= ends[0]):
        notes.append(
            "the facet markers were placed by the numbering of early DOLFIN versions, since the "
            "last one scatters them; check where they lie"
        )
        return facets[as_met]
    return facets[by_vertices]


def _on_a_border(cells: Longs, labels: Ints, known: list[Block]) -> Flags:
    """Tell for each facet of each cell whether it bounds the domain or a group of cells."""
    region = np.full(len(cells), UNTAGGED)
    for block in known:
        if block.tags is not None and block.nodes.shape[1] == cells.shape[1]:
            region[find_rows(block.nodes, cells)] = block.tags
    # Regions are numbered from -1 down, apart from any label of a facet.
    regions = -1 - np.unique(region, return_inverse=True)[1]
    return unshared(np.column_stack([labels, np.repeat(regions, cells.shape[1])]))


def _loose_ends(facets: Longs) -> int:
    """Count the vertices (in 2D) or edges (in 3D) at which other than two of the facets meet."""
    return int(np.count_nonzero(np.bincount(number_rows(facets_of(facets)).numbers) != 2))
