"""A finite element function as one VTK file, at its full degree."""

from pathlib import Path

import basix
import dolfinx
import meshio
import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from dolfinx_multimesh.forest import numbering, reference
from dolfinx_multimesh.records.piecewise import Piecewise

_LINEAR = {2: "triangle", 3: "tetra"}
_LAGRANGE = {2: "VTK_LAGRANGE_TRIANGLE", 3: "VTK_LAGRANGE_TETRAHEDRON"}


def write_vtu(path: Path, function: Piecewise, name: str) -> None:
    """Write `function` as the point data `name`, on cells that share their nodes."""
    forest, degree, dim = function.forest, function.degree, function.forest.dim
    cell = reference.CELL_TYPES[dim]
    # VTK's nodes are equispaced. They lie on the same entities as the function's, in the same
    # order, so one numbering serves both.
    variant = basix.LagrangeVariant.equispaced
    nodes = np.asarray(basix.create_element(basix.ElementFamily.P, cell, degree, variant).points)
    cells, keys = numbering.number(forest, function.cut, degree)
    corners = forest.coordinates(function.cut)

    points, values = np.zeros((len(keys), 3)), np.empty(len(keys))
    points[cells, :dim] = reference.barycentric(nodes) @ corners
    values[cells] = function.values @ reference.nodal(degree, nodes).T

    # VTK takes volumes and normals with their sign, so inverted cells swap two reference axes.
    swapped = nodes[:, [1, 0, *range(2, dim)]]
    mirror = np.linalg.norm(swapped[:, None] - nodes, axis=2).argmin(axis=1)
    inverted = np.linalg.det(corners[:, 1:] - corners[:, :1]) < 0
    cells[inverted] = cells[inverted][:, mirror]

    order = np.argsort(cell_perm_vtk(dolfinx.mesh.CellType[cell.name], len(nodes)))
    kind = (_LINEAR if degree == 1 else _LAGRANGE)[dim]
    mesh = meshio.Mesh(points, [(kind, cells[:, order])], point_data={name: values})
    meshio.vtu.write(path, mesh, header_type="UInt64")
