"""The flux A∇w: at points within the cells, and as a mean of the two sides on the facets."""

import numpy as np

from dolfinx_multimesh.common.arrays import Floats, Ints
from dolfinx_multimesh.common.jit import kernel
from dolfinx_multimesh.estimate import blocks
from dolfinx_multimesh.estimate.local_tables import LocalTables
from dolfinx_multimesh.forest.numbering import DIRICHLET


def outward(t: LocalTables, coefficients: Floats, w: Floats) -> Floats:
    """Return |F| A∇w·n at the nodes of each cell's facets."""
    size, out = blocks.size_for(len(t.matrices)), np.empty((len(w), len(t.normal)))
    _through_diffusion(t.normal, t.channels, coefficients, t.gradient, w, size, out)
    return out


@kernel
def _through_diffusion(
    last: Floats,
    channels: Ints,
    coefficients: Floats,
    first: Floats,
    values: Floats,
    size: int,
    out: Floats,
) -> None:
    given, local = np.empty((values.shape[1], size)), np.empty((coefficients.shape[1], size))
    vectors, fluxes = np.empty((len(first), size)), np.empty((len(first), size))
    result = np.empty((len(last), size))
    for start in range(0, len(values), size):
        n = min(size, len(values) - start)
        blocks.take(values, start, n, given)
        blocks.take(coefficients, start, n, local)
        blocks.multiply(first, given, n, vectors)
        times_diffusion(channels, local, vectors, n, fluxes)
        blocks.multiply(last, fluxes, n, result)
        blocks.put(result, start, n, out)


@kernel
def times_diffusion(channels: Ints, coefficients: Floats, x: Floats, n: int, out: Floats) -> None:
    """Multiply a vector at each point by the pulled-back A there, on a block of cells.

    The rows of `x` and `out` run over components, then points. Those of `coefficients` run over
    points, then `LocalTables.channels` and the reaction; constant coefficients have one point.
    """
    dim = len(channels)
    points, per_point = len(x) // dim, dim * (dim + 1) // 2 + 1
    stride = per_point if len(coefficients) > per_point else 0
    for point in range(points):
        for i in range(dim):
            row = i * points + point
            for k in range(n):
                out[row, k] = 0.0
            for j in range(dim):
                entry, column = point * stride + channels[i, j], j * points + point
                for k in range(n):
                    out[row, k] += coefficients[entry, k] * x[column, k]


@kernel
def facing_nodes(facet_vertices: Ints, orders: Ints, vertices: Ints, neighbours: Ints) -> Ints:
    """Return for each facet node of each cell the same node on the other side.

    A node is `(cell * sides + facet) * nodes + m`. On the boundary, `neighbours`' mark stands in.
    """
    sides, nodes = neighbours.shape[1], orders.shape[2]
    out = np.empty((len(neighbours), sides * nodes), np.int32)
    for k in range(len(neighbours)):
        for f in range(sides):
            other = neighbours[k, f]
            if other < 0:
                for m in range(nodes):
                    out[k, f * nodes + m] = other
                continue
            # Where the other side has this facet's first two vertices. One place matches each.
            cell, facet = divmod(other, sides)
            first = second = 0
            for place in range(facet_vertices.shape[1]):
                vertex = vertices[cell, facet_vertices[facet, place]]
                first += place * (vertex == vertices[k, facet_vertices[f, 0]])
                second += place * (vertex == vertices[k, facet_vertices[f, 1]])
            for m in range(nodes):
                out[k, f * nodes + m] = other * nodes + orders[first, second, m]
    return out


def average(values: Floats, facing: Ints, shares: Floats) -> Floats:
    """Return the mean of the two sides' outward fluxes q and q'.

    With this side's share s, that is s q - (1 - s) q', as the other side's normal is opposite. A
    Dirichlet facet keeps its own flux, and a zero-flux one none.
    """
    _average(values, facing, shares, out := np.zeros_like(values))
    return out


@kernel
def _average(values: Floats, facing: Ints, shares: Floats, out: Floats) -> None:
    flat, nodes = values.ravel(), values.shape[1] // shares.shape[1]
    for k in range(len(values)):
        for f in range(shares.shape[1]):
            mine = shares[k, f]
            for m in range(f * nodes, (f + 1) * nodes):
                if facing[k, m] >= 0:
                    out[k, m] = mine * values[k, m] - (1 - mine) * flat[facing[k, m]]
                elif facing[k, m] == DIRICHLET:
                    out[k, m] = values[k, m]
