"""The order of the nodes in each format, by measures and inner points from other programs."""

from types import SimpleNamespace

import basix.ufl
import meshio
import numpy as np
import pytest
import ufl
from mesh_samples import bent, distance_to_lattice, size, unpacked
from mpi4py import MPI
from vtk_cells import CELLS, measured, one_cell
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

# isort: split
from dolfinx import fem, io
from dolfinx import mesh as dmesh

from dolfinx_multimesh.files import read_mesh

pytestmark = pytest.mark.filterwarnings("error:In the mesh")

GMSH, EXPECTED = unpacked("gmsh_cells.zip")
NETGEN, OF_NGSOLVE = unpacked("netgen_cells.zip")
# The cell and the multiple of the order that a split mesh gets.
SPLIT = {
    "mixed": ("triangle", 2),
    "surface": ("triangle", 2),
    "prism": ("tetrahedron", 2),
    "pyramid": ("tetrahedron", 3),
    "hybrid": ("tetrahedron", 3),
}


def from_gmsh(folder, name):
    (folder / name).write_bytes(GMSH[name])
    return read_mesh(folder / name)


@pytest.mark.parametrize("name", GMSH)
def test_as_gmsh_writes_it(tmp_path, name):
    data, (stem, suffix) = from_gmsh(tmp_path, name), name.split(".")
    shape, order = stem.rstrip("s").split("_")
    cell, factor = SPLIT.get(shape, (shape, 1))
    near, far, left = ("near", "far", "left") if suffix in ("msh", "inp", "med") else (1, 2, 3)
    found = [size(data, 0, data.cells(near)), size(data, 0, data.cells(far))]
    assert [*found, size(data, 1, data.facets(left))] == pytest.approx(
        EXPECTED[stem]["measures"], 1e-9
    )
    assert data.mesh.topology.cell_name() == cell
    if stem == "mixed_1":
        assert data.mesh.geometry.cmaps[0].degree == 1
    else:
        assert data.mesh.geometry.cmaps[0].degree == factor * int(order)
        assert distance_to_lattice(data.mesh, EXPECTED[stem]["points"]) < 1e-10


@pytest.mark.parametrize("name", NETGEN)
def test_as_netgen_writes_it(tmp_path, name):
    (tmp_path / name).write_bytes(NETGEN[name])
    data, expected = read_mesh(tmp_path / name), OF_NGSOLVE[name.removesuffix(".vol")]
    assert size(data) == pytest.approx(expected["measure"], 1e-10)
    assert distance_to_lattice(data.mesh, expected["points"]) < 1e-10


def check_against_vtk(path, grid):
    data, (measure, point) = read_mesh(path), measured(grid)
    assert size(data) == pytest.approx(measure, 1e-7)
    assert distance_to_lattice(data.mesh, [point]) < 1e-9


@pytest.mark.parametrize("name", CELLS)
def test_as_vtk_writes_it(tmp_path, name):
    writer = vtkXMLUnstructuredGridWriter(file_name=tmp_path / "a.vtu")
    writer.SetInputData(grid := one_cell(name))
    writer.Write()
    check_against_vtk(tmp_path / "a.vtu", grid)


@pytest.mark.parametrize("version", [42, 51])
@pytest.mark.parametrize("name", ["LagrangeHexahedron 64", "QuadraticWedge"])
def test_legacy_vtk(tmp_path, name, version):
    writer = vtkUnstructuredGridWriter(file_name=tmp_path / "a.vtk", file_version=version)
    writer.SetInputData(grid := one_cell(name))
    writer.SetFileTypeToBinary()
    writer.Write()
    check_against_vtk(tmp_path / "a.vtk", grid)


def test_lagrange_hexahedra_of_vtk_8(tmp_path):
    points = np.array(one_cell("LagrangeHexahedron 27").GetPoints().GetData())
    nodes = [*range(18), 19, 18, *range(20, 27)]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, [("VTK_LAGRANGE_HEXAHEDRON", [nodes])]))
    reader = vtkXMLUnstructuredGridReader(file_name=tmp_path / "a.vtu")
    reader.Update()
    check_against_vtk(tmp_path / "a.vtu", reader.GetOutput())


def test_vtk_cells_of_two_orders_are_refused(tmp_path):
    points = np.array(one_cell("LagrangeQuadrilateral 16").GetPoints().GetData())
    cells, degrees = [("VTK_LAGRANGE_QUADRILATERAL", [range(16)])], [np.array([[1, 7, 0]])]
    meshio.write(
        tmp_path / "a.vtu", meshio.Mesh(points, cells, {}, {"HigherOrderDegrees": degrees})
    )
    with pytest.raises(ValueError, match="order differs"):
        read_mesh(tmp_path / "a.vtu")


def test_a_degree_that_dolfinx_cannot_build_is_refused(tmp_path):
    points = np.array(one_cell("LagrangeTriangle 231").GetPoints().GetData())
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, [("VTK_LAGRANGE_TRIANGLE", [range(231)])]))
    with pytest.raises(ValueError, match=r"degree 20.*lower order"):
        read_mesh(tmp_path / "a.vtu")


def curved_box(name, degree):
    """A box of two cells a side from DOLFINx, bent, and the facets that were at x = 0."""
    kind = dmesh.CellType[name]
    dim = dmesh.cell_dim(kind)
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    box = create(MPI.COMM_SELF, *[2] * dim, kind)
    variant = basix.LagrangeVariant.equispaced
    space = fem.functionspace(box, basix.ufl.element("P", name, degree, variant))
    domain = ufl.Mesh(basix.ufl.element("P", name, degree, variant, shape=(dim,)))
    x = space.tabulate_dof_coordinates()[:, :dim]
    mesh = dmesh.create_mesh(MPI.COMM_SELF, space.dofmap.list, domain, x)
    left = dmesh.locate_entities_boundary(mesh, dim - 1, lambda x: x[0] < 1e-9)
    mesh.geometry.x[:, :dim] = bent(mesh.geometry.x[:, :dim])
    return mesh, dmesh.meshtags(mesh, dim - 1, left, 5)


@pytest.mark.parametrize(
    ("name", "degree"),
    [
        ("triangle", 2),
        *(("quadrilateral", degree) for degree in (1, 2)),
        *(("tetrahedron", degree) for degree in (2, 3)),
        *(("hexahedron", degree) for degree in (1, 2)),
    ],
)
def test_as_dolfinx_writes_it(tmp_path, name, degree):
    mesh, tags = curved_box(name, degree)
    with io.XDMFFile(mesh.comm, tmp_path / "a.xdmf", "w", io.XDMFFile.Encoding.ASCII) as file:
        file.write_mesh(mesh)
        file.write_meshtags(tags, mesh.geometry)
    data, written = read_mesh(tmp_path / "a.xdmf"), SimpleNamespace(mesh=mesh)
    assert size(data) == pytest.approx(size(written), 1e-12)
    assert size(data, 1, data.facets(5)) == pytest.approx(size(written, 1, tags.indices), 1e-12)
    dim, nodes = mesh.topology.dim, mesh.geometry.x[mesh.geometry.dofmaps[0]]
    points = [
        mesh.geometry.cmaps[0].push_forward(np.array([[1, 2, 3][:dim]]) / 7, x)[0] for x in nodes
    ]
    assert distance_to_lattice(data.mesh, points) < 1e-12


@pytest.mark.parametrize("name", ["quadrilateral", "tetrahedron", "hexahedron"])
def test_a_function_of_high_degree_on_straight_cells(tmp_path, name):
    mesh = curved_box(name, 1)[0]
    with io.VTKFile(mesh.comm, tmp_path / "a.pvd", "w") as file:
        file.write_function(fem.Function(fem.functionspace(mesh, ("Lagrange", 4))))
    data = read_mesh(tmp_path / "a.pvd")
    assert len(data.mesh.geometry.x) == len(mesh.geometry.x)
    assert size(data) == pytest.approx(size(SimpleNamespace(mesh=mesh)), 1e-12)


@pytest.mark.parametrize(
    ("name", "ordering", "nodes"),
    [
        ("TrianglesP2", "200 110 020 011 002 101", "1 5 2 9 4 8"),
        ("QuadrilateralsQ2", "00 10 20 01 11 21 02 12 22", "1 5 2 8 9 6 4 7 3"),
    ],
)
def test_medit_with_an_order_of_its_own(tmp_path, name, ordering, nodes):
    points = [[0, 0], [2, 0], [2, 2], [0, 2], [1, -0.3], [2, 1], [1, 2], [0, 1], [1, 1]]
    (tmp_path / "a.mesh").write_text(
        "MeshVersionFormatted 2\nDimension 2\nVertices 9\n"
        + "".join(f"{x} {y} 0\n" for x, y in points)
        + f"{name} 1\n{nodes} 1\n{name}Ordering {len(nodes.split())}\n{' '.join(ordering)}\nEnd\n"
    )
    # The parabola below the x axis encloses two thirds of its box.
    assert size(read_mesh(tmp_path / "a.mesh")) == pytest.approx((2 if name[0] == "T" else 4) + 0.4)


def test_quadrilaterals_of_legacy_dolfin(tmp_path):
    points = [(0, 0), (2, 0), (0, 1), (1, 1)]
    (tmp_path / "a.xml").write_text(
        '<dolfin><mesh celltype="quadrilateral" dim="2"><vertices size="4">'
        + "".join(f'<vertex index="{k}" x="{x}" y="{y}"/>' for k, (x, y) in enumerate(points))
        + '</vertices><cells size="1">'
        '<quadrilateral index="0" v0="0" v1="1" v2="2" v3="3"/></cells>'
        '<domains><mesh_value_collection dim="2"><value cell_index="0" local_entity="0" value="7"/>'
        "</mesh_value_collection></domains></mesh></dolfin>"
    )
    data = read_mesh(tmp_path / "a.xml")
    assert size(data, 0, data.cells(7)) == pytest.approx(1.5)
