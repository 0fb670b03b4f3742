"""The paper's local problems of many terms on the union mesh, on blocks of terms.

Every term needs them on every union cell, so what belongs to a cell is done once for a whole block.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_multimesh.common.arrays import Bytes, Flags, Floats, Ints, Longs
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.estimate import blocks
from dolfinx_multimesh.estimate.bank_weiser import LocalProblems
from dolfinx_multimesh.estimate.local_tables import LocalTables
from dolfinx_multimesh.forest import numbering, reference
from dolfinx_multimesh.forest.numbering import DIRICHLET
from dolfinx_multimesh.forest.union import MAX_DEPTH, Tree
from dolfinx_multimesh.term.forms import symmetric_units
from dolfinx_multimesh.term.mesh import TermMesh
from dolfinx_multimesh.term.space import Nodal

# A block holds at least so many terms, and more while their values on the union fit in so many.
_FEWEST_TERMS, _MOST_VALUES = 32, 2**25
_NEGLIGIBLE = 1e-6


def summed_local_errors(
    local: LocalProblems, tree: Tree, terms: Sequence[Nodal], a: Floats, b: Floats, c: Floats
) -> Floats:
    """Return Σ a_l e_l in the local basis on each cell of the mesh, the leaves of `tree`.

    The terms are scaled so that b λ_min + c = 1.
    """
    mesh, t = local.mesh, local.tables
    discretisation, cells = mesh.discretisation, mesh.cells
    forest = discretisation.forest
    dofs, keys = numbering.number(
        forest, mesh.cut, discretisation.degree, discretisation.operator.dirichlet
    )
    matrices = reference.restrictions(forest.dim, discretisation.degree)
    coefficients = cells.values.reshape(len(dofs), -1)
    source = cells.volumes[:, None] * (mesh.load.moments @ t.moments[: mesh.load.moments.shape[1]])
    on_cells = dofs, local.facing, local.shares, coefficients, cells.means, cells.volumes, source
    tensors, total = _tensors(t, cells.values.shape[1]), np.zeros_like(source)

    terms, a, b, c = _lump(mesh, terms, a, b, c)
    step = max(_MOST_VALUES // (len(keys) + 1), _FEWEST_TERMS)
    for start in range(0, len(terms), step):
        part, block = slice(start, start + step), terms[start : start + step]
        first = np.cumsum([0, *(len(w.cut) for w in block)])
        values, cuts = np.empty((first[-1], dofs.shape[1])), np.concatenate([w.cut for w in block])
        for w, row in zip(block, first, strict=False):
            values[row : row + len(w.cut)] = w.on_cells()
        longest = forest.tables.cell_longest
        w = _spread(longest, tree.cells, tree.split, matrices, cuts, first, values, dofs, len(keys))
        _add_errors(t, *tensors, *on_cells, w, a[part], b[part], c[part], total)
    return total


def _lump(
    mesh: TermMesh, terms: Sequence[Nodal], a: Floats, b: Floats, c: Floats
) -> tuple[list[Nodal], Floats, Floats, Floats]:
    """Merge terms on one mesh that are all pure diffusion, or all pure reaction, to six digits.

    Their local problems are the same and linear in w. Most of a sinc scheme's terms are such.
    """
    discretisation, groups = mesh.discretisation, defaultdict(list)
    diffusive = c < _NEGLIGIBLE * b * discretisation.operator.lambda_min
    largest = (
        discretisation.top**4 * mesh.stiffness
        + (mesh.cells.means[:, -1] / mesh.cells.volumes).max()
    )
    reactive = b * largest < _NEGLIGIBLE * c
    for k, w in enumerate(terms):
        pure = (diffusive[k] or reactive[k]) and a[k] > 0
        groups[(id(w.cut), diffusive[k]) if pure else k].append(k)
    merged, rows = [], []
    for group in groups.values():
        w, weight = terms[group[0]], a[group].sum()
        if len(group) > 1:
            w = replace(w, x=np.sum([a[k] / weight * terms[k].x for k in group], axis=0))
        merged.append(w)
        rows.append((weight, b[group[0]], c[group[0]]))
    a, b, c = np.reshape(rows, (-1, 3)).T.copy()
    return merged, a, b, c


def _tensors(t: LocalTables, points: int) -> tuple[Floats, Floats]:
    """Return for each coefficient the maps from nodal values to outward flux and to (L w, v)."""
    dim, nodal = len(t.channels), t.gradient.shape[1]
    gradient, units = t.gradient.reshape(dim, -1, nodal), symmetric_units(dim)

    def diffusive(matrix: Floats) -> Floats:
        split = matrix.reshape(len(matrix), dim, -1)
        at_points = np.einsum("iam,uab,bmj->muij", split, units, gradient, optimize=True)
        return at_points if points > 1 else at_points.sum(axis=0, keepdims=True)

    reactive = np.einsum("im,mj->mij", t.reaction_load, t.values)
    reactive = reactive if points > 1 else reactive.sum(axis=0, keepdims=True)
    flux = np.pad(diffusive(t.normal), [(0, 0), (0, 1), (0, 0), (0, 0)])
    load = np.concatenate([diffusive(t.flux_load), reactive[:, None]], axis=1)
    return flux.reshape(-1, *flux.shape[2:]).copy(), load.reshape(-1, *load.shape[2:]).copy()


@kernel
def _spread(
    longest: Bytes,
    cells: Ints,
    split: Flags,
    matrices: Floats,
    cuts: Ints,
    first: Longs,
    values: Floats,
    dofs: Ints,
    size: int,
) -> Floats:
    """Return the terms' values, as columns, at the union's unknowns and at a spare row of zeros."""
    n, width = len(first) - 1, values.shape[1]
    out, stack = np.zeros((size + 1, n)), np.zeros((MAX_DEPTH, width, n))
    path, halves = np.empty(MAX_DEPTH, np.int32), np.zeros(MAX_DEPTH, np.int32)
    rows = first[:-1].copy()
    awaited = cuts[rows]  # The next cell of each term's own mesh.
    depth = leaf = written = 0
    for k in range(len(cells)):
        cell, here = cells[k], stack[depth]
        if depth > 0:
            matrix = matrices[longest[path[depth - 1]], halves[depth - 1]]
            blocks.multiply(matrix, stack[depth - 1], n, here, 1.0, False)
        hits = 0
        for term in range(n):
            hits += awaited[term] == cell
        for term in range(n if hits else 0):
            if awaited[term] == cell:
                for i in range(width):
                    here[i, term] = values[rows[term], i]
                rows[term] += 1
                awaited[term] = cuts[rows[term]] if rows[term] < first[term + 1] else -1
        if split[k]:
            path[depth], halves[depth] = cell, 0
            depth += 1
            continue
        for i in range(width):
            if dofs[leaf, i] == written:  # Unknowns are numbered as they first appear.
                for term in range(n):
                    out[written, term] = here[i, term]
                written += 1
        leaf += 1
        while depth > 0 and halves[depth - 1] == 1:
            depth -= 1
        if depth > 0:
            halves[depth - 1] = 1
    return out


@kernel
def _add_errors(
    t: LocalTables,
    flux_tensor: Floats,
    load_tensor: Floats,
    dofs: Ints,
    facing: Ints,
    shares: Floats,
    coefficients: Floats,
    means: Floats,
    volumes: Floats,
    source: Floats,
    w: Floats,
    a: Floats,
    b: Floats,
    c: Floats,
    total: Floats,
) -> None:
    n, width, basis, channels = len(a), dofs.shape[1], len(t.mass), means.shape[1]
    fluxes, sides = facing.shape[1], shares.shape[1]
    # `patch` maps the values on a cell and on its neighbours to the residual's part with b.
    patch, rows = np.empty((basis, (sides + 1) * width)), np.zeros((sides + 1) * width, np.int64)
    x, work, matrix = np.empty((basis, n)), np.empty(n), np.empty((len(t.matrices), n))
    facet_load, mass_load, matrices = t.facet_load, t.mass_load, t.matrices
    for k in range(len(dofs)):
        patch[:], used = 0.0, width
        for j in range(width):
            rows[j] = dofs[k, j]
            for i in range(basis):
                for m in range(coefficients.shape[1]):
                    patch[i, j] -= coefficients[k, m] * load_tensor[m, i, j]
        for node in range(fluxes):
            other, share = facing[k, node], shares[k, node * sides // fluxes]
            share = share if other >= 0 else 1.0 if other == DIRICHLET else 0.0
            cell, its_node = divmod(max(other, 0), fluxes)
            for j in range(width):
                mine = theirs = 0.0
                for m in range(coefficients.shape[1]):
                    mine += coefficients[k, m] * flux_tensor[m, node, j]
                    theirs += coefficients[cell, m] * flux_tensor[m, its_node, j]
                for i in range(basis):
                    patch[i, j] += facet_load[i, node] * share * mine
                if other >= 0:
                    place = 0
                    while place < used and rows[place] != dofs[cell, j]:
                        place += 1
                    rows[place], used = dofs[cell, j], max(used, place + 1)
                    for i in range(basis):
                        patch[i, place] -= facet_load[i, node] * (1 - share) * theirs

        volume = volumes[k]
        for i in range(basis):
            for term in range(n):
                x[i, term] = source[k, i]
            for j in range(used):
                row, with_b = rows[j] % len(w), patch[i, j]
                with_c = volume * mass_load[i, j] if j < width else 0.0
                for term in range(n):
                    x[i, term] += (with_b * b[term] - with_c * c[term]) * w[row, term]
        for entry in range(len(matrix)):
            with_b, with_c = 0.0, volume * matrices[entry, channels - 1]
            for m in range(channels):
                with_b += matrices[entry, m] * means[k, m]
            for term in range(n):
                matrix[entry, term] = with_b * b[term] + with_c * c[term]
        blocks.solve(matrix, x, n, work)
        for i in range(basis):
            weighted = 0.0
            for term in range(n):
                weighted += a[term] * x[i, term]
            total[k, i] += weighted
