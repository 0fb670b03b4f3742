"""Structured, unstructured and stretched meshes of the unit square and cube."""

import dolfinx
import numpy as np
from mpi4py import MPI
from scipy.spatial import Delaunay

from dolfinx_multimesh.adaptive.forest.export import domain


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


def drilled_block(size: float) -> dolfinx.mesh.Mesh:
    """Return Gmsh's mesh of a block with a hole through it, with cells of about this size."""
    import gmsh  # Only the benchmark needs it.

    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        occ = gmsh.model.occ
        block, hole = occ.addBox(0, 0, 0, 2, 1, 0.6), occ.addCylinder(0.6, 0.5, 0, 0, 0, 0.6, 0.25)
        occ.cut([(3, block)], [(3, hole)])
        occ.synchronize()
        gmsh.model.mesh.generate(3)
        tags, points, _ = gmsh.model.mesh.getNodes()
        cells = gmsh.model.mesh.getElementsByType(4)[1].astype(np.int64).reshape(-1, 4) - 1
        points = points.reshape(-1, 3)[np.argsort(tags)]
    finally:
        gmsh.finalize()
    return dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, domain(3), points)
