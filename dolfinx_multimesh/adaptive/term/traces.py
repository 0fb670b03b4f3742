"""Functions that are constant across the thin cells at an interface, for a direct solve.

At the boundary u is zero, so by Hardy's inequality smoothers work in the layers. At an interface it
is not. A function that is constant across the layers has little energy beside its nodal values, and
smoothers stall on it. With these functions solved for, the rest is zero on the interface.

Let μ_v be the linear function that is 1 at a vertex v of the interface and in the layers above it,
and zero at all other vertices. The products of `degree` such functions restrict to Bernstein's
basis on the interface. They reach as far from it as the term's own layer does.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import combinations_with_replacement

import numpy as np
from scipy.sparse import csr_array

from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.forest import Forest
from dolfinx_multimesh.adaptive.forest.transfer import prolong
from dolfinx_multimesh.adaptive.term.coefficients import CellCoefficients, stiffness
from dolfinx_multimesh.adaptive.term.discretisation import Discretisation
from dolfinx_multimesh.adaptive.term.front_tree import FrontTree, joins
from dolfinx_multimesh.adaptive.term.fronts import Fronts
from dolfinx_multimesh.adaptive.term.patches import Subspace
from dolfinx_multimesh.adaptive.term.space import Space
from dolfinx_multimesh.common.arrays import Flags, Floats, Ints
from dolfinx_multimesh.common.rows import number_rows


class Interfaces:
    """The layers at interfaces on one mesh, which need have none.

    Attributes:
        aspect: How many times thinner than the user's cells they are, at most.
        untraced: The same if any cell at an interface is bisected, and else 1. The functions here
            are those of the first mesh, so they miss what bisection adds.
    """

    def __init__(self, it: Discretisation, cut: Ints, cells: CellCoefficients) -> None:
        self._forest = forest = it.forest
        self._traces: dict[int, tuple[int, Subspace | None]] = {}
        self._elevations, self.aspect, self.untraced = np.zeros(0), 1.0, 1.0
        if forest.layers is None or not forest.layers.on_interfaces.any():
            return
        # How far each vertex of the first mesh lies above an interface, in the unit that makes A
        # one.
        feet, t = forest.layers.feet, forest.tables
        distances = np.linalg.norm(t.vertex_point[: len(feet)] - t.vertex_point[feet], axis=1)
        units = np.ones(len(feet))
        units[t.cell_vertices[forest.roots]] = np.sqrt(
            it.coarse.strength[forest.layers.cells, None]
        )
        self._elevations = np.where(forest.layers.on_interfaces[feet], distances / units, np.inf)

        if not self._elevations[np.isfinite(self._elevations)].any():
            return
        lowest = self._elevations[t.cell_vertices[t.cell_root[cut]]].min(axis=1)
        own, users = (stiffness(x.means, forest.dim) / x.volumes for x in (cells, it.coarse))
        ratios = (own / users[forest.origins(cut)])[np.isfinite(lowest)]
        self.aspect = float(np.sqrt(ratios.max(initial=1)))
        self.untraced = self.aspect if t.cell_level[cut[lowest == 0]].any() else 1.0

    def trace(self, space: Space, width: float) -> Subspace | None:
        """Return the functions that are constant across the layers, to about a width."""
        # Terms whose widths are within a factor of eight share them.
        within = self._elevations <= 8 ** np.round(np.log2(np.clip(width, 1e-150, 1e150)) / 3)
        if (count := int(np.count_nonzero(self._elevations[within]))) == 0:
            return None
        if self._traces.get(space.degree, (0, None))[0] != count:
            self._traces[space.degree] = count, _find_trace(self._forest, space, within)
        return self._traces[space.degree][1]


def _find_trace(forest: Forest, space: Space, within: Flags) -> Subspace | None:
    """Return the functions that are constant over the vertices `within` of the first mesh."""
    assert forest.layers is not None
    dim, t = forest.dim, forest.tables
    feet = np.where(within, forest.layers.feet, -1)[t.cell_vertices[forest.roots]]
    # Each root's distinct feet, of which there are at most `dim`, with -1 for the others.
    distinct = np.sort(feet)
    distinct[:, :-1][np.diff(distinct) == 0] = -1
    distinct = np.sort(distinct)[:, 1:]
    cells = np.flatnonzero((distinct[:, -1] >= 0)[t.cell_root[space.cut]])
    given = (feet == x[:, None] for x in distinct.T)
    halves, nodes = reference.restrictions(dim, 1), reference.raising(dim, 1, space.degree)
    hats = [
        prolong(forest, forest.roots, 1.0 * x, space.cut, halves)[cells] @ nodes.T for x in given
    ]

    factors = np.array(list(combinations_with_replacement(range(dim), space.degree)))
    values = np.stack([reduce(np.multiply, [hats[k] for k in row]) for row in factors], axis=2)
    names = distinct[t.cell_root[space.cut[cells]]][:, factors]
    numbers = number_rows(names.reshape(-1, space.degree) + 1).numbers.reshape(len(cells), -1)
    dofs, kept = space.dofs[cells], np.ones(numbers.max() + 1, bool)
    on_boundary = np.einsum("ci,cif->cf", dofs < 0, np.abs(values)) > 1e-12
    kept[numbers[(names < 0).any(axis=2) | on_boundary]] = False
    if not (size := int(np.count_nonzero(kept))):
        return None
    numbers = np.where(kept, np.cumsum(kept) - 1, -1).astype(np.int32)[numbers]

    def matrices() -> Iterator[tuple[slice, Floats, Floats]]:
        for part, operator, mass in space.cell_matrices(cells):
            own = values[part]
            yield part, own.mT @ operator @ own, own.mT @ mass @ own

    members, first = np.unique(dofs, return_index=True)
    cell, node = np.divmod(first[members >= 0], dofs.shape[1])
    rows, local = np.nonzero((numbers[cell] >= 0) & (np.abs(values[cell, node]) > 1e-14))
    entries = values[cell[rows], node[rows], local], (rows, numbers[cell[rows], local])
    tree = FrontTree(joins(forest, space.cut[cells]), numbers, size)
    basis = csr_array(entries, (len(cell), size))
    return Subspace(members[members >= 0].astype(np.int64), Fronts(tree, matrices()), basis)
