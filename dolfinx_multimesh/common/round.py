"""Coarse meshes of curved simplices: the unit disc, the unit ball, and a square with two arcs."""

from itertools import combinations, permutations, product

import basix.ufl
import dolfinx
import numpy as np
import ufl
from mpi4py import MPI
from scipy.spatial import ConvexHull, Delaunay, KDTree

from dolfinx_multimesh.common.arrays import Floats

_EVEN = basix.LagrangeVariant.equispaced


def disc(comm: MPI.Comm, n: int = 2, order: int = 8) -> dolfinx.mesh.Mesh:
    """Return the unit disc in `6 n²` triangles. By default it is right to 1e-13. Collective."""
    return _solid(comm, "triangle", hexagon(), n, order)


def ball(comm: MPI.Comm, n: int = 2, order: int = 5) -> dolfinx.mesh.Mesh:
    """Return the unit ball in `20 n³` tetrahedra. By default it is right to 4e-6. Collective."""
    return _solid(comm, "tetrahedron", icosahedron(), n, order)


def square_with_arcs(comm: MPI.Comm, radius: float, order: int = 8) -> dolfinx.mesh.Mesh:
    """Return the unit square, with edges along the circles about (0, 0) and (1, 1). Collective.

    The points suit a `radius` of about 0.6. Each arc has four edges.
    """
    angles = np.arange(5) * np.pi / 8
    arc = radius * np.column_stack([np.cos(angles), np.sin(angles)]).round(15)
    half, between = np.vstack([[0, 0], arc[::2] / 2, arc]), np.linspace([0, 1], [1, 0], 5)
    points = np.vstack([half, 1 - half, between])
    corners, weights = points[Delaunay(points).simplices], barycentric_nodes("triangle", order)
    bulges = (radius * _bulge(weights, (corners - x) / radius, np.pi / 8) for x in (0, 1))
    return from_nodes(comm, "triangle", order, weights @ corners + sum(bulges))


def hexagon() -> Floats:
    """Return the (6, 2, 2) ends of the sides of a regular hexagon in the unit circle."""
    angles = np.arange(6) * np.pi / 3
    return _hull(np.column_stack([np.cos(angles), np.sin(angles)]))


def icosahedron() -> Floats:
    """Return the (20, 3, 3) corners of the faces of an icosahedron in the unit sphere."""
    golden = (1 + np.sqrt(5)) / 2
    rectangle = np.array(list(product([0], [-1, 1], [-golden, golden]))) / np.hypot(1, golden)
    return _hull(np.vstack([np.roll(rectangle, k, axis=1) for k in range(3)]))


def subdivision(dim: int, n: int) -> Floats:
    """Return the barycentric corners of Freudenthal's `n^dim` parts of a simplex.

    The shape is (parts, dim + 1, dim + 1). The parts of two simplices conform if both list their
    common vertices in the same order.
    """
    steps = np.eye(dim, dtype=int)[list(permutations(range(dim)))]
    paths = np.pad(steps.cumsum(axis=1), [(0, 0), (1, 0), (0, 0)])
    starts = np.indices((n,) * dim).reshape(dim, -1).T
    corners = (starts[:, None, None] + paths).reshape(-1, dim + 1, dim)
    weights = -np.diff(corners, axis=2, prepend=n, append=0)
    return weights[(weights >= 0).all(axis=(1, 2))] / n


def reference_nodes(cell: str, order: int) -> Floats:
    """Return the (nodes, dim) reference points of the cells that `from_nodes` takes."""
    return np.asarray(
        basix.create_element(basix.ElementFamily.P, basix.CellType[cell], order, _EVEN).points
    )


def barycentric_nodes(cell: str, order: int) -> Floats:
    """Return the same points of a simplex, as (nodes, dim + 1) weights with exact zeros."""
    points = reference_nodes(cell, order)
    return np.rint(order * np.column_stack([1 - points.sum(axis=1), points])) / order


def on_sphere(weights: Floats, corners: Floats, angle: float) -> Floats:
    """Map (m, k) barycentric `weights` to (cells, m, dim) points between unit (cells, k, dim) ones.

    An arc of this `angle` is run through at constant speed, which polynomials follow best.
    """
    x = np.sin(angle * weights) @ corners
    return x / np.linalg.norm(x, axis=-1, keepdims=True)


def from_nodes(comm: MPI.Comm, cell: str, order: int, nodes: Floats) -> dolfinx.mesh.Mesh:
    """Return the mesh of unit size whose cells have these (cells, nodes, gdim) points."""
    x = nodes.reshape(-1, nodes.shape[2])
    first = np.arange(len(x))
    earlier, later = KDTree(x).query_pairs(1e-9, output_type="ndarray").T
    np.minimum.at(first, later, earlier)
    kept, numbers = np.unique(first, return_inverse=True)
    x, cells = x[kept], numbers.reshape(nodes.shape[:2])
    if comm.rank > 0:
        x, cells = x[:0], cells[:0]
    element = basix.ufl.element("Lagrange", cell, order, _EVEN, shape=(x.shape[1],))
    return dolfinx.mesh.create_mesh(comm, cells, ufl.Mesh(element), x)


def _hull(points: Floats) -> Floats:
    return points[np.sort(ConvexHull(points).simplices, axis=1)]


def _solid(comm: MPI.Comm, cell: str, faces: Floats, n: int, order: int) -> dolfinx.mesh.Mesh:
    """Cut the cone over each face into `n` shells, and bend the outermost onto the sphere."""
    dim = faces.shape[2]
    angle = float(np.arccos(faces[0, 0] @ faces[0, 1]))
    outward = subdivision(dim, n)[:, :, 1:].reshape(-1, dim)
    radii = outward.sum(axis=1, keepdims=True)
    # The centre may take any direction.
    shares = np.divide(outward, radii, out=np.ones_like(outward), where=radii > 0)
    corners = (radii * on_sphere(shares, faces, angle)).reshape(-1, dim + 1, dim)
    weights = barycentric_nodes(cell, order)
    return from_nodes(comm, cell, order, weights @ corners + _bulge(weights, corners, angle / n))


def _bulge(weights: Floats, corners: Floats, angle: float, largest: int = 3) -> Floats:
    """Return what takes the edges and faces with all corners on the sphere onto it.

    Each such entity of up to `largest` corners adds its bubble `Π λ_i` times a smooth function:
    the gap that smaller entities leave, over the bubble, at the point `μ = λ + (1 - Σ λ) / k` of
    the entity. Blending along rays from the opposite vertex would be singular there.
    """
    outer = np.isclose(np.linalg.norm(corners, axis=2), 1)
    total = np.zeros((len(corners), len(weights), corners.shape[2]))
    for k in range(2, largest + 1):
        for entity in map(list, combinations(range(corners.shape[1]), k)):
            cells, bubble = outer[:, entity].all(axis=1), weights[:, entity].prod(axis=1)
            ends, own = corners[cells][:, entity], weights[bubble > 0][:, entity]
            foot = own + (1 - own.sum(axis=1, keepdims=True)) / k
            gap = on_sphere(foot, ends, angle) - foot @ ends - _bulge(foot, ends, angle, k - 1)
            total[np.ix_(cells, bubble > 0)] += gap * (own / foot).prod(axis=1, keepdims=True)
    return total
