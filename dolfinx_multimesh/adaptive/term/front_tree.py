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
    """The unknowns of all fronts. Each list is in reverse order of elimination, so ends in pivots.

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
        index, (above, below, offsets, parents, firsts) = np.arange(count), _zeros(5, count)
        _join(pairs, len(dofs), index.copy(), above, below, offsets, parents, firsts)
        self.leaves = offsets[: len(dofs)]
        lefts = np.where(firsts < index, firsts[index - 1], 0) - 1
        (self._tops, latest), met = _zeros(2, size), _zeros(count)
        order = np.argsort(self.leaves)
        _find_tops(dofs, order, self.leaves, parents, firsts, latest - 1, self._tops, met)
        # A subtree is a stretch, so what it leaves to its parent is a difference of running sums.
        pivots, running = np.bincount(self._tops, minlength=count), _zeros(count + 1)
        np.cumsum(met - pivots, out=running[1:])
        sizes = running[1:] - running[firsts] + pivots
        room, (own, other, odd) = ((sizes + 7) & -8) ** 2, _zeros(3, count)
        _stack(lefts, room, own, other, odd)
        height = (own + room).max()
        self.nodes = nodes = _zeros(count + 1, 7)
        nodes[:-1, LEFT], nodes[:-1, SIZE], nodes[:-1, PIVOTS] = lefts, sizes, pivots
        nodes[:-1, FRONT], nodes[-1, FRONT] = own + odd * height, 2 * height
        self.work = float((sizes**3.0 - (sizes - pivots) ** 3.0).sum() / 6)
        nodes[1:, LIST] = np.cumsum(sizes)
        nodes[1:, FACTOR] = np.cumsum(pivots * ((sizes + 7) & -8))
        nodes[1:, CELL] = np.cumsum(sizes * (sizes + 1) // 2 * (lefts < 0))

    @property
    def storage(self) -> int:
        """How many floating-point numbers a factorisation keeps."""
        ends = self.nodes[-1]
        return int(ends[FRONT] + ends[FACTOR] + 2 * ends[CELL])

    @cached_property
    def _last_first(self) -> Ints:
        """The unknowns in reverse order of elimination."""
        return np.argsort(-self._tops, kind="stable").astype(np.int32)

    @cached_property
    def _ranks(self) -> Ints:
        """For each cell, the places of its unknowns in that order, or -1."""
        ranks = np.full(len(self._tops) + 1, -1, np.int32)
        ranks[self._last_first] = np.arange(len(self._tops))
        return ranks.take(self._dofs)

    @cached_property
    def orders(self) -> Longs:
        """For each cell, its nodes in the order of its front, and then those that are left out."""
        return np.argsort(self._ranks.view(np.uint32), axis=1)

    @cached_property
    def lists(self) -> Lists:
        """The unknowns of the fronts."""
        lists = Lists(*np.empty((2, self.nodes[-1, LIST]), np.int32))
        own = np.take_along_axis(self._ranks, self.orders, axis=1)
        places = self.nodes[self.leaves, LIST, None] + np.arange(own.shape[1])
        lists.unknowns[places[own >= 0]] = own[own >= 0]
        _merge_lists(self.nodes, *lists)
        return lists._replace(unknowns=self._last_first.take(lists.unknowns))


def joins(forest: Forest, cells: Ints) -> Longs:
    """Return the (pairs, 2) cells to join, in order. The last ones gather separate pieces."""
    dim, facets = forest.dim, forest.cell_facets[cells].ravel()
    used, vertices = np.unique(forest.tables.cell_vertices[cells], return_inverse=True)
    (one, other), (local, _) = np.divmod(equal_pairs(facets), dim + 1)
    ranks = _minimum_degree(vertices[:, reference.entities(dim, 1)].reshape(-1, 2), len(used))
    keys = np.sort(ranks[vertices[one[:, None], reference.entities(dim, dim - 1)[local]]])
    pairs = np.column_stack([one, other])[np.lexsort(keys.T[::-1])]
    return np.vstack([pairs, np.arange(len(cells) - 1)[:, None] + [0, 1]])


def _zeros(*shape: int) -> Longs:
    return np.zeros(shape, np.int64)


def _minimum_degree(edges: Longs, size: int) -> Ints:
    """Return each vertex's rank. SciPy offers SuperLU's order only with a factorisation."""
    rows, columns = np.vstack([edges, np.arange(size)[:, None] + [0, 0]]).T
    graph = sparse.csc_array((np.where(rows == columns, 1.0, 1e-30), (rows, columns)), (size, size))
    options = {"SymmetricMode": True}
    return spilu(graph, permc_spec="MMD_AT_PLUS_A", fill_factor=1, options=options).perm_c


@kernel
def _join(
    pairs: Longs,
    made: int,
    link: Longs,
    above: Longs,
    below: Longs,
    offsets: Longs,
    parents: Longs,
    firsts: Longs,
) -> None:
    """Join the pairs, and number the nodes so that each subtree is a stretch, from its `firsts`.

    The other arrays count the nodes as they are `made`, the cells first. Each has a `link` to
    itself at first, and gets the node `above`, the count of those `below`, and in `offsets` the
    start of its stretch: within that of the node above, and in the end within the whole.
    """
    for k in range(len(pairs)):
        a, b = pairs[k, 0], pairs[k, 1]
        while link[a] != a or link[b] != b:
            link[a], link[b] = link[link[a]], link[link[b]]
            a, b = link[a], link[b]
        if a != b:
            link[a] = link[b] = above[a] = above[b] = made
            offsets[b] = below[a] + 1
            below[made] = offsets[b] + below[b] + 1
            made += 1
    for k in range(made - 2, -1, -1):
        first = offsets[k] = offsets[k] + offsets[above[k]]
        here = first + below[k]
        firsts[here], parents[here] = first, offsets[above[k]] + below[above[k]]


@kernel
def _find_tops(
    dofs: Ints,
    order: Longs,
    leaves: Longs,
    parents: Longs,
    firsts: Longs,
    latest: Longs,
    tops: Longs,
    met: Longs,
) -> None:
    """Find the node that eliminates each unknown. `latest` is -1 for each.

    `met` counts a leaf's unknowns, and for another node minus those that both its children have.
    """
    for cell in order:
        leaf = leaves[cell]
        for i in range(dofs.shape[1]):
            dof, node = dofs[cell, i], leaf
            if dof >= 0:
                met[leaf] += 1
                if latest[dof] >= 0:
                    while firsts[node] > latest[dof]:
                        node = parents[node]
                    met[node] -= 1
                latest[dof] = leaf
                if node > tops[dof]:
                    tops[dof] = node


@kernel
def _stack(lefts: Longs, room: Longs, own: Longs, other: Longs, odd: Longs) -> None:
    """Place the fronts on two stacks, a node on one and its children on the other.

    `odd` says which, and `own` and `other` are their tops when a node's subtree begins.
    """
    for node in range(len(lefts) - 1, -1, -1):
        left, right = lefts[node], node - 1
        if left >= 0:
            own[left], own[right] = other[node], other[node] + room[left]
            other[left] = other[right] = own[node]
            odd[left] = odd[right] = 1 - odd[node]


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
