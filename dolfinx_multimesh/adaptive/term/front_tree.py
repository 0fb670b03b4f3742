"""The order in which a multifrontal factorisation eliminates the unknowns of some cells.

Cells are joined in pairs across their facets, up to a binary tree. The *front* of a node holds the
unknowns that its two children have left. It eliminates its *pivots*, those that no other cell has.
The facets are taken in a minimum degree order of their vertices, so that the fronts stay small.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.common.arrays import Ints, Longs
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.common.rows import equal_pairs

# The columns of `FrontTree.nodes`. A leaf has no `LEFT`, and the right child comes just before its
# parent. The others say where a node's front, list, factor and cell matrices start.
LEFT, SIZE, PIVOTS, FRONT, LIST, FACTOR, CELL = range(7)


class Lists(NamedTuple):
    """The unknowns of all fronts, in the tree's own numbering. Each list rises, and ends in pivots.

    Attributes:
        unknowns: Those lists.
        places: For each entry that is no pivot, its place in the parent's front.
    """

    unknowns: Ints
    places: Ints


class FrontTree:
    """The tree, with the sizes of its fronts.

    Attributes:
        nodes: A row for each node, children first, and a last one with the ends of all arrays.
        work: About the multiplications of one factorisation.
        leaves: The node of each cell.
    """

    def __init__(self, pairs: Longs, dofs: Ints, size: int) -> None:
        """`pairs` are from `joins`. `dofs` are the (cells, n) unknowns, or -1 if left out."""
        self._dofs, count = dofs, 2 * len(dofs) - 1
        self.leaves, self._tops = np.empty(len(dofs), np.int64), np.zeros(size, np.int64)
        self.nodes = nodes = np.zeros((count + 1, 7), np.int64)
        room = np.zeros((5, max(count, size)), np.int64)
        _join(pairs, self.leaves, nodes, room)
        _measure(dofs, np.argsort(self.leaves), self.leaves, self._tops, nodes, room)
        sizes, pivots = nodes[:-1, SIZE], nodes[:-1, PIVOTS]
        self.work = float((sizes**3.0 - (sizes - pivots) ** 3.0).sum() / 6)
        nodes[1:, LIST] = np.cumsum(sizes)
        nodes[1:, FACTOR] = np.cumsum(pivots * ((sizes + 3) & -4))
        nodes[1:, CELL] = np.cumsum(sizes * (sizes + 1) // 2 * (nodes[:-1, LEFT] < 0))

    @property
    def storage(self) -> int:
        """How many floating-point numbers a factorisation keeps."""
        ends = self.nodes[-1]
        return int(ends[FRONT] + ends[FACTOR] + 2 * ends[CELL])

    @cached_property
    def numbers(self) -> Ints:
        """The tree's number of each unknown, which falls in the order of elimination; and a -1."""
        numbers = np.full(len(self._tops) + 1, -1, np.int32)
        numbers[np.argsort(-self._tops, kind="stable")] = np.arange(len(self._tops))
        return numbers

    @cached_property
    def orders(self) -> Longs:
        """For each cell, its nodes in the order of its front, and then those that are left out."""
        return np.argsort(self.numbers[self._dofs].view(np.uint32), axis=1)

    @cached_property
    def lists(self) -> Lists:
        """The unknowns of the fronts."""
        lists = Lists(*np.empty((2, self.nodes[-1, LIST]), np.int32))
        own = np.take_along_axis(self.numbers[self._dofs], self.orders, axis=1)
        places = self.nodes[self.leaves, LIST, None] + np.arange(own.shape[1])
        lists.unknowns[places[own >= 0]] = own[own >= 0]
        _merge_lists(self.nodes, *lists)
        return lists


def joins(forest: Forest, cells: Ints) -> Longs:
    """Return the (pairs, 2) cells to join, in order. The last ones gather separate pieces."""
    dim, facets = forest.dim, forest.cell_facets[cells].ravel()
    used, vertices = np.unique(forest.tables.cell_vertices[cells], return_inverse=True)
    (one, other), (local, _) = np.divmod(equal_pairs(facets), dim + 1)
    ranks = _minimum_degree(vertices[:, reference.entities(dim, 1)].reshape(-1, 2), len(used))
    keys = np.sort(ranks[vertices[one[:, None], reference.entities(dim, dim - 1)[local]]])
    pairs = np.column_stack([one, other])[np.lexsort(keys.T[::-1])]
    return np.vstack([pairs, np.arange(len(cells) - 1)[:, None] + [0, 1]])


def _minimum_degree(edges: Longs, size: int) -> Ints:
    """Return each vertex's rank. SciPy offers SuperLU's order only with a factorisation."""
    rows, columns = np.vstack([edges, np.arange(size)[:, None] + [0, 0]]).T
    graph = sparse.csc_array((np.where(rows == columns, 1.0, 1e-30), (rows, columns)), (size, size))
    options = {"SymmetricMode": True}
    return spilu(graph, permc_spec="MMD_AT_PLUS_A", fill_factor=1, options=options).perm_c


@kernel
def _join(pairs: Longs, leaves: Longs, nodes: Longs, room: Longs) -> None:
    """Join the pairs, and number the nodes so that each subtree is one stretch.

    Row 0 of the zero `room` gets each node's parent, and row 1 the first node of its subtree.
    """
    count, link, place = len(leaves), room[2], room[2]
    below, above = room[3], room[4]
    for k in range(count):
        link[k] = k
    made = count
    for k in range(len(pairs)):
        a, b = pairs[k, 0], pairs[k, 1]
        while link[a] != a:
            link[a] = link[link[a]]
            a = link[a]
        while link[b] != b:
            link[b] = link[link[b]]
            b = link[b]
        if a != b:
            link[a] = link[b] = link[made] = made
            nodes[made, SIZE], nodes[made, PIVOTS] = a, b  # Borrowed for the children.
            below[made] = below[a] + below[b] + 2
            made += 1
    place[made - 1] = made - 1
    for k in range(made - 1, -1, -1):
        here = place[k]
        room[1, here], nodes[here, LEFT] = here - below[k], -1
        if k < count:
            leaves[k] = here
        else:
            a, b = nodes[k, SIZE], nodes[k, PIVOTS]
            place[b], place[a] = here - 1, here - 2 - below[b]
            nodes[here, LEFT] = place[a]
            room[0, place[a]] = room[0, place[b]] = here
    for k in range(made):
        nodes[k, SIZE] = nodes[k, PIVOTS] = 0
    for k in range(room.shape[1]):
        link[k], below[k], above[k] = -1, 0, 0


@kernel
def _measure(
    dofs: Ints, order: Longs, leaves: Longs, tops: Longs, nodes: Longs, room: Longs
) -> None:
    """Find the node that eliminates each unknown, the sizes of the fronts, and room for them."""
    parents, firsts, latest = room[0], room[1], room[2]
    for cell in order:
        for i in range(dofs.shape[1]):
            dof, node = dofs[cell, i], leaves[cell]
            if dof >= 0:
                nodes[node, SIZE] += 1
                if latest[dof] >= 0:
                    while firsts[node] > latest[dof]:
                        node = parents[node]
                    nodes[node, SIZE] -= 1  # Both of its children have the unknown.
                latest[dof], tops[dof] = leaves[cell], max(tops[dof], node)
    for node in tops:
        nodes[node, PIVOTS] += 1
    last = len(nodes) - 2
    for node in range(last):
        nodes[parents[node], SIZE] += nodes[node, SIZE] - nodes[node, PIVOTS]
    # The fronts lie on two stacks, a node on one and its children on the other. These are the tops
    # of those stacks when a node's subtree begins.
    own, other, odd = room[3], room[4], firsts
    odd[last], height = 0, 0
    for node in range(last, -1, -1):
        left = nodes[node, LEFT]
        height = max(height, own[node] + ((nodes[node, SIZE] + 7) & -8) ** 2)
        if left >= 0:
            own[left], other[left], other[node - 1] = other[node], own[node], own[node]
            own[node - 1] = other[node] + ((nodes[left, SIZE] + 7) & -8) ** 2
            odd[left] = odd[node - 1] = 1 - odd[node]
    for node in range(last + 1):
        nodes[node, FRONT] = own[node] + odd[node] * height
    nodes[last + 1, FRONT] = 2 * height


@kernel
def _merge_lists(nodes: Longs, unknowns: Ints, places: Ints) -> None:
    """Fill the lists of the inner nodes from those of the leaves."""
    for node in range(len(nodes) - 1):
        left, right = nodes[node, LEFT], node - 1
        if left < 0:
            continue
        i, i_end = nodes[left, LIST], nodes[left + 1, LIST] - nodes[left, PIVOTS]
        j, j_end = nodes[right, LIST], nodes[node, LIST] - nodes[right, PIVOTS]
        for place in range(nodes[node, SIZE]):
            from_left = j == j_end or (i < i_end and unknowns[i] <= unknowns[j])
            unknown = unknowns[nodes[node, LIST] + place] = unknowns[i if from_left else j]
            if from_left:
                places[i] = place
                i += 1
            if j < j_end and unknowns[j] == unknown:
                places[j] = place
                j += 1
