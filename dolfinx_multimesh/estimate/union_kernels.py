"""The local problems of `local_kernels`, without penalties, on blocks of terms.

On one cell, the right side of each term is `source + (b B - c M) w`. Neither the mass matrix M nor
B, which holds -L and the mean flux, depends on the term. So B is formed once for a block, as a
matrix on the cell's patch: its own unknowns and those of its neighbours.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.estimate import blocks
from dolfinx_multimesh.estimate.bank_weiser import LocalProblems
from dolfinx_multimesh.estimate.local_tables import LocalTables
from dolfinx_multimesh.forest.numbering import DIRICHLET
from dolfinx_multimesh.term.forms import symmetric_units


class Terms(NamedTuple):
    """A block of terms a (b L + c)⁻¹ f, with their solutions w from `values_on_union`."""

    a: Floats
    b: Floats
    c: Floats
    w: Floats


class _Operator(NamedTuple):
    """What B is made of.

    Attributes:
        dofs: The (cells, n) unknowns.
        coefficients: As in `Cells`.
        facing: As in `LocalProblems`.
        shares: As in `LocalProblems`.
        flux: For each coefficient, the map from nodal values to outward flux at the facets' nodes.
        load: For each coefficient, the map from nodal values to (A∇w, ∇v) + (r w, v).
        facet_load: As in `LocalTables`.
    """

    dofs: Ints
    coefficients: Floats
    facing: Ints
    shares: Floats
    flux: Floats
    load: Floats
    facet_load: Floats


class _Problems(NamedTuple):
    """The rest of the problems: each cell's (f, v), and arrays of `Cells` and `LocalTables`."""

    source: Floats
    means: Floats
    volumes: Floats
    mass_load: Floats
    matrices: Floats


class UnionProblems:
    """The problems of `local`, for functions with the (cells, n) unknowns `dofs`."""

    def __init__(self, local: LocalProblems, dofs: Ints) -> None:
        t, cells = local.tables, local.cells
        flux, load = _tensors(t, points=local.mesh.cells.values.shape[1])
        self._operator = _Operator(
            dofs, cells.coefficients, local.facing, local.shares, flux, load, t.facet_load
        )
        source = cells.volumes[:, None] * (cells.source @ t.moments[: cells.source.shape[1]])
        self._problems = _Problems(source, cells.means, cells.volumes, t.mass_load, t.matrices)

    def add_errors(self, terms: Terms, total: Floats) -> None:
        """Add Σ a e, in the local basis, to each cell's row of `total`."""
        _add_errors(self._operator, self._problems, terms, total)


def _tensors(t: LocalTables, points: int) -> tuple[Floats, Floats]:
    """Return `flux` and `load` of an `_Operator` whose coefficients are given at so many points.

    Both are linear in the coefficients, so they follow from A = each symmetric unit, and r = 1.
    """
    dim, nodal = len(t.channels), t.gradient.shape[1]
    gradient, units = t.gradient.reshape(dim, -1, nodal), symmetric_units(dim)

    def diffusive(matrix: Floats) -> Floats:
        """Return `matrix @ unit @ gradient`, of shape (points, units, rows, nodal)."""
        split = matrix.reshape(len(matrix), dim, -1)
        at_points = np.einsum("iam,uab,bmj->muij", split, units, gradient, optimize=True)
        return at_points if points > 1 else at_points.sum(axis=0, keepdims=True)

    reactive = np.einsum("im,mj->mij", t.reaction_load, t.values)
    reactive = reactive if points > 1 else reactive.sum(axis=0, keepdims=True)
    flux = np.pad(diffusive(t.normal), [(0, 0), (0, 1), (0, 0), (0, 0)])  # r causes no flux.
    load = np.concatenate([diffusive(t.flux_load), reactive[:, None]], axis=1)
    return flux.reshape(-1, *flux.shape[2:]).copy(), load.reshape(-1, *load.shape[2:]).copy()


@kernel
def _add_errors(operator: _Operator, problems: _Problems, terms: Terms, total: Floats) -> None:
    source, means, volumes, mass_load, matrices = problems
    a, b, c, w = terms
    n, basis, width = len(a), total.shape[1], operator.dofs.shape[1]
    most = (1 + operator.shares.shape[1]) * width  # The unknowns of a cell and of its neighbours.
    mass = means.shape[1] - 1  # The last channel is the reaction, so its matrix is the mass.
    patch, unknowns = np.empty((basis, most)), np.empty(most, np.int64)
    e, matrix, scratch = np.empty((basis, n)), np.empty((len(matrices), n)), np.empty(n)
    for k in range(len(total)):
        used, volume = _patch(operator, k, patch, unknowns), volumes[k]
        for i in range(basis):  # The right sides, source + (b B - c M) w.
            for term in range(n):
                e[i, term] = source[k, i]
            for j in range(used):
                row = unknowns[j] if unknowns[j] >= 0 else len(w) - 1  # The boundary's zeros.
                with_b, with_c = patch[i, j], volume * mass_load[i, j] if j < width else 0.0
                for term in range(n):
                    e[i, term] += (with_b * b[term] - with_c * c[term]) * w[row, term]
        for entry in range(len(matrix)):  # The matrices of b L + c.
            with_b, with_c = 0.0, volume * matrices[entry, mass]
            for channel in range(means.shape[1]):
                with_b += matrices[entry, channel] * means[k, channel]
            for term in range(n):
                matrix[entry, term] = with_b * b[term] + with_c * c[term]
        blocks.solve(matrix, e, n, scratch)
        for i in range(basis):
            weighted = 0.0
            for term in range(n):
                weighted += a[term] * e[i, term]
            total[k, i] += weighted


@kernel
def _patch(operator: _Operator, k: int, patch: Floats, unknowns: Longs) -> int:
    """Write cell k's B and each column's unknown, the cell's own first. Return their number.

    This runs for each cell, so it uses no slice and no `divmod`: with those, Numba would count
    references to all the arrays in each call.
    """
    dofs, coefficients, facing, shares, flux, load, facet_load = operator
    basis, width, facet_nodes = len(patch), dofs.shape[1], np.uint32(facing.shape[1])
    per_facet = np.uint32(facet_nodes // shares.shape[1])  # Short unsigned numbers divide fastest.
    for i in range(basis):
        for j in range(patch.shape[1]):
            patch[i, j] = 0.0
    used = width
    for j in range(width):  # -(A∇w, ∇v) - (r w, v)
        unknowns[j] = dofs[k, j]
        for i in range(basis):
            for m in range(coefficients.shape[1]):
                patch[i, j] -= coefficients[k, m] * load[m, i, j]

    for node in range(facet_nodes):  # (σ, v), with the mean flux σ of `fluxes.average`.
        other, facet = facing[k, node], np.uint32(node) // per_facet
        share = shares[k, facet] if other >= 0 else 1.0 if other == DIRICHLET else 0.0
        # On the boundary, cell 0 stands in unused, which keeps a branch out of the sums.
        across = np.uint32(max(other, 0))
        neighbour, its_node = across // facet_nodes, across % facet_nodes
        for j in range(width):
            mine = theirs = 0.0
            for m in range(coefficients.shape[1]):
                mine += coefficients[k, m] * flux[m, node, j]
                theirs += coefficients[neighbour, m] * flux[m, its_node, j]
            for i in range(basis):
                patch[i, j] += facet_load[i, node] * share * mine
            if other >= 0:
                column = 0  # That of the neighbour's unknown, or else the next free one.
                while column < used and unknowns[column] != dofs[neighbour, j]:
                    column += 1
                unknowns[column], used = dofs[neighbour, j], max(used, column + 1)
                for i in range(basis):
                    patch[i, column] -= facet_load[i, node] * (1 - share) * theirs
    return used
