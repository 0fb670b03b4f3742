"""Single curved cells in VTK's own order, and their measures by VTK's own maps."""

import basix
import numpy as np
from mesh_samples import bent
from vtkmodules import vtkCommonDataModel
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import reference, vtkPoints
from vtkmodules.vtkIOIOSS import vtkIOSSWriter

# VTK's classes, with the number of nodes where it is free.
CELLS = [
    *("Quad", "Pixel", "Hexahedron", "Voxel", "Wedge", "Pyramid"),
    *("QuadraticTriangle", "BiQuadraticTriangle", "QuadraticQuad", "BiQuadraticQuad"),
    *("QuadraticTetra", "QuadraticHexahedron", "TriQuadraticHexahedron"),
    *("QuadraticWedge", "BiQuadraticQuadraticWedge", "QuadraticPyramid"),
    *("LagrangeTriangle 28", "LagrangeQuadrilateral 25", "LagrangeTetra 56"),
    *("LagrangeHexahedron 64", "LagrangeWedge 126"),
]
_SHAPES = {
    (2, 3): "triangle",
    (2, 4): "quadrilateral",
    (3, 6): "tetrahedron",
    (3, 9): "prism",
    # VTK maps a pyramid from a cube too.
    (3, 8): "hexahedron",
    (3, 12): "hexahedron",
}


def one_cell(name):
    """A grid of one bent cell. A 2D cell becomes a surface."""
    name, _, count = name.partition(" ")
    cell = getattr(vtkCommonDataModel, f"vtk{name}")()
    if count:
        cell.GetPointIds().SetNumberOfIds(int(count))
        cell.GetPoints().SetNumberOfPoints(int(count))
        if hasattr(cell, "SetUniformOrderFromNumPoints"):
            cell.SetUniformOrderFromNumPoints(int(count))
        cell.Initialize()
    x = np.reshape(cell.GetParametricCoords(), (-1, 3))
    points = vtkPoints()
    points.SetData(numpy_to_vtk(2 * x if name in ("Pixel", "Voxel") else bent(x), deep=True))
    grid = vtkCommonDataModel.vtkUnstructuredGrid()
    grid.SetPoints(points)
    grid.InsertNextCell(cell.GetCellType(), len(x), range(len(x)))
    return grid


def write_exodus(path, grid):
    """Write a grid as the block `steel`. VTK's other Exodus writer does not reorder the nodes."""
    blocks = vtkCommonDataModel.vtkPartitionedDataSetCollection()
    blocks.SetPartition(0, 0, grid)
    blocks.GetMetaData(0).Set(vtkCommonDataModel.vtkCompositeDataSet.NAME(), "steel")
    writer = vtkIOSSWriter(file_name=path)
    writer.SetInputData(blocks)
    writer.Write()


def measured(grid):
    """The measure of the first cell, and a point of it: (1, 2, 3) / 7, or on a pyramid's base."""
    cell = grid.GetCell(0)
    dim, edges = cell.GetCellDimension(), cell.GetNumberOfEdges()

    def image(point):
        x, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), [*point, 0][:3], x, weights)
        return np.array(x)

    points, weights = basix.make_quadrature(basix.CellType[_SHAPES[dim, edges]], 16)
    slopes = np.array([[image(p + h) - image(p - h) for h in 1e-5 * np.eye(dim)] for p in points])
    densities = np.sqrt(np.linalg.det(slopes @ slopes.transpose(0, 2, 1))) / 2e-5**dim
    return densities @ weights, image(np.array([1, 2, 3 * (dim == 3 and edges != 8)]) / 7)
