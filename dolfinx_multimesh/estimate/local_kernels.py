"""The compiled Bank-Weiser local problems of one term, on blocks of cells."""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.estimate import blocks
from dolfinx_multimesh.estimate.local_tables import LocalTables
from dolfinx_multimesh.forest.numbering import DIRICHLET

# In the whole enriched space, penalties hold the error to zero at the nodes and on Dirichlet
# facets. They scale with the diffusion: where it dominates, the problem is Bank and Weiser's; where
# it vanishes, they let go, and the error is f / c - w exactly, boundary layer included.
# A polynomial of degree q resolves a layer q² times thinner than its cell, hence this factor.
_WALL = 1e3
# Beyond this a penalty is a constraint, and more of it would only cost digits.
_LARGEST_PENALTY = 1e6


@kernel
def _block(t: LocalTables) -> int:
    """Return a number of cells whose matrices fit in the processor's cache."""
    return 128 if len(t.matrices) < 100 else 64 if len(t.matrices) < 1000 else 32


@kernel
def _times_diffusion(t: LocalTables, coefficients: Floats, x: Floats, n: int, out: Floats) -> None:
    """Multiply a vector at each point by the pulled-back A there."""
    dim = len(t.channels)
    points, channels = len(x) // dim, t.heights.shape[1] + 1
    for m in range(points):
        offset = m * channels if len(coefficients) > channels else 0
        for i in range(dim):
            row = i * points + m
            for k in range(n):
                out[row, k] = 0.0
            for j in range(dim):
                channel, column = offset + t.channels[i, j], j * points + m
                for k in range(n):
                    out[row, k] += coefficients[channel, k] * x[column, k]


@kernel
def through_diffusion(
    t: LocalTables, last: Floats, coefficients: Floats, first: Floats, values: Floats
) -> Floats:
    """Return `last @ A @ first @ values` on each cell, where A acts point by point."""
    size = _block(t)
    out = np.empty((len(values), len(last)))
    given, local = np.empty((values.shape[1], size)), np.empty((coefficients.shape[1], size))
    vectors, fluxes = np.empty((len(first), size)), np.empty((len(first), size))
    result = np.empty((len(last), size))
    for start in range(0, len(values), size):
        n = min(size, len(values) - start)
        blocks.take(values, start, n, given)
        blocks.take(coefficients, start, n, local)
        blocks.multiply(first, given, n, vectors, 1.0, False)
        _times_diffusion(t, local, vectors, n, fluxes)
        blocks.multiply(last, fluxes, n, result, 1.0, False)
        blocks.put(result, start, n, out)
    return out


@kernel
def facing_nodes(facet_vertices: Ints, orders: Ints, vertices: Ints, neighbours: Ints) -> Ints:
    """Return for each facet node of each cell the flat index of the same node on the other side."""
    sides, nodes = neighbours.shape[1], orders.shape[2]
    out = np.empty((len(neighbours), sides * nodes), np.int32)
    for k in range(len(neighbours)):
        for f in range(sides):
            other, first, second = neighbours[k, f], 0, 0
            if other < 0:
                out[k, f * nodes : (f + 1) * nodes] = other
                continue
            cell, facet = divmod(other, sides)
            for place in range(sides - 1):
                vertex = vertices[cell, facet_vertices[facet, place]]
                first += place * (vertex == vertices[k, facet_vertices[f, 0]])
                second += place * (vertex == vertices[k, facet_vertices[f, 1]])
            for m in range(nodes):
                out[k, f * nodes + m] = other * nodes + orders[first, second, m]
    return out


@kernel
def average(values: Floats, facing: Ints, shares: Floats, adjoint: bool) -> Floats:
    """Return the mean of the two sides' outward fluxes, or apply the adjoint of that map.

    Each side counts with its share. A Dirichlet facet keeps its own flux, and a zero-flux one none.
    """
    out, flat = np.zeros_like(values), values.ravel()
    nodes = values.shape[1] // shares.shape[1]
    for k in range(len(values)):
        for f in range(shares.shape[1]):
            mine = shares[k, f]
            theirs = mine if adjoint else 1 - mine
            for m in range(f * nodes, (f + 1) * nodes):
                if facing[k, m] >= 0:
                    out[k, m] = mine * values[k, m] - theirs * flat[facing[k, m]]
                elif facing[k, m] == DIRICHLET:
                    out[k, m] = values[k, m]
    return out


@kernel
def solve_local(
    t: LocalTables,
    b: float,
    c: float,
    coefficients: Floats,
    means: Floats,
    volumes: Floats,
    neighbours: Ints,
    source: Floats,
    w: Floats,
    flux: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Solve each cell's problem, given w's nodal values and the mean flux on the facets.

    Returns the solutions in the local basis, their energies, and the penalties on nodal values.
    """
    size, basis, channels, sides = _block(t), len(t.mass), means.shape[1], neighbours.shape[1]
    errors, energies, penalties = np.empty((len(w), basis)), np.zeros(len(w)), np.zeros(len(w))
    source_load = np.ascontiguousarray(t.moments[: source.shape[1]].T)
    nodal, local = np.empty((w.shape[1], size)), np.empty((coefficients.shape[1], size))
    moments, facets = np.empty((source.shape[1], size)), np.empty((flux.shape[1], size))
    gradient, fluxes = np.empty((len(t.gradient), size)), np.empty((len(t.gradient), size))
    values, heights = np.empty((len(t.values), size)), np.empty((sides, size))
    weights, matrix = np.zeros((channels + sides, size)), np.empty((len(t.matrices), size))
    rhs, x, work = np.empty((basis, size)), np.empty((basis, size)), np.empty(size)
    varying = len(local) > channels
    for start in range(0, len(w), size):
        n = min(size, len(w) - start)
        volume, penalty = volumes[start : start + n], penalties[start : start + n]
        energy = energies[start : start + n]
        blocks.take(w, start, n, nodal)
        blocks.take(coefficients, start, n, local)
        blocks.take(source, start, n, moments)
        blocks.take(flux, start, n, facets)

        # The residual in weak form, which needs no derivative of A.
        blocks.multiply(source_load, moments, n, rhs, 1.0, False)
        blocks.multiply(t.mass_load, nodal, n, rhs, -c, True)
        for i in range(basis):
            for k in range(n):
                rhs[i, k] *= volume[k]
        blocks.multiply(t.gradient, nodal, n, gradient, 1.0, False)
        _times_diffusion(t, local, gradient, n, fluxes)
        blocks.multiply(t.flux_load, fluxes, n, rhs, -b, True)
        blocks.multiply(t.facet_load, facets, n, rhs, b, True)
        if varying or local[channels - 1, :n].any():
            blocks.multiply(t.values, nodal, n, values, 1.0, False)
            for m in range(len(values)):
                channel = channels - 1 + (m * channels if varying else 0)
                for k in range(n):
                    values[m, k] *= local[channel, k]
            blocks.multiply(t.reaction_load, values, n, rhs, -b, True)

        blocks.take(means, start, n, weights)
        for i in range(channels):
            for k in range(n):
                weights[i, k] *= b
        for k in range(n):
            weights[channels - 1, k] += c * volume[k]
        if t.nodal:
            blocks.multiply(t.heights, weights, n, heights, 1.0, False)
            for k in range(n):
                mass, stiffness = weights[channels - 1, k] + 1e-300, 0.0
                for f in range(sides):
                    stiffness += heights[f, k]
                    wall = heights[f, k] * min(
                        _WALL * (0.1 + heights[f, k] / mass), _LARGEST_PENALTY
                    )
                    weights[channels + f, k] = (
                        wall if neighbours[start + k, f] == DIRICHLET else 0.0
                    )
                penalty[k] = stiffness * min(1 + stiffness / mass, _LARGEST_PENALTY)
        blocks.multiply(t.matrices, weights, n, matrix, 1.0, False)
        for i in range(t.nodal):
            for k in range(n):
                matrix[i * (i + 3) // 2, k] += penalty[k]

        for i in range(basis):
            for k in range(n):
                x[i, k] = rhs[i, k]
        blocks.solve(matrix, x, n, work)
        blocks.put(x, start, n, errors)
        for i in range(basis):
            for k in range(n):
                energy[k] += x[i, k] * rhs[i, k]
    return errors, energies, penalties
