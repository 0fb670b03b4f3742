"""The local problems of one term, on blocks of cells.

The term is b L + c, with L = -div(A∇) + r. On each cell K, the error e of w satisfies

    b (A∇e, ∇v) + ((b r + c) e, v) = (f - c w, v) - b (A∇w, ∇v) - b (r w, v) + b (σ, v)_∂K

for all v of the local space. For the exact flux σ, that is Green's formula. Bank and Weiser take
the mean of the two sides' fluxes in its place. This weak form of their residual needs no derivative
of A. The left side takes the cell's means of A and r.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.common.jit import kernel, spliced
from dolfinx_multimesh.estimate import blocks
from dolfinx_multimesh.estimate.fluxes import times_diffusion
from dolfinx_multimesh.estimate.local_tables import LocalTables
from dolfinx_multimesh.forest.numbering import DIRICHLET

# The penalty on a Dirichlet facet is its diffusion times `_WALL * (_THIN_LAYER + (ε / h)²)`.
# A polynomial of degree q resolves a layer q² times thinner than its cell, hence the large factor.
_WALL, _THIN_LAYER = 1e3, 0.1
# Beyond this a penalty is a constraint, and more of it would only cost digits.
_LARGEST_PENALTY = 1e6
# Keeps a term with no reaction from dividing by zero.
_TINY = 1e-300


class Cells(NamedTuple):
    """What the local problems need of a mesh, with a row for each cell.

    Attributes:
        coefficients: `CellCoefficients.values`, point after point. The last channel is |K| r.
        means: Their (cells, channels) means.
        volumes: |K|.
        neighbours: What `numbering.neighbours` returns.
        source: The coefficients of f in the first orthonormal polynomials.
    """

    coefficients: Floats
    means: Floats
    volumes: Floats
    neighbours: Ints
    source: Floats


class Term(NamedTuple):
    """The term b L + c, with w at each cell's nodes and |F| σ at the nodes of its facets."""

    b: float
    c: float
    w: Floats
    flux: Floats


class LocalErrors(NamedTuple):
    """The solutions of the local problems.

    Attributes:
        values: Their (cells, n) coefficients in the local basis.
        energies: Their squared energy norms.
        penalties: The weight that held each one's nodal values near zero.
    """

    values: Floats
    energies: Floats
    penalties: Floats


class _Block(NamedTuple):
    """Some rows of `Cells` and `Term` as blocks, and room for ∇w, A∇w and r w at the points."""

    coefficients: Floats
    source: Floats
    w: Floats
    flux: Floats
    gradient: Floats
    diffusion: Floats
    reaction: Floats


def solve_local(t: LocalTables, cells: Cells, term: Term) -> LocalErrors:
    """Solve each cell's problem."""
    count = len(term.w)
    errors = LocalErrors(np.empty((count, len(t.mass))), np.zeros(count), np.zeros(count))
    _solve_blocks(t, cells, term, blocks.size_for(len(t.matrices)), errors)
    return errors


@kernel
def _solve_blocks(t: LocalTables, cells: Cells, term: Term, size: int, out: LocalErrors) -> None:
    block = _Block(
        coefficients=np.empty((cells.coefficients.shape[1], size)),
        source=np.empty((cells.source.shape[1], size)),
        w=np.empty((term.w.shape[1], size)),
        flux=np.empty((term.flux.shape[1], size)),
        gradient=np.empty((len(t.gradient), size)),
        diffusion=np.empty((len(t.gradient), size)),
        reaction=np.empty((len(t.values), size)),
    )
    # A cell's matrix is the sum of `t.matrices` with these weights: the channels', then the walls'.
    weights, matrix = np.zeros((t.matrices.shape[1], size)), np.empty((len(t.matrices), size))
    heights, basis = np.empty((len(t.heights), size)), len(t.mass)
    rhs, e, scratch = np.empty((basis, size)), np.empty((basis, size)), np.empty(size)
    for start in range(0, len(term.w), size):
        n = min(size, len(term.w) - start)
        volumes, neighbours = cells.volumes[start : start + n], cells.neighbours[start : start + n]
        energies, penalties = out.energies[start : start + n], out.penalties[start : start + n]
        blocks.take(cells.coefficients, start, n, block.coefficients)
        blocks.take(cells.source, start, n, block.source)
        blocks.take(term.w, start, n, block.w)
        blocks.take(term.flux, start, n, block.flux)
        _residual(t, term.b, term.c, block, volumes, rhs)

        _weigh_channels(term.b, term.c, cells.means[start : start + n], volumes, weights)
        if t.nodal:
            blocks.multiply(t.heights, weights, n, heights)
            _penalise(heights, neighbours, weights, penalties)
        blocks.multiply(t.matrices, weights, n, matrix)
        for i in range(t.nodal):
            diagonal = blocks.row_start(i) + i
            for k in range(n):
                matrix[diagonal, k] += penalties[k]

        for i in range(basis):
            for k in range(n):
                e[i, k] = rhs[i, k]
        blocks.solve(matrix, e, n, scratch)
        blocks.put(e, start, n, out.values)
        for i in range(basis):  # With v = e, the right side is e's energy.
            for k in range(n):
                energies[k] += e[i, k] * rhs[i, k]


@spliced
def _residual(
    t: LocalTables, b: float, c: float, block: _Block, volumes: Floats, rhs: Floats
) -> None:
    """Set `rhs` to the right sides of a block's cells, which have these volumes."""
    n = len(volumes)
    # (f - c w, v). The tables give means, and only here does no coefficient bring the |K|.
    blocks.multiply(t.source_load, block.source, n, rhs)
    blocks.add_product(-c, t.mass_load, block.w, n, rhs)
    for i in range(len(rhs)):
        for k in range(n):
            rhs[i, k] *= volumes[k]

    # -b (A∇w, ∇v) + b (σ, v)
    blocks.multiply(t.gradient, block.w, n, block.gradient)
    times_diffusion(t.channels, block.coefficients, block.gradient, n, block.diffusion)
    blocks.add_product(-b, t.flux_load, block.diffusion, n, rhs)
    blocks.add_product(b, t.facet_load, block.flux, n, rhs)

    # -b (r w, v). r is the last channel of each point, or of the only one.
    channels = t.heights.shape[1] + 1  # Those of A, and r.
    stride = channels if len(block.coefficients) > channels else 0
    reacts = stride > 0
    for k in range(n):
        reacts |= block.coefficients[channels - 1, k] != 0
    if reacts:
        blocks.multiply(t.values, block.w, n, block.reaction)
        for point in range(len(block.reaction)):
            r = point * stride + channels - 1
            for k in range(n):
                block.reaction[point, k] *= block.coefficients[r, k]
        blocks.add_product(-b, t.reaction_load, block.reaction, n, rhs)


@spliced
def _weigh_channels(b: float, c: float, means: Floats, volumes: Floats, weights: Floats) -> None:
    """Set the first rows of `weights` to the pulled-back b A, then to |K| (b r + c)."""
    mass = means.shape[1] - 1
    for channel in range(means.shape[1]):
        for k in range(len(means)):
            weights[channel, k] = b * means[k, channel]
    for k in range(len(means)):
        weights[mass, k] += c * volumes[k]


@spliced
def _penalise(heights: Floats, neighbours: Ints, weights: Floats, penalties: Floats) -> None:
    """Set the penalties on Dirichlet facets, the last rows of `weights`, and those on the nodes.

    In the whole enriched space they hold the error to zero there. They scale with the diffusion:
    where it dominates, the problem is Bank and Weiser's; where it vanishes, they let go, and the
    error is f / c - w exactly, boundary layer included.

    `heights` holds the diffusion b |K| n·A n / h² across each facet. Its ratio to the mass
    |K| (b r + c) is (ε / h)², for a boundary layer of width ε. Only the two limits are derived; the
    passage between them is a choice.
    """
    first_wall = len(weights) - len(heights)
    for k in range(len(neighbours)):
        mass, stiffness = weights[first_wall - 1, k] + _TINY, 0.0
        for f in range(len(heights)):
            across = heights[f, k]
            stiffness += across
            wall = across * min(_WALL * (_THIN_LAYER + across / mass), _LARGEST_PENALTY)
            weights[first_wall + f, k] = wall if neighbours[k, f] == DIRICHLET else 0.0
        penalties[k] = stiffness * min(1 + stiffness / mass, _LARGEST_PENALTY)
