"""A finite element function as one VTK file, at its full degree, and back.

VTK has one degree for a cell's shape and its values, so the file has the larger of the two.
"""

import zlib
from base64 import b64encode
from functools import cache
from math import comb
from pathlib import Path
from typing import NamedTuple

import dolfinx
import numpy as np
from dolfinx.io.utils import cell_perm_vtk

from dolfinx_multimesh.adaptive.forest import numbering, reference
from dolfinx_multimesh.adaptive.forest.export import Shapes
from dolfinx_multimesh.adaptive.forest.points import place
from dolfinx_multimesh.adaptive.records.piecewise import Piecewise
from dolfinx_multimesh.common.arrays import Array, Floats, Ints, Longs
from dolfinx_multimesh.common.cells import nodes_of

# By dimension and whether the degree is above 1: VTK's number of the cell type, and meshio's name.
_KINDS = {
    (2, False): (5, "triangle"),
    (3, False): (10, "tetra"),
    (2, True): (69, "VTK_LAGRANGE_TRIANGLE"),
    (3, True): (71, "VTK_LAGRANGE_TETRAHEDRON"),
}
_BLOCK = 2**20


class Stored(NamedTuple):
    """A function from a file.

    Attributes:
        points: The vertices, of shape (vertices, coordinates).
        cells: The vertices of each cell.
        degree: The degree.
        values: The (cells, n) values at the nodes that DOLFINx uses by default.
        shapes: The cells' maps.
    """

    points: Floats
    cells: Ints
    degree: int
    values: Floats
    shapes: Shapes


def write_vtu(path: Path, function: Piecewise, name: str) -> None:
    """Write `function` as the point data `name`, on cells that share their nodes."""
    forest, dim = function.forest, function.forest.dim
    degree = max(function.degree, forest.chart.degree if forest.chart else 1)
    nodes, order = _nodes(dim, degree)
    cells, keys = numbering.number(forest, function.cut, degree)

    points, values = np.zeros((len(keys), 3)), np.empty(len(keys))
    x = np.moveaxis(reference.barycentric(nodes) @ forest.coordinates(function.cut), -1, 0)
    points[cells, : len(x)] = np.moveaxis(place(forest, x, forest.origins(function.cut)), 0, -1)
    values[cells] = function.values @ _cleaned(reference.nodal(function.degree, nodes)).T

    # VTK takes volumes and normals with their sign, so inverted cells swap two reference axes.
    swapped = nodes[:, [1, 0, *range(2, dim)]]
    mirror = np.linalg.norm(swapped[:, None] - nodes, axis=2).argmin(axis=1)
    inverted = np.linalg.det(forest.sides(function.cut)) < 0
    cells[inverted] = cells[inverted][:, mirror]

    ends = len(nodes) * np.arange(1, len(cells) + 1)
    kinds = np.full(len(cells), _KINDS[dim, degree > 1][0])
    # meshio's writer has no setting for the compression, and its own takes several times as long.
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(
            '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="0.1" '
            'byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor">\n'
            f'<UnstructuredGrid>\n<Piece NumberOfPoints="{len(keys)}" NumberOfCells="{len(cells)}">'
        )
        file.write("\n<Points>\n" + _array("Points", "Float64", points) + "</Points>\n<Cells>\n")
        file.write(_array("connectivity", "Int32", cells[:, order].ravel()))
        file.write(_array("offsets", "Int64", ends) + _array("types", "UInt8", kinds))
        file.write(f'</Cells>\n<PointData Scalars="{name}">\n' + _array(name, "Float64", values))
        file.write("</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def read_vtu(
    path: Path, name: str, dim: int, degree: int, coordinates: int, geometry_degree: int
) -> Stored:
    """Return what `write_vtu` wrote, or raise a `ValueError` that says what the file lacks."""
    import meshio  # Writing need not wait for it.

    try:
        grid = meshio.vtu.read(path)
    except (OSError, MemoryError):
        raise
    except Exception as error:  # Each array has zlib's checksum, so any damage ends here.
        raise ValueError("it is cut off or altered") from error
    both = max(degree, geometry_degree)
    kind, width = _KINDS[dim, both > 1][1], comb(both + dim, dim)
    if [(block.type, block.data.shape[1]) for block in grid.cells] != [(kind, width)]:
        raise ValueError(f"its cells are not those of degree {both} in {dim}D")
    values, cells = np.ravel(grid.point_data.get(name, [])), grid.cells[0].data
    if len(values) != len(grid.points) or not 0 <= cells.min() <= cells.max() < len(values):
        raise ValueError(f"it does not have a value of {name} at each node")
    if not all(x.dtype == float and np.isfinite(x).all() for x in (values, grid.points)):
        raise ValueError("it does not hold finite numbers in double precision")

    # Nodes are told apart by their numbers: thin cells and slits would defeat their coordinates.
    nodes, order = _nodes(dim, both)
    cells, x = cells[:, np.argsort(order)], grid.points[:, :coordinates]
    used, vertices = np.unique(cells[:, : dim + 1], return_inverse=True)
    inverse = np.linalg.inv(reference.nodal(both, nodes))

    def change(lower: int) -> Floats:
        return _cleaned(reference.raising(dim, both, lower) @ inverse)

    first = x[cells[:, :1]]
    shapes = Shapes(geometry_degree, first + change(geometry_degree) @ (x[cells] - first))
    corners = vertices.reshape(-1, dim + 1).astype(np.int32)
    return Stored(x[used], corners, degree, values[cells] @ change(degree).T, shapes)


@cache
def _nodes(dim: int, degree: int) -> tuple[Floats, Longs]:
    """Return VTK's (n, dim) nodes in Basix's order, and VTK's order of them.

    They are equispaced. They lie on the same entities as the function's, in the same order, so one
    numbering serves both.
    """
    cell = reference.CELL_TYPES[dim]
    nodes = nodes_of(cell, degree)
    return nodes, np.argsort(cell_perm_vtk(dolfinx.mesh.CellType[cell.name], len(nodes)))


def _cleaned(matrix: Floats) -> Floats:
    """Return a change of basis with exact zeros, which keep a boundary value exactly zero."""
    return np.where(np.abs(matrix) < 1e-13, 0, matrix)


def _array(name: str, kind: str, values: Array) -> str:
    """Return a `DataArray` of one of VTK's types: the sizes of its blocks, and then the blocks."""
    raw = values.astype(np.dtype(kind.lower()).newbyteorder("<"), copy=False).tobytes()
    blocks = [zlib.compress(raw[k : k + _BLOCK], 1) for k in range(0, len(raw), _BLOCK)]
    last = len(raw) - _BLOCK * (len(blocks) - 1)
    sizes = np.array([len(blocks), _BLOCK, last, *map(len, blocks)], "<u8")
    width = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
    text = (b64encode(sizes.tobytes()) + b64encode(b"".join(blocks))).decode()
    return f'<DataArray type="{kind}" Name="{name}"{width} format="binary">\n{text}\n</DataArray>\n'
