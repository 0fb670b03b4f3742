"""The local problems of one term, on blocks of cells.

The term is b L + c, with L = -div(A∇) + r. On each cell K, the error e of w satisfies

    b (A∇e, ∇v) + ((b r + c) e, v) = (f - c w, v) - b (A∇w, ∇v) - b (r w, v) + b (σ, v)_∂K

for all v of the local space. For the exact flux σ, that is Green's formula. Bank and Weiser take
the mean of the two sides' fluxes in its place. This weak form of their residual needs no derivative
of A. The left side takes the cell's means of A and r.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.jit import kernel, spliced
from dolfinx_multimesh.estimate import blocks
from dolfinx_multimesh.estimate.fluxes import times_diffusion
from dolfinx_multimesh.estimate.local_tables import LocalTables


class Cells(NamedTuple):
    """What the local problems need of a mesh, with a row for each cell.

    Attributes:
        coefficients: Its channels, point after point. The last channel is |K| r.
        means: Their (cells, channels) means.
        volumes: |K|.
        source: The coefficients of f in the first orthonormal polynomials.
    """

    coefficients: Floats
    means: Floats
    volumes: Floats
    source: Floats


class Term(NamedTuple):
    """The term b L + c, with w at each cell's nodes and |F| σ at the nodes of its facets."""

    b: float
    c: float
    w: Floats
    flux: Floats


class _Block(NamedTuple):
    """Some rows of `Cells` and `Term` as blocks, and room for ∇w, A∇w and r w at the points."""

    coefficients: Floats
    source: Floats
    w: Floats
    flux: Floats
    gradient: Floats
    diffusion: Floats
    reaction: Floats


def solve_local(t: LocalTables, cells: Cells, term: Term) -> Floats:
    """Return the (cells, basis) solution of each cell's problem."""
    errors = np.empty((len(term.w), len(t.mass)))
    _solve_blocks(t, cells, term, blocks.size_for(len(t.matrices)), errors)
    return errors


@kernel
def _solve_blocks(t: LocalTables, cells: Cells, term: Term, size: int, out: Floats) -> None:
    block = _Block(
        coefficients=np.empty((cells.coefficients.shape[1], size)),
        source=np.empty((cells.source.shape[1], size)),
        w=np.empty((term.w.shape[1], size)),
        flux=np.empty((term.flux.shape[1], size)),
        gradient=np.empty((len(t.gradient), size)),
        diffusion=np.empty((len(t.gradient), size)),
        reaction=np.empty((len(t.values), size)),
    )
    # A cell's matrix is the sum of `t.matrices` with these weights.
    weights, matrix = np.zeros((t.matrices.shape[1], size)), np.empty((len(t.matrices), size))
    e, scratch = np.empty((len(t.mass), size)), np.empty(size)
    for start in range(0, len(term.w), size):
        n = min(size, len(term.w) - start)
        volumes = cells.volumes[start : start + n]
        blocks.take(cells.coefficients, start, n, block.coefficients)
        blocks.take(cells.source, start, n, block.source)
        blocks.take(term.w, start, n, block.w)
        blocks.take(term.flux, start, n, block.flux)
        _residual(t, term.b, term.c, block, volumes, e)
        _weigh_channels(term.b, term.c, cells.means[start : start + n], volumes, weights)
        blocks.multiply(t.matrices, weights, n, matrix)
        blocks.solve(matrix, e, n, scratch)
        blocks.put(e, start, n, out)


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
    channels = t.matrices.shape[1]  # Those of A, and r.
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
