"""What FEniCS users have: tags in further files, legacy XML, and DOLFINx's VTK output."""

import gzip
import itertools
import re
import shutil
import zlib

import meshio
import numpy as np
import pytest
from mpi4py import MPI

# isort: split
from dolfinx import fem, io
from dolfinx import mesh as dmesh
from mesh_samples import FILES, box, facet_places, measure, midpoints, num_cells, size, tagged_box

from dolfinx_multimesh.cli import main
from dolfinx_multimesh.files import read_mesh

pytestmark = pytest.mark.filterwarnings("error:In the mesh")

LEGACY = (FILES / "legacy_cellfunction.xdmf").read_text()
GRID = re.search("<Grid.*</Grid>", LEGACY)[0]
OTHER = GRID.replace("0 0 1 0 1 1 0 1", "1 0 2 0 2 1 1 1")
FACETS = """<Grid><Topology TopologyType="PolyLine" NodesPerElement="2">
<DataItem Dimensions="2 2" NumberType="UInt">0 3 0 2</DataItem></Topology>
<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>
<Attribute Center="Cell"><DataItem Dimensions="2 1">5 18446744073709551615</DataItem></Attribute>
</Grid>"""


def write_part(path, block, shuffle=False, dtype=float, **options):
    """Write the facets (0) or cells (1) of the tagged cube, with all nodes or only the used."""
    whole = tagged_box(3)
    points, cells = whole.points, whole.cells[block]
    if shuffle:
        order = np.random.default_rng(0).permutation(np.unique(cells.data))
        rows = np.zeros(len(points), int)
        rows[order] = np.arange(len(order))
        points, cells = points[order], (cells.type, rows[cells.data])
    tags = {"name_to_read": [whole.cell_data["gmsh:physical"][block]]}
    meshio.write(path, meshio.Mesh(points.astype(dtype), [cells], cell_data=tags), **options)
    return path


def xdmf(folder, *grids):
    (folder / "a.xdmf").write_text(f"<Xdmf><Domain>{''.join(grids)}</Domain></Xdmf>")
    return read_mesh(folder / "a.xdmf")


def series(*grids):
    return f'<Grid GridType="Collection" CollectionType="Temporal">{"".join(grids)}</Grid>'


def dolfin(body):
    return f'<dolfin xmlns:dolfin="http://fenicsproject.org">{body}</dolfin>'


def test_facets_in_a_file_of_their_own_with_unused_nodes():
    data = read_mesh(FILES / "mesh.xdmf", tags=str(FILES / "facet_mesh.xdmf"))
    assert (num_cells(data), len(data.cells(10))) == (12, 4)
    assert (facet_places(data, 1), facet_places(data, 2)) == ([[0, 0.5]], [[3, 0.5]])


@pytest.mark.parametrize(
    "options", [{"compression": "gzip"}, {"data_format": "XML", "dtype": "f4"}]
)
def test_tags_whose_nodes_have_other_numbers(tmp_path, options):
    points, cells = box(3)
    meshio.write(tmp_path / "a.xdmf", meshio.Mesh(points, [("tetra", cells)]), data_format="XML")
    files = [write_part(tmp_path / f"{k}.xdmf", k, shuffle=True, **options) for k in (0, 1)]
    data = read_mesh(tmp_path / "a.xdmf", tags=files)
    assert np.array(facet_places(data, 5))[:, 0].tolist() == [0] * 18
    x = midpoints(data, 0, data.cells(1))[:, 0]
    assert len(x) == 54 and x.max() < 1 / 3


def test_tags_that_dolfinx_wrote_without_the_mesh(tmp_path):
    mesh = dmesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    mesh.topology.create_connectivity(1, 2)
    tags = dmesh.meshtags(mesh, 1, np.sort(dmesh.locate_entities(mesh, 1, lambda x: x[0] == 0)), 4)
    with io.XDMFFile(mesh.comm, tmp_path / "a.xdmf", "w", io.XDMFFile.Encoding.ASCII) as file:
        file.write_mesh(mesh)
    with io.XDMFFile(mesh.comm, tmp_path / "b.xdmf", "w", io.XDMFFile.Encoding.ASCII) as file:
        file.write_meshtags(tags, mesh.geometry)
    data = read_mesh(tmp_path / "a.xdmf", tags=tmp_path / "b.xdmf")
    assert facet_places(data, 4) == [[0, 0.25], [0, 0.75]]
    with pytest.raises(ValueError, match="give it as tags"):
        read_mesh(tmp_path / "b.xdmf")


def test_tags_that_do_not_fit(tmp_path):
    square, cube = FILES / "domains.xml", write_part(tmp_path / "a.xdmf", 1, data_format="XML")
    (tmp_path / "b.xdmf").write_text(LEGACY.replace(">1 2<", ">2 1<"))
    for mesh, tags, message in [
        (square, FILES / "netgen_2608_plane.vol", "are not in the mesh"),
        (square, FILES / "zipped.xml.gz", "no groups"),
        (square, tmp_path / "b.xdmf", "group 1 of dimension 2 differs"),
        (square, cube, "swap the two"),
        (cube, FILES / "converted_facet_region.xml", "needs the XML mesh"),
    ]:
        with pytest.raises(ValueError, match=f"the tags .*{tags.name}: .*{message}"):
            read_mesh(mesh, tags=tags)
    assert len(read_mesh(square, tags=FILES / "legacy_cellfunction.xdmf").cells(1)) == 1
    for arguments in ({"tags": 3}, {"tags": [None]}, {"slits": "no"}):
        with pytest.raises(TypeError, match="must be"):
            read_mesh(square, **arguments)


def test_the_flags(tmp_path, capsys):
    rest = ["--s", "1", "--rtol", "0.3", "--quiet", "--output", str(tmp_path / "out")]
    slit = str(FILES / "slit.msh")
    assert main(["solve", slit, *rest]) == 2 and "--slits" in capsys.readouterr().err
    assert main(["solve", "square", "--slits", *rest]) == 2
    assert "for mesh files" in capsys.readouterr().err
    lower = meshio.Mesh(meshio.read(slit).points, [("line", [[0, 5]])], cell_data={"a": [[7]]})
    meshio.write(tags := tmp_path / "bank.xdmf", lower, data_format="XML")
    assert main(["solve", slit, "--slits", "--tags", str(tags), "--dirichlet", "7", *rest]) == 0
    written = meshio.read(tmp_path / "out" / "solution.vtu")
    mouth = (written.points == [1, 0, 0]).all(axis=1)
    assert sorted(written.point_data["u"][mouth] > 0) == [False, True]


def test_xdmf_from_legacy_dolfin_with_names_from_meshio(tmp_path):
    names = '<Information><![CDATA[<main><map key="left" dim="1">5</map></main>]]></Information>'
    data = xdmf(tmp_path, GRID, FACETS, names)
    assert (facet_places(data, "left"), data.facet_tags.values.tolist()) == ([[0, 0.5]], [5])


def test_xdmf_series(tmp_path):
    assert measure(xdmf(tmp_path, series(GRID, GRID), series(GRID))) == 1
    with pytest.warns(UserWarning, match="changes with time"):
        assert xdmf(tmp_path, series(GRID, OTHER)).mesh.geometry.x[:, 0].max() == 1


@pytest.mark.parametrize(
    ("grids", "message"),
    [
        ([f'<Grid GridType="Tree">{GRID}{OTHER}</Grid>'], "several pieces"),
        ([series(f'<Grid GridType="Collection">{GRID}{OTHER}</Grid>')], "several pieces"),
        ([GRID, f'<Grid GridType="Collection">{OTHER}</Grid>'], "several meshes"),
        ([GRID, "</Domain><Domain>", OTHER], "several meshes"),
        ([GRID, '<i:include xmlns:i="urn:include" href="b.xmf"/>'], "includes b.xmf"),
        ([GRID, re.sub("<Geometry.*</Geometry>", "", GRID.replace("0 2 3", "1 2 3"))], "lacks"),
    ],
)
def test_no_piece_of_an_xdmf_file_is_dropped(tmp_path, grids, message):
    with pytest.raises(ValueError, match=message):
        xdmf(tmp_path, *grids)


def test_xdmf_groups_that_are_left_out_are_named(tmp_path):
    with pytest.warns(UserWarning, match="sets inlet were left out"):
        xdmf(tmp_path, GRID.replace("</Grid>", '<Set Name="inlet" SetType="Node"/></Grid>'))


def test_other_files_beside_a_dolfin_mesh_do_not_matter(tmp_path):
    shutil.copyfile(FILES / "zipped.xml.gz", tmp_path / "a.xml.gz")
    markers = (FILES / "converted_facet_region.xml").read_bytes()
    (tmp_path / "a_facet_region.xml.gz").write_bytes(gzip.compress(markers))
    (tmp_path / "a_solution.xml").write_text("not XML")
    assert read_mesh(tmp_path / "a.xml.gz").facet_tags.values.tolist() == [3]
    (tmp_path / "a_physical_region.xml").write_bytes(markers.replace(b'dim="1"', b'dim="2"'))
    with pytest.raises(ValueError, match=r"a_physical_region\.xml beside it.*another mesh"):
        read_mesh(tmp_path / "a.xml.gz")


@pytest.mark.parametrize("form", ["sorted", "early", "collection"])
@pytest.mark.parametrize("dim", [2, 3])
def test_dolfin_facet_markers_in_each_numbering(tmp_path, dim, form, recwarn):
    """The side x = 0, and the inner plane x = 2/3, which parts no materials."""
    points, cells = box(dim)
    cells = np.random.default_rng(0).permuted(cells, axis=1)
    kind = "triangle" if dim == 2 else "tetra"
    meshio.write(tmp_path / "a.xml", meshio.Mesh(points, [(kind, cells)]))
    met = {}
    for cell, local in itertools.product(range(len(cells)), range(dim + 1)):
        met.setdefault(tuple(np.delete(np.sort(cells[cell]), local)), (cell, local))

    def value(facet):
        return sum(k * np.allclose(points[list(facet), 0], x) for k, x in ((1, 0), (2, 2 / 3)))

    if form == "collection":
        row = '<value cell_index="{}" local_entity="{}" value="{}"/>'
        rows = "".join(row.format(*place, value(facet)) for facet, place in met.items())
        body = (
            f'<mesh_function><mesh_value_collection dim="{dim - 1}">{rows}</mesh_value_collection>'
        )
    else:
        order = sorted(met) if form == "sorted" else met
        rows = "".join(f'<entity index="{k}" value="{value(f)}"/>' for k, f in enumerate(order))
        body = f'<mesh_function type="uint" dim="{dim - 1}" size="{len(met)}">{rows}'
    (tmp_path / "b.xml").write_text(dolfin(body + "</mesh_function>"))
    data = read_mesh(tmp_path / "a.xml", tags=tmp_path / "b.xml")
    for group, x in ((1, 0), (2, 2 / 3)):
        assert np.array(facet_places(data, group))[:, 0] == pytest.approx(
            [x] * (3 if dim == 2 else 18)
        )
    assert any("early DOLFIN" in str(w.message) for w in recwarn) == (form == "early")


@pytest.mark.parametrize(("dim", "degree"), [(2, 0), (2, 3), (3, 2)])
def test_vtk_output_of_dolfinx(tmp_path, dim, degree):
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    mesh = create(MPI.COMM_SELF, *[2] * dim)
    with io.VTKFile(mesh.comm, tmp_path / "a.pvd", "w") as file:
        if degree:
            file.write_function(fem.Function(fem.functionspace(mesh, ("Lagrange", degree))), 0.0)
        file.write_mesh(mesh, 1.0)
    data = read_mesh(tmp_path / "a.pvd")
    assert (measure(data), len(data.mesh.geometry.x), data.cell_tags) == (1, 3**dim, None)


def test_vtk_output_of_a_discontinuous_function_is_no_mesh_of_slits(tmp_path):
    mesh = dmesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    with io.VTKFile(mesh.comm, tmp_path / "a.pvd", "w") as file:
        file.write_function(fem.Function(fem.functionspace(mesh, ("DG", 1))))
    with pytest.raises(ValueError, match="discontinuous function"):
        read_mesh(tmp_path / "a.pvd", slits=True)


def test_vtk_cells_that_meshio_would_skip_or_straighten(tmp_path):
    path, text = tmp_path / "a.vtu", (FILES / "dolfinx_vtkfile.vtu").read_text()
    path.write_text(text.replace("69 69 </", "69 6 </"))
    with pytest.raises(ValueError, match="triangle strips"):
        read_mesh(path)
    points = [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0.5, 0, 0], [0.501, 0.5, 0], [0, 0.5, 0]]
    meshio.write(path, meshio.Mesh(points, [("VTK_LAGRANGE_TRIANGLE", [range(6)])]))
    assert size(read_mesh(path)) == pytest.approx(0.5 + 2 / 3 * 0.001)


def test_vtk_pieces_that_cannot_be_joined(tmp_path):
    meshio.write(tmp_path / "b.vtu", tagged_box(2))
    pieces = '<PUnstructuredGrid><Piece Source="b.vtu"/><Piece Source="b.vtu"/></PUnstructuredGrid>'
    parts = (
        '<Collection><DataSet part="0" file="b.vtu"/><DataSet part="1" file="c.vtu"/></Collection>'
    )
    for kind, body in (("PUnstructuredGrid", pieces), ("Collection", parts)):
        (tmp_path / "a.pvd").write_text(f'<VTKFile type="{kind}">{body}</VTKFile>')
        with pytest.raises(ValueError, match=r"pieces.*ParaView"):
            read_mesh(tmp_path / "a.pvd")


@pytest.mark.parametrize("zipped", [False, True])
def test_vtk_with_raw_appended_data(tmp_path, zipped):
    raw, types = (
        b"",
        {"Float64": "<f8", "Int32": "<i4", "Int8": "i1", "UInt8": "u1", "Int64": "<i8"},
    )

    def append(match):
        nonlocal raw
        start, values = (
            len(raw),
            np.array(match[3].split(), float).astype(types[match[2]]).tobytes(),
        )
        packed = zlib.compress(values) if zipped else values
        header = [1, len(values), len(values), len(packed)] if zipped else [len(values)]
        raw += np.array(header, "<u4").tobytes() + packed
        return f'{match[1].replace("ascii", "appended")} offset="{start}   ">'

    text = (FILES / "dolfinx_vtkfile.vtu").read_text().removesuffix("</VTKFile>\n")
    text = re.sub(r'(<DataArray type="(\w+)"[^>]*)>([^<]*)', append, text)
    text = text.replace('"2.2"', '"2.2"' + ' compressor="vtkZLibDataCompressor"' * zipped)
    end = b'<AppendedData encoding="raw">\n _' + raw + b"\n</AppendedData></VTKFile>"
    (tmp_path / "a.vtu").write_bytes(text.encode() + end)
    assert measure(read_mesh(tmp_path / "a.vtu")) == 1


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("mode", ["inline", "appended", "raw"])
def test_each_encoding_of_vtk_itself(tmp_path, mode, zipped):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

    meshio.write(tmp_path / "text.vtu", tagged_box(3), binary=False)
    reader, writer = vtkXMLUnstructuredGridReader(), vtkXMLUnstructuredGridWriter()
    reader.SetFileName(str(tmp_path / "text.vtu"))
    writer.SetInputConnection(reader.GetOutputPort())
    writer.SetFileName(str(tmp_path / "a.vtu"))
    writer.SetDataMode(writer.Binary if mode == "inline" else writer.Appended)
    writer.SetEncodeAppendedData(mode != "raw")
    writer.SetCompressorType(writer.ZLIB if zipped else writer.NONE)
    assert writer.Write()
    data, plain = (read_mesh(tmp_path / name) for name in ("a.vtu", "text.vtu"))
    assert measure(data) == pytest.approx(1)
    np.testing.assert_allclose(data.mesh.geometry.x, plain.mesh.geometry.x)
    np.testing.assert_array_equal(data.cell_tags.values, plain.cell_tags.values)


@pytest.mark.parametrize("mode", ["Ascii", "Binary", "Appended"])
def test_vtk_arrays_that_hold_no_numbers(tmp_path, mode):
    from vtkmodules.vtkCommonCore import vtkBitArray, vtkDoubleArray, vtkStringArray
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader, vtkXMLUnstructuredGridWriter

    meshio.write(tmp_path / "a.vtu", tagged_box(2))
    reader, writer = vtkXMLUnstructuredGridReader(), vtkXMLUnstructuredGridWriter()
    reader.SetFileName(str(tmp_path / "a.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    for place, array, name, values in [
        (grid.GetFieldData(), vtkDoubleArray(), "nothing", []),
        (grid.GetFieldData(), vtkStringArray(), "title", ["a plate"]),
        (grid.GetPointData(), vtkBitArray(), "fixed", [1] * 16),
        (grid.GetCellData(), vtkStringArray(), "material", ["steel"] * 21),
    ]:
        array.SetName(name)
        for value in values:
            array.InsertNextValue(value)
        place.AddArray(array)
    writer.SetInputData(grid)
    writer.SetFileName(str(tmp_path / "b.vtu"))
    getattr(writer, f"SetDataModeTo{mode}")()
    writer.EncodeAppendedDataOff()
    writer.Write()
    with pytest.warns(UserWarning, match="cell data 'material' was left out"):
        data = read_mesh(tmp_path / "b.vtu")
    assert (measure(data), len(data.facets(5)), len(data.cells(1))) == (1, 3, 6)


def test_legacy_vtk_with_c_types_and_a_title_in_a_code_page(tmp_path):
    mesh = tagged_box(3)
    mesh.cell_data = {"a": [tags.astype(np.int32) for tags in mesh.cell_data["gmsh:physical"]]}
    meshio.write(path := tmp_path / "a.vtk", mesh)
    content = (
        path.read_bytes().replace(b"written", b"\xe9crit").replace(b"180 vtktypeint32", b"180 int")
    )
    assert b"180 int" in content
    path.write_bytes(content)
    assert len(read_mesh(path).facets(5)) == 18


def test_cell_groups_that_meshio_put_beside_a_dolfin_mesh(tmp_path):
    shutil.copyfile(FILES / "converted.xml", tmp_path / "a.xml")
    shutil.copyfile(FILES / "converted_physical_region.xml", tmp_path / "a_cell_tags.xml")
    assert sorted(read_mesh(tmp_path / "a.xml").cell_tags.values) == [1, 2]
