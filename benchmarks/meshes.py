"""The meshes of the studies: boxes of all kinds, a ring and surfaces."""

import basix
import dolfinx
import numpy as np
from mpi4py import MPI
from scipy.spatial import Delaunay

from dolfinx_multimesh.adaptive.forest.export import domain
from dolfinx_multimesh.common.round import (
    barycentric_nodes,
    disc,
    from_nodes,
    hexagon,
    icosahedron,
    on_sphere,
    reference_nodes,
    subdivision,
)

CELLS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
# The sheet is rolled through three radians.
ROLL_RADIUS = 1 / 3


def box(
    dim: int, n: int, kind: str = "structured", side: float = 1.0, comm: MPI.Comm = MPI.COMM_WORLD
) -> dolfinx.mesh.Mesh:
    """Return a mesh of (0, side)^dim with about `n` cells along an axis.

    Args:
        dim: 2 or 3.
        n: The resolution.
        kind: "structured"; "stretched", with cells 16 times as long as they are wide; or
            "unstructured", with moved vertices, and cells whose vertices are in random order.
        side: The length of the sides.
        comm: The communicator.
    """
    counts = [16 * n if kind == "stretched" and axis == 0 else n for axis in range(dim)]
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    grid = create(MPI.COMM_SELF, *counts)
    points, cells = grid.geometry.x[:, :dim].copy(), grid.geometry.dofmaps[0].copy()
    if kind == "unstructured":
        rng = np.random.default_rng(n)
        free = (points > 1e-9) & (points < 1 - 1e-9)
        points += free * rng.uniform(-1, 1, points.shape) * 0.4 / (dim * n)
        if dim == 2:
            cells = Delaunay(points).simplices
        cells = rng.permuted(cells, axis=1)
    if comm.rank > 0:
        points, cells = points[:0], cells[:0]
    return dolfinx.mesh.create_mesh(comm, cells, domain(dim), side * points)


def moved_box(
    cell: str, order: int, n: int, seed: int = 0, comm: MPI.Comm = MPI.COMM_WORLD
) -> dolfinx.mesh.Mesh:
    """Return the unit box in `n` cells an axis, with all nodes moved at random but not off a side.

    The moves shrink until no sampled Jacobian is below a quarter of the unmoved one.
    """
    rng, dim = np.random.default_rng(seed), CELLS[cell]
    kind, variant = basix.CellType[cell], basix.LagrangeVariant.equispaced

    def moves(degree: int) -> np.ndarray:
        """Return a random displacement of this degree, at the nodes."""
        places = np.rint(n * degree * _grid(cell, degree, n)).astype(int)
        free = (places > 0) & (places < n * degree)
        drawn = rng.uniform(-1, 1, (*[n * degree + 1] * dim, dim))[*np.moveaxis(places, 2, 0)]
        element = basix.create_element(basix.ElementFamily.P, kind, degree, variant)
        basis = element.tabulate(0, reference_nodes(cell, order))[0, :, :, 0]
        return basis @ (free * drawn) / (n * degree**2)

    element = basix.create_element(basix.ElementFamily.P, kind, order, variant)
    samples = basix.create_lattice(kind, 4 * order, basix.LatticeType.equispaced, True)
    slopes = element.tabulate(1, samples)[1:, :, :, 0].transpose(1, 0, 2)
    nodes, move = _grid(cell, order, n), sum(moves(degree) for degree in {1, order}) / 3
    unmoved = np.linalg.det(slopes @ nodes[:, None])
    while (np.linalg.det(slopes @ (nodes + move)[:, None]) / unmoved).min() < 0.25:
        move *= 0.9
    return from_nodes(comm, cell, order, nodes + move)


def ring(
    inner: float = 0.5,
    n: int = 16,
    order: int = 8,
    comm: MPI.Comm = MPI.COMM_WORLD,
    cell: str = "triangle",
) -> dolfinx.mesh.Mesh:
    """Return the ring between the radii `inner` and 1, in `n` sectors, two cells deep."""
    x = _grid(cell, order, n, 2)
    radii, angles = inner + (1 - inner) * x[..., 1:], 2 * np.pi * x[..., :1]
    return from_nodes(comm, cell, order, radii * np.dstack([np.cos(angles), np.sin(angles)]))


def disc_with_core(
    n: int = 2, order: int = 8, comm: MPI.Comm = MPI.COMM_WORLD
) -> dolfinx.mesh.Mesh:
    """Return the unit disc as a core of radius 1/2 inside a `ring`, which share `6 n` edges."""
    core, mantle = disc(MPI.COMM_SELF, n, order), ring(0.5, 6 * n, order, MPI.COMM_SELF)
    nodes = [x.geometry.x[x.geometry.dofmaps[0], :2] for x in (core, mantle)]
    return from_nodes(comm, "triangle", order, np.vstack([nodes[0] / 2, nodes[1]]))


def sphere(n: int = 2, order: int = 8, comm: MPI.Comm = MPI.COMM_WORLD) -> dolfinx.mesh.Mesh:
    """Return the unit sphere in `20 n²` triangles."""
    return _spherical(icosahedron(), n, order, comm)


def hemisphere(n: int = 3, order: int = 8, comm: MPI.Comm = MPI.COMM_WORLD) -> dolfinx.mesh.Mesh:
    """Return the half z >= 0 of the unit sphere in `6 n²` triangles."""
    faces = np.pad(hexagon(), [(0, 0), (1, 0), (0, 1)])
    faces[:, 0, 2] = 1
    return _spherical(faces, n, order, comm)


def sheet(
    kind: str, n: int = 4, order: int = 7, cell: str = "triangle", comm: MPI.Comm = MPI.COMM_WORLD
) -> dolfinx.mesh.Mesh:
    """Return the unit square "rolled" about the y-axis, or "folded" upwards at x = 1/2."""
    x, y = np.moveaxis(_grid(cell, order, n), 2, 0)
    if kind == "rolled":
        x, z = ROLL_RADIUS * np.sin(x / ROLL_RADIUS), -ROLL_RADIUS * np.cos(x / ROLL_RADIUS)
    elif kind == "folded" and n % 2 == 0:
        x, z = np.minimum(x, 0.5), np.maximum(x - 0.5, 0)
    else:
        raise ValueError(f"a sheet is rolled, or folded with an even n, not {kind} with n = {n}")
    return from_nodes(comm, cell, order, np.dstack([x, y, z]))


def flattened(kind: str, x: np.ndarray) -> np.ndarray:
    """Return where the (3, n) points of a `sheet` lie in the unit square."""
    along = ROLL_RADIUS * np.arctan2(x[0], -x[2]) if kind == "rolled" else x[0] + x[2]
    return np.clip([along, x[1], np.zeros_like(along)], 0, 1)


def _grid(cell: str, order: int, *counts: int) -> np.ndarray:
    """Return the (cells, nodes, dim) nodes of the unit box, with one count or one for each axis."""
    dim = CELLS[cell]
    create = dolfinx.mesh.create_unit_square if dim == 2 else dolfinx.mesh.create_unit_cube
    grid = create(MPI.COMM_SELF, *np.broadcast_to(counts, dim), dolfinx.mesh.CellType[cell])
    linear = basix.create_element(basix.ElementFamily.P, basix.CellType[cell], 1)
    basis = linear.tabulate(0, reference_nodes(cell, order))[0, :, :, 0]
    nodes = basis @ grid.geometry.x[grid.geometry.dofmaps[0], :dim]
    # Nodes on a side must lie exactly in it.
    steps = order * np.array(counts)
    return np.rint(nodes * steps) / steps


def _spherical(faces: np.ndarray, n: int, order: int, comm: MPI.Comm) -> dolfinx.mesh.Mesh:
    angle = float(np.arccos(faces[0, 1] @ faces[0, 2]))
    corners = on_sphere(subdivision(2, n).reshape(-1, 3), faces, angle).reshape(-1, 3, 3)
    nodes = on_sphere(barycentric_nodes("triangle", order), corners, angle / n)
    return from_nodes(comm, "triangle", order, nodes)
