"""Files of many programs: each is read right, or refused with its cause and a way out."""

import gzip
import shutil
import warnings

import h5py
import meshio
import numpy as np
import pytest
from mesh_samples import FILES, GMSH22, facet_places, measure, midpoints, num_cells, tagged_box

from dolfinx_multimesh.files import read_mesh

pytestmark = pytest.mark.filterwarnings("error:In the mesh")

WALLS = {"wall": [[0.5, 0], [0.5, 1]], "inlet": [[0, 0.5]], 3: [[0.5, 1]]}
# The cells, their area, the cells in each group, and the midpoints of the facets in each group.
READ = {
    "abaqus_comment.inp": (4, 2, {}, {}),
    "abaqus_CPE3.inp": (4, 2, {}, {}),
    "abaqus_nset.inp": (4, 2, {}, {"FIXED": [[0, 0.5]], "LEFTSIDE": [[0, 0.5]]}),
    "converted.xml": (2, 1, {1: 1, 2: 1}, {3: [[0, 0.5]]}),
    "zipped.xml.gz": (2, 1, {}, {}),
    "domains.xml": (2, 1, {1: 1, 2: 1}, {}),
    "legacy_cellfunction.xdmf": (2, 1, {1: 1, 2: 1}, {}),
    "named_groups.med": (
        12,
        3,
        {"steel": 4, "copper": 8, -3: 4},
        {"left": [[0, 0.5]], "right": [[3, 0.5]]},
    ),
    "no_groups.med": (12, 3, {}, {}),
    "netgen_same_name.vol": (2, 1, {1: 2}, WALLS),
    "netgen_facedescriptors.vol": (2, 1, {1: 2}, WALLS),
    "netgen_2608_plane.vol": (4, 2, {"steel": 2, "soft copper": 2}, {"left": [[0, 0.5]]}),
    "dolfinx_vtkfile.vtu": (8, 1, {}, {}),
    "empty_field.vtu": (2, 1, {}, {}),
    "slab.xdmf": (2, 1, {}, {}),
    "twice.xml": (2, 1, {1: 1, 2: 1}, {}),
}
MEDIT = """MeshVersionFormatted 1 # a comment
Dimension 2
Identifier
"Triangles from FreeFEM"
Vertices 4
0 0 1  0.1234567891 0 1  0.1234567891 1 1  0 1 1
RequiredEdges 1 1
Edges
1
4 1 7
Triangles 2
1 2 3 1
1 3 4 2
End
"""


@pytest.mark.parametrize("name", READ)
def test_the_mesh_and_its_groups(name):
    data, (count, area, cells, facets) = read_mesh(FILES / name), READ[name]
    assert (num_cells(data), measure(data)) == (count, area)
    assert {group: len(data.cells(group)) for group in cells} == cells
    assert {group: facet_places(data, group) for group in facets} == facets
    assert (data.cell_tags is None, data.facet_tags is None) == (not cells, not facets)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("abaqus_two_parts.inp", "several parts.*A-1 of part A, B-1 of part B.*merge"),
        ("two_pieces.vtu", "2 pieces.*ParaView"),
        ("collection.xdmf", "several pieces.*ParaView"),
        ("slit.msh", "duplicated nodes.*slits=True"),
        ("freefem.msh", "FreeFEM.*savemesh"),
        ("getfem.mesh", "GetFEM.*export_to_vtk"),
        ("mfem.mesh", "MFEM.*PrintVTK"),
        ("triangle2d.node", "Triangle.*dolfin-convert"),
        ("triangle2d.ele", "Triangle.*dolfin-convert"),
        ("gmsh_format1.msh", "Gmsh format 1.*-format msh41"),
        ("facet_mesh.xdmf", "given as tags"),
        ("converted_facet_region.xml", "MeshFunction as tags"),
        ("mesh.h5", "give the .xdmf"),
    ],
)
def test_a_refusal_names_the_cause_and_a_way_out(name, message):
    with pytest.raises(ValueError, match=message) as refusal:
        read_mesh(FILES / name)
    assert "damaged" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.unv", "    -1\n  2411\n", "I-DEAS.*gmsh"),
        ("a.mesh", "8\n 0 0 0\n", "Netgen's neutral"),
        ("a.msh", "MESH dimension 2 ElemType Triangle Nnode 3\n", "GiD"),
        ("a.inp", "$# deck\n*KEYWORD\n*NODE\n", "LS-DYNA"),
        ("a.msh", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.xml", "<!DOCTYPE html>\n<html>", "web page"),
        ("a.stp", "ISO-10303-21;", "a geometry"),
        ("a.vtp", '<VTKFile type="PolyData"></VTKFile>', "PolyData.*Append Datasets"),
        ("a.vtk", "# vtk DataFile Version 2.0\nt\nASCII\nDATASET POLYDATA\n", "POLYDATA"),
        ("a.mesh", MEDIT.replace("RequiredEdges", "TrianglesP2"), "cut off"),
        ("a.mesh", MEDIT.replace("RequiredEdges", "HexahedraQ2"), "unknown order"),
        ("a.mesh", MEDIT.replace("RequiredEdges", "BezierBasis"), "Bézier"),
        ("a.e", "CDF\5", "CDF-5.*nccopy"),
        ("a.mesh", MEDIT[:-14], "cut off"),
        ("a.mesh", "points\n0 0\n", "does not start as any known mesh format does; export"),
        ("a.inp", "TITLE a run\n", "does not start as any known mesh format does; export"),
    ],
)
def test_other_things_are_named(tmp_path, name, content, message):
    (tmp_path / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        read_mesh(tmp_path / name)


@pytest.mark.parametrize(
    "name", [n for n in READ if n not in ("converted.xml", "zipped.xml.gz", "slab.xdmf")]
)
def test_zipped_and_under_a_misleading_name(tmp_path, name):
    (tmp_path / "a.msh").write_bytes(gzip.compress((FILES / name).read_bytes()))
    data = read_mesh(tmp_path / "a.msh")
    assert (num_cells(data), measure(data)) == READ[name][:2]


@pytest.mark.parametrize("name", ["abaqus_nset.inp", "domains.xml", "netgen_2608_plane.vol"])
@pytest.mark.parametrize(("encoding", "end"), [("utf-16", "\r\n"), ("cp1252", " \r\r ")])
def test_as_an_editor_saves_it(tmp_path, name, encoding, end):
    (tmp_path / name).write_bytes((FILES / name).read_text().replace("\n", end).encode(encoding))
    data, expected = read_mesh(tmp_path / name), read_mesh(FILES / name)
    assert (measure(data), data.physical_groups) == (measure(expected), expected.physical_groups)


@pytest.mark.parametrize("name", ["abaqus_nset.inp", "domains.xml", "netgen_2608_plane.vol", ""])
def test_a_changed_byte_gives_a_mesh_or_a_message_of_ours(tmp_path, name):
    warnings.filterwarnings("ignore", "In the mesh")
    rng, path = np.random.default_rng(0), tmp_path / (name or "a.mesh")
    for _ in range(100):
        content = bytearray((FILES / name).read_bytes() if name else MEDIT.encode())
        content[rng.integers(len(content))] = rng.choice(list(b"\0\xff 019-\n,*"))
        path.write_bytes(content)
        try:
            assert num_cells(read_mesh(path)) > 0
        except ValueError as error:
            assert type(error.__cause__) is ValueError


def test_a_zipped_file_that_is_cut_off_or_too_large(tmp_path, monkeypatch):
    (tmp_path / "a.gz").write_bytes((FILES / "zipped.xml.gz").read_bytes()[:-20])
    with pytest.raises(ValueError, match="cut off"):
        read_mesh(tmp_path / "a.gz")
    monkeypatch.setattr("dolfinx_multimesh.files.contents.scan.MAX_BYTES", 300)
    with pytest.raises(ValueError, match="unzipped, it has more than the limit"):
        read_mesh(FILES / "zipped.xml.gz")


def test_named_groups_with_no_elements():
    with pytest.warns(
        UserWarning, match="'left', 'right', 'steel', 'copper' have no elements.*SaveAll"
    ):
        data = read_mesh(FILES / "saveall22.msh")
    assert (num_cells(data), data.physical_groups) == (12, {})


def test_advice_on_empty_groups_is_only_for_the_format_that_needs_it(tmp_path):
    (tmp_path / "a.msh").write_bytes(GMSH22.replace('2 7 "lower"', '2 8 "plate"').encode())
    for path in (FILES / "unused_name_41.msh", tmp_path / "a.msh"):
        with pytest.warns(UserWarning, match=r"'plate' have no elements \(empty groups are left"):
            assert measure(read_mesh(path)) == 1


def test_advice_on_missing_cells_is_only_for_the_program_that_needs_it(tmp_path):
    with pytest.raises(ValueError, match="only lines, and no triangles") as refusal:
        read_mesh(FILES / "beams.inp")
    assert "Gmsh" not in str(refusal.value)
    lines = GMSH22[: GMSH22.index("6 2 2")].replace("$Elements\n8", "$Elements\n5")
    (tmp_path / "a.msh").write_bytes(f"{lines}$EndElements\n".encode())
    with pytest.raises(ValueError, match=r"only lines and points, .*Gmsh model has a physical"):
        read_mesh(tmp_path / "a.msh")


def test_markers_that_disagree_with_earlier_ones_are_left_out(tmp_path):
    text = (FILES / "twice_physical_region.xml").read_text().replace('value="2"', 'value="1"')
    (tmp_path / "twice_physical_region.xml").write_text(text)
    with pytest.warns(UserWarning, match="twice_physical_region.xml were left out"):
        data = read_mesh(shutil.copy(FILES / "twice.xml", tmp_path))
    assert (len(data.cells(1)), len(data.cells(2))) == (1, 1)


def test_elements_outside_the_cells_are_reported_also_without_a_group(tmp_path):
    (tmp_path / "a.msh").write_text(GMSH22.replace("4 1 0 10 20", "4 1 0 10 50"), encoding="utf-8")
    with pytest.warns(UserWarning, match="in no group, are not part of any cell"):
        read_mesh(tmp_path / "a.msh")


def test_a_name_on_several_sides_has_all_their_numbers():
    data = read_mesh(FILES / "netgen_same_name.vol")
    assert (data.physical_groups["wall"].tag, data.physical_groups["inlet"].tag) == ((1, 3), 4)


def test_a_solid_from_netgen():
    data = read_mesh(FILES / "netgen_2608_solid.vol.gz")
    assert (measure(data), len(data.cells("steel")), len(data.cells("copper"))) == (2, 31, 17)
    assert midpoints(data, 0, data.cells("steel"))[:, 0].max() < 1
    assert sorted(np.array(facet_places(data, "wall"))[:, 1]) == [0] * 4 + [1] * 4


def test_netgen_files_that_are_curved_or_cut_off(tmp_path):
    text, path = (FILES / "netgen_2608_plane.vol").read_text(), tmp_path / "a.vol"
    path.write_text(text.replace("endmesh", "curvedelements\n3\nendmesh"))
    with pytest.raises(ValueError, match="curved"):
        read_mesh(path)
    for length in range(40, text.index("pointelements") - 40, 41):
        path.write_text(text[:length])
        with pytest.raises(ValueError, match="cut off"):
            read_mesh(path)


def test_med_groups_that_overlap_and_groups_of_nodes():
    data = read_mesh(FILES / "medcoupling_solid.med.gz")
    assert (measure(data), len(data.cells("all")), len(data.cells("steel"))) == (8, 48, 24)
    for name, count, x in [("left", 8, 0), ("rightnodes", 8, 2)]:
        assert np.array(facet_places(data, name))[:, 0].tolist() == [x] * count
    assert len(data.facets("côté walls")) == 16
    steel = data.physical_groups["steel"].tag
    assert steel > 0 and data.cell_tags.find(steel).tolist() == data.cells("steel").tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda file: file.copy("ENS_MAA/untitled", "ENS_MAA/b"), r"several meshes \(b, untitled"),
        (lambda file: file["ENS_MAA/untitled"].attrs.modify("REP", 1), "cylindrical"),
        (lambda file: file.create_group("JNT/untitled/joint"), "partitioned"),
    ],
)
def test_med_files_of_another_kind(tmp_path, change, message):
    with h5py.File(shutil.copyfile(FILES / "no_groups.med", tmp_path / "a.med"), "r+") as file:
        change(file)
    with pytest.raises(ValueError, match=message):
        read_mesh(tmp_path / "a.med")


@pytest.mark.parametrize(("name", "key"), [("a.med", "cell_tags"), ("a.vol", "netgen:index")])
def test_numbers_from_meshio_are_kept(tmp_path, name, key):
    meshio.write(tmp_path / name, tagged_box(2, key))
    data = read_mesh(tmp_path / name)
    assert (len(data.facets(5)), len(data.cells(1)), len(data.cells(2))) == (3, 6, 12)


def test_medit_keeps_all_digits_and_skips_what_is_no_element(tmp_path):
    (tmp_path / "a.mesh").write_text(MEDIT)
    data = read_mesh(tmp_path / "a.mesh")
    assert (measure(data), facet_places(data, 7)) == (0.1234567891, [[0, 0.5]])


@pytest.mark.parametrize(("name", "form"), [("a.node", "tetgen"), ("a.inp", "avsucd")])
def test_a_format_that_is_passed_to_meshio_gives_a_warning(tmp_path, name, form):
    mesh = tagged_box(3)
    meshio.write(tmp_path / name, meshio.Mesh(mesh.points, mesh.cells[1:]), form)
    with pytest.warns(UserWarning, match=f"{form} is passed to meshio unchecked.*162 cells"):
        assert measure(read_mesh(tmp_path / name)) == 1


def test_off_with_two_spaces():
    with pytest.warns(UserWarning, match="unchecked"):
        data = read_mesh(FILES / "two_spaces.off")
    assert (num_cells(data), measure(data)) == (2, 1)


@pytest.mark.parametrize("form", ["off", "ply", "stl", "tecplot", "avsucd", "mdpa", "permas"])
def test_white_space_means_nothing_in_a_free_form(tmp_path, form):
    (suffix, *_) = (key for key, forms in meshio.extension_to_filetypes.items() if form in forms)
    mesh, path = tagged_box(2), tmp_path / f"a{suffix}"
    options = {"binary": False} if form in ("ply", "stl") else {}
    meshio.write(path, meshio.Mesh(mesh.points, mesh.cells[1:]), form, **options)
    path.write_bytes(path.read_bytes().replace(b" ", b" \t ").replace(b"\n", b" \r\n\r\n  "))
    with pytest.warns(UserWarning, match="unchecked"):
        data = read_mesh(path)
    assert (num_cells(data), measure(data)) == (18, 1)


@pytest.mark.parametrize("name", ["a.ply", "a.stl"])
def test_the_binary_kind_of_a_free_form_is_left_as_it_is(tmp_path, name):
    # In single precision, this length has the bytes of a tab, a space and a line end.
    length = float(np.frombuffer(b"\t \r?", "<f4")[0])
    points = np.array([[0, 0, 0], [length, 0, 0], [0, 2, 0]], np.float32)
    meshio.write(tmp_path / name, meshio.Mesh(points, [("triangle", [[0, 1, 2]])]), binary=True)
    with pytest.warns(UserWarning, match="unchecked"):
        assert measure(read_mesh(tmp_path / name)) == round(length, 10)
