"""Cells of any kind and order: their split into simplices, and whether their maps fold."""

from functools import cache
from itertools import product
from math import comb

import basix
import numpy as np
from basix import CellType

from dolfinx_multimesh.common.arrays import Array, Floats, Longs

# A determinant only touches zero if it stays above minus this part of its largest value in the
# cell. Gmsh's quadrilaterals of order 4 go to -2e-6 at a flat corner on a circle.
_TOUCH = 1e-5
# Values of a determinant that are held at a time, to stay within the processor's cache.
_BATCH = 2**16
# Pairs of axes: a reference cell narrows in the first as one goes along the second.
_NARROWS = {
    CellType.triangle: [(0, 1)],
    CellType.tetrahedron: [(0, 1), (0, 2), (1, 2)],
    CellType.prism: [(0, 1)],
    CellType.pyramid: [(0, 2), (1, 2)],
}


@cache
def lagrange(kind: CellType, degree: int) -> basix.finite_element.FiniteElement:
    """Return the Lagrange element with equispaced nodes."""
    variant = basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, kind, degree, variant)


def nodes_of(kind: CellType, degree: int) -> Floats:
    """Return the equispaced Lagrange nodes in Basix's order, shape (k, dim)."""
    return np.asarray(lagrange(kind, degree).points)


def basis(kind: CellType, degree: int, points: Array, derivatives: int = 0) -> Floats:
    """Tabulate the basis of those nodes, and its derivatives: shape (1 or 1 + dim, points, k)."""
    points = np.ascontiguousarray(points, dtype=np.float64)
    return np.asarray(lagrange(kind, degree).tabulate(derivatives, points))[..., 0]


def place(point: Array) -> str:
    """Write a point for a message."""
    return "(" + ", ".join(f"{coordinate:.10g}" for coordinate in point) + ")"


def split(kind: CellType, vertices: Array) -> tuple[Longs, Longs]:
    """Split cells into simplices that conform across cells of any kind, with no new points.

    This is the pulling triangulation: the vertex of least number is joined to the simplices of the
    facets that lack it, which are split in the same way. The simplices have either orientation.

    Args:
        kind: The kind of the cells.
        vertices: Their global vertex numbers in Basix's order, shape (n, corners).

    Returns:
        The cell of each simplex, rising, shape (m,), and its corners there, shape (m, dim + 1).
    """
    topology = basix.topology(kind)
    count, dim = len(vertices), len(topology) - 1
    if vertices.shape[1] == dim + 1:
        return np.arange(count), np.tile(np.arange(dim + 1), (count, 1))
    least = vertices.argmin(axis=1)
    parents, corners = [], []
    for facet, its_kind in zip(topology[-2], basix.cell.subentity_types(kind)[-2], strict=True):
        away = np.flatnonzero(~np.isin(least, facet))
        rows, local = split(its_kind, vertices[away][:, facet])
        parents.append(away[rows])
        corners.append(np.column_stack([least[away[rows]], np.array(facet)[local]]))
    order = np.argsort(np.concatenate(parents), kind="stable")
    return np.concatenate(parents)[order], np.concatenate(corners)[order]


def check_untangled(kind: CellType, degree: int, nodes: Array) -> None:
    """Refuse a cell in which the Jacobian's determinant changes sign.

    On a surface the determinant is the normal's component along the cell's mean normal. Pulled back
    to a cube it is a polynomial, which lies above its least Bernstein coefficient and equals the
    coefficients at the corners. Boxes are halved until one of the two decides.

    Args:
        kind: The kind of the cells.
        degree: The degree of their maps.
        nodes: The maps at the equispaced Lagrange nodes in Basix's order, shape (n, k, gdim).

    Raises:
        ValueError: With a place at which a cell is folded, and a remedy.
    """
    reference = nodes_of(kind, degree)
    dim = reference.shape[1]
    simplex = len(nodes_of(kind, 1)) == dim + 1
    if simplex and degree == 1:
        return
    order = dim * (degree - 1) if simplex else dim * degree - 1
    # Chebyshev points interpolate stably, and avoid the apex, where a pyramid's map has no slope.
    t = (1 - np.cos(np.pi * (np.arange(order + 1) + 0.5) / (order + 1)))[:, None] / 2
    k = np.arange(order + 1)
    to_bernstein = np.linalg.inv([comb(order, i) for i in k] * t**k * (1 - t) ** (order - k))
    slopes = basis(kind, degree, _from_cube(kind, np.array([*product(t[:, 0], repeat=dim)])), 1)
    fit = np.column_stack([np.ones(len(reference)), reference])
    bend = np.eye(len(reference)) - fit @ np.linalg.pinv(fit)
    step = max(_BATCH // (order + 1) ** dim, 16)
    for start in range(0, len(nodes), step):
        x = np.ascontiguousarray(nodes[start : start + step].transpose(2, 0, 1), dtype=np.float64)
        noise = 16 * np.finfo(nodes.dtype).eps * np.abs(x).max(axis=(0, 2))
        x = x - x[..., :1]
        bent = np.flatnonzero(np.abs(x @ bend).max(axis=(0, 2)) > noise)
        if not len(bent):
            continue
        values = _determinants([x[:, bent] @ slope.T for slope in slopes[1:]])
        slack = _TOUCH * np.abs(values).max(axis=1)
        slack += (noise * np.abs(x).max(axis=(0, 2)) ** (dim - 1))[bent]
        values = (values / slack[:, None]).reshape(-1, *[order + 1] * dim)
        for _ in range(dim):
            values = np.tensordot(values, to_bernstein, (1, 1))
        if fold := _below_minus_one(values):
            weights = basis(kind, degree, _from_cube(kind, fold[1][None]))[0, 0]
            raise ValueError(
                f"the cell at {place(weights @ nodes[start + bent[fold[0]]])} is tangled: its "
                "Jacobian changes sign there, so it folds over itself. Mesh it again more finely, "
                "or with Gmsh's Mesh.HighOrderOptimize = 2 if it is curved"
            )


def _from_cube(kind: CellType, points: Floats) -> Floats:
    """Collapse points of the unit cube, shape (n, dim), into the reference cell."""
    inside = points.copy()
    for axis, along in _NARROWS.get(kind, []):
        inside[:, axis] *= 1 - points[:, along]
    return inside


def _determinants(tangents: list[Floats]) -> Floats:
    """From J's columns, each (gdim, n, points), give det J with its cell's prevailing sign."""
    normals = tangents[0]
    if len(tangents) > 1:
        u, v = tangents[:2]
        pairs = [(0, 1)] if len(u) == 2 else [(1, 2), (2, 0), (0, 1)]
        normals = np.array([u[i] * v[j] - u[j] * v[i] for i, j in pairs])
    if len(tangents) > 2:
        normals = (normals * tangents[2]).sum(axis=0, keepdims=True)
    # The first point breaks the tie in a bow tie, whose mean normal is zero.
    mean = normals.sum(axis=2) + normals[..., 0] / 2
    mean /= np.maximum(np.abs(mean).max(axis=0), np.finfo(np.float64).tiny)
    return np.einsum("dnp,dn->np", normals, mean)


def _below_minus_one(bernstein: Floats) -> tuple[int, Floats] | None:
    """Find a polynomial and a point of the cube where it is below -1, if one goes below -2."""
    size, dim = bernstein.shape[1], bernstein.ndim - 1
    lower = np.array([[comb(i, j) / 2**i for j in range(size)] for i in range(size)])
    corners = np.array([*product((0, 1), repeat=dim)])
    stack = [(bernstein, np.arange(len(bernstein)), np.zeros((len(bernstein), dim)), np.ones(dim))]
    while stack:
        boxes, owners, origins, widths = stack.pop()
        values = boxes[:, *(corners.T * (size - 1))]
        if values.min() < -1:
            box, corner = np.unravel_index(values.argmin(), values.shape)
            return int(owners[box]), origins[box] + widths * corners[corner]
        doubt = boxes.reshape(len(boxes), -1).min(axis=1) < -2
        if doubt.any():
            axis = int(widths.argmax())
            shift = np.eye(dim)[axis] * widths / 2
            for half, offset in ((lower, 0 * shift), (lower[::-1, ::-1], shift)):
                halves = np.moveaxis(np.tensordot(boxes[doubt], half, (axis + 1, 1)), -1, axis + 1)
                stack.append((halves, owners[doubt], origins[doubt] + offset, widths - shift))
    return None
