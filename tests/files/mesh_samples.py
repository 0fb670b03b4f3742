"""Small mesh files for the tests of `read_mesh`."""

import itertools
import json
import struct
import zipfile
from pathlib import Path

import basix
import meshio
import numpy as np
from mpi4py import MPI
from scipy.spatial import KDTree

# isort: split
from dolfinx import mesh as dmesh

from dolfinx_multimesh.common.cells import basis

# Small files, all made for these tests. Those named after a program's version were written by it.
FILES = Path(__file__).with_name("meshes")

# The unit square. Its left side is in two groups, and so is its lower triangle.
NAMES = """$PhysicalNames
4
1 1 "left"
1 2 "côté walls"
2 1 "all"
2 7 "lower"
$EndPhysicalNames
"""
GMSH22 = f"""$MeshFormat
2.2 0 8
$EndMeshFormat
{NAMES}$Nodes
5
10 0 0 0
30 1 1 0
20 1 0 0
2000000000 0 1 0
50 9 9 9
$EndNodes
$Elements
8
1 15 2 3 1 50
2 1 2 2 1 10 2000000000
3 1 2 1 1 10 2000000000
4 1 0 10 20
5 1 4 2 2 1 1 20 30
6 2 2 1 1 10 20 30
7 2 2 7 1 10 20 30
8 2 2 1 2 10 2000000000 30
$EndElements
"""
# The same in format 4.1, with each record's binary types: i for int, Q for size_t, d for double.
_GMSH41 = {
    "Entities": [
        ("4Q", 1, 3, 2, 0),
        ("i3dQ", 1, 9, 9, 9, 0),
        ("i6dQ2iQ", 1, 0, 0, 0, 0, 1, 0, 2, 2, -1, 0),
        ("i6dQiQ", 2, 1, 0, 0, 1, 1, 0, 1, 2, 0),
        ("i6dQQ", 3, 0, 0, 0, 1, 0, 0, 0, 0),
        ("i6dQ2iQi", 1, 0, 0, 0, 1, 1, 0, 2, 1, 7, 1, 2),
        ("i6dQiQ", 2, 0, 0, 0, 1, 1, 0, 1, 1, 0),
    ],
    "Nodes": [
        ("4Q", 2, 5, 10, 50),
        ("3iQQ3d", 0, 1, 0, 1, 50, 9, 9, 9),
        ("3iQ4Q", 2, 1, 1, 4, 10, 30, 20, 40),
        *[("5d", x, y, 0, 0.5, 0.5) for x, y in [(0, 0), (1, 1), (1, 0), (0, 1)]],
    ],
    "Elements": [
        ("4Q", 6, 6, 1, 6),
        ("3iQ2Q", 0, 1, 15, 1, 1, 50),
        ("3iQ3Q", 1, 1, 1, 1, 2, 10, 40),
        ("3iQ3Q", 1, 2, 1, 1, 3, 20, 30),
        ("3iQ3Q", 1, 3, 1, 1, 4, 10, 20),
        ("3iQ4Q", 2, 1, 2, 1, 5, 10, 20, 30),
        ("3iQ4Q", 2, 2, 2, 1, 6, 10, 40, 30),
    ],
}


def gmsh41(byte_order=None):
    data = b"$MeshFormat\n4.1 %d 8\n" % bool(byte_order)
    if byte_order:
        data += struct.pack(byte_order + "i", 1) + b"\n"
    data += f"$EndMeshFormat\n{NAMES}".encode()
    for name, records in _GMSH41.items():
        if byte_order:
            body = b"".join(struct.pack(byte_order + types, *values) for types, *values in records)
        else:
            body = "\n".join(" ".join(map(str, record[1:])) for record in records).encode()
        data += b"$%s\n%s\n$End%s\n" % (name.encode(), body, name.encode())
    return data


def gmsh22_binary():
    """GMSH22 with a batch for each element, as Gmsh writes it."""
    lines = [line.split() for line in GMSH22.splitlines()]
    nodes = lines[lines.index(["$Nodes"]) + 2 : lines.index(["$EndNodes"])]
    elements = lines[lines.index(["$Elements"]) + 2 : -1]
    data = b"$MeshFormat\n2.2 1 8\n\1\0\0\0\n$EndMeshFormat\n" + NAMES.encode() + b"$Nodes\n5\n"
    data += b"".join(struct.pack("<i3d", *map(int, node)) for node in nodes)
    data += b"\n$EndNodes\n$Elements\n8\n"
    for number, kind, num_tags, *rest in elements:
        data += np.array([kind, 1, num_tags, number, *rest]).astype("<i4").tobytes()
    return data + b"\n$EndElements\n"


def box(dim, n=3):
    """Points and cells of the unit square or cube."""
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    mesh = create(MPI.COMM_SELF, *[n] * dim)
    return mesh.geometry.x[:, :dim].copy(), mesh.geometry.dofmaps[0].astype(np.int64)


def tagged_box(dim, key="gmsh:physical"):
    """The unit box with facets 5 at x = 0, cells 1 in x < 1/3, and cells 2 elsewhere."""
    points, cells = box(dim)
    faces = cells[:, list(itertools.combinations(range(dim + 1), dim))].reshape(-1, dim)
    faces = faces[(points[faces, 0] < 1e-9).all(axis=1)]
    kinds = ["line", "triangle", "tetra"]
    tags = [np.full(len(faces), 5), np.where(points[cells, 0].mean(axis=1) < 1 / 3, 1, 2)]
    return meshio.Mesh(
        np.pad(points, [(0, 0), (0, 3 - dim)]),
        [(kinds[dim - 2], faces), (kinds[dim - 1], cells)],
        cell_data={key: tags},
    )


def write_cells(folder, points, cells, kind=None):
    kind = kind or {3: "triangle", 4: "tetra"}[len(cells[0])]
    path = folder / "cells.msh"
    meshio.gmsh.write(path, meshio.Mesh(np.array(points, float), [(kind, cells)]), "2.2")
    return path


def midpoints(data, codim, entities):
    dim = data.mesh.topology.dim
    found = dmesh.compute_midpoints(data.mesh, dim - codim, entities)[:, :dim]
    return np.array(sorted(found.round(12).tolist())).reshape(-1, dim)


def num_cells(data):
    return data.mesh.topology.index_map(data.mesh.topology.dim).size_global


def measure(data):
    """The area or volume of the mesh."""
    dim = data.mesh.topology.dim
    x = data.mesh.geometry.x[data.mesh.geometry.dofmaps[0], :dim]
    return round(np.abs(np.linalg.det(x[:, 1:] - x[:, :1])).sum() / (2 if dim == 2 else 6), 10)


def facet_places(data, *groups):
    return midpoints(data, 1, data.facets(*groups)).tolist()


def slit_box(dim, n=4):
    """Points and cells of (-1, 1)^dim, with a slit at y = 0, x > 0."""
    points, cells = box(dim, n)
    points = 2 * points - 1
    bank = np.flatnonzero((np.abs(points[:, 1]) < 1e-9) & (points[:, 0] > 1e-9))
    twin = np.arange(len(points))
    twin[bank] = len(points) + np.arange(len(bank))
    below = points[cells, 1].mean(axis=1) < 0
    cells[below] = twin[cells[below]]
    return np.vstack([points, points[bank]]), cells


def unpacked(name):
    """The files in one of the archives that the make_ scripts write, and what they must give."""
    with zipfile.ZipFile(FILES / name) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    return files, json.loads(files.pop("expected.json"))


def bent(x):
    """A smooth map of points, shape (n, 2 or 3), that no Lagrange cell holds."""
    return x + 0.1 * np.sin(2 * np.roll(x, 1, axis=1) + x * np.roll(x, -1, axis=1))


def size(data, codim=0, entities=None):
    """The measure of some cells or facets, or of all cells, on any ranks and with no compiler."""
    mesh, kind = data.mesh, data.mesh.basix_cell()
    dim = mesh.topology.dim - codim
    owned = mesh.topology.index_map(dim).size_local
    entities = np.arange(owned, dtype=np.int32) if entities is None else entities[entities < owned]
    mesh.topology.create_connectivity(dim, dim + codim)
    mesh.topology.create_entity_permutations()
    nodes = dmesh.entities_to_geometry(mesh, dim, entities, permute=bool(codim))
    shape, degree = basix.cell.subentity_types(kind)[dim][0], mesh.geometry.cmaps[0].degree
    points, weights = basix.make_quadrature(shape, max(3 * degree, 20))
    slopes = basis(shape, degree, points, 1)[1:, None] @ mesh.geometry.x[nodes]
    gram = np.einsum("inpx,jnpx->npij", slopes, slopes)
    return mesh.comm.allreduce((np.sqrt(np.linalg.det(gram)) @ weights).sum())


def distance_to_lattice(mesh, points):
    """The largest distance of `points` from the images of the reference points (i, j, k) / 14."""
    lattice = basix.create_lattice(mesh.basix_cell(), 14, basix.LatticeType.equispaced, True)
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    x = element.tabulate(0, lattice)[0, :, :, 0] @ mesh.geometry.x[mesh.geometry.dofmaps[0]]
    return KDTree(x.reshape(-1, 3)).query(points)[0].max()
