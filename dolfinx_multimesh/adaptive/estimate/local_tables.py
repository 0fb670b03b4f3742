"""Reference matrices of the Bank-Weiser local problems.

All integrals are means over the reference cell or over one of its facets.
"""

from functools import cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.adaptive.estimate.enrichment import enriched_space
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.reference import symmetric_units
from dolfinx_multimesh.common.arrays import Floats, Ints


class LocalTables(NamedTuple):
    """Matrices that act on columns. `basis` is the size of the local space.

    The flux A∇w is taken at the points of a rule, and on each facet at the nodes of a polynomial.

    Attributes:
        channels: For each entry of a symmetric matrix, its channel in `CellCoefficients`.
        gradient: From nodal values to the gradient at the points, (dim * points, nodal).
        values: From nodal values to what the reaction multiplies.
        normal: From the flux at the points to the outward flux at the facets' nodes.
        flux_load: From the flux at the points to its pairing with each basis gradient.
        reaction_load: From the reaction times `values` to its pairing with each basis function.
        facet_load: From the facets' nodes to the pairing with each basis function.
        source_load: From orthonormal polynomials to the same.
        matrices: Each channel's flattened matrix, of shape (basis², channels).
        facet_orders: Where the other side holds a facet's nodes, by how it orders its vertices.
    """

    channels: Ints
    gradient: Floats
    values: Floats
    normal: Floats
    flux_load: Floats
    reaction_load: Floats
    facet_load: Floats
    source_load: Floats
    matrices: Floats
    facet_orders: Ints


@cache
def local_tables(dim: int, degree: int, enrichment: str, varying: bool) -> LocalTables:
    """Return the tables for the Bank-Weiser space.

    If the coefficients are `varying`, the flux and the reaction are projected onto polynomials of
    the enriched degree, which is exact in the cell's integrals.
    """
    top = 2 * degree
    space = enriched_space(dim, degree, top, enrichment)
    size = reference.lagrange(dim, degree).dim
    kept = slice(size, None)
    points, weights = space.quadrature(dim, 2 * top)
    table = space.tabulate(points)
    tested = table[0, :, kept].T * weights
    tested_gradient = table[1:, :, kept].swapaxes(1, 2) * weights

    order = top if varying else degree - 1
    nodes, node_weights = reference.quadrature(dim, 2 * order)
    at_nodes = space.tabulate(nodes)[:, :, :size]

    def extend(x: Floats) -> Floats:
        """From values at the rule's points to those of their projection at x."""
        basis = reference.orthonormal(order, nodes)
        return reference.orthonormal(order, x) @ (basis.T * node_weights)

    slopes = reference.slopes(dim)
    facets = reference.corners(dim)[reference.entities(dim, dim - 1)]
    facet_nodes = reference.barycentric(reference.nodes(dim - 1, order))
    on_facet, facet_weights = space.quadrature(dim - 1, 2 * top)
    traces = [space.tabulate(reference.barycentric(on_facet) @ f)[0, :, kept] for f in facets]
    facet_basis = facet_weights[:, None] * reference.nodal(order, on_facet)

    units = symmetric_units(dim)
    mass = tested @ table[0, :, kept]
    stiffness = np.tensordot(units, tested_gradient[:, None] @ table[None, 1:, :, kept], 2)
    # The facet opposite vertex f has |F| n = -dim |K| ∇λ_f, and the coefficients bring the |K|.
    normal = [
        np.kron(-dim * s, extend(facet_nodes @ f)) for s, f in zip(slopes, facets, strict=True)
    ]
    return LocalTables(
        channels=units.argmax(axis=0).astype(np.int32),
        gradient=at_nodes[1:].reshape(-1, size),
        values=at_nodes[0] if varying else np.eye(size),
        normal=np.vstack(normal),
        flux_load=np.hstack(list(tested_gradient @ extend(points))),
        reaction_load=tested @ (extend(points) if varying else table[0, :, :size]),
        facet_load=np.hstack([t.T @ facet_basis for t in traces]),
        source_load=tested @ reference.orthonormal(top, points),
        matrices=np.array([*stiffness, mass]).reshape(-1, mass.size).T,
        facet_orders=_facet_orders(facet_nodes),
    )


def _facet_orders(nodes: Floats) -> Ints:
    """Entry [i, j] is for a neighbour that has this side's first two vertices in places i and j."""
    dim = nodes.shape[1]
    orders = np.zeros((dim, dim, len(nodes)), np.int32)
    for places in permutations(range(dim)):
        distances = np.abs(nodes[:, None] - nodes[None, :, places]).sum(axis=2)
        orders[places[0], places[1]] = distances.argmin(axis=1)
    return orders
