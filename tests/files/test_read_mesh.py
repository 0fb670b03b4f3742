"""Gmsh files, groups, and what is common to all formats."""

import dataclasses
from pathlib import Path

import numpy as np
import pytest
from mesh_samples import GMSH22, gmsh22_binary, gmsh41, midpoints, num_cells
from processes import run_python

from dolfinx_multimesh.files import read_mesh

SQUARES = {
    "2.2": GMSH22.encode(),
    "2.2 binary": gmsh22_binary(),
    "4.1": gmsh41(),
    "4.1 binary": gmsh41("<"),
    "4.1 big-endian": gmsh41(">"),
}
RESAVED = {
    "CRLF": GMSH22.replace("\n", "\r\n").encode(),
    "CR": GMSH22.replace("\n", "\r").encode(),
    "BOM": GMSH22.encode("utf-8-sig"),
    "UTF-16": GMSH22.encode("utf-16"),
    "Windows code page": GMSH22.encode("cp1252"),
    "padded": ("\n" + GMSH22.replace("\n", " \t\n\n ")).encode(),
    "no last newline": GMSH22.rstrip().encode(),
    "comments": f"$Comments\n$Nodes\n$EndComments\n{GMSH22}".encode(),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="mesh.msh"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_mesh(tmp_path / name)

    return read


@pytest.mark.parametrize("name", SQUARES | RESAVED)
def test_every_form_gives_the_same_mesh_and_groups(read, name, capfd):
    data = read((SQUARES | RESAVED)[name], "pièce n° 1.MSH")
    assert data.mesh.geometry.dim == 2
    assert (num_cells(data), len(data.mesh.geometry.x)) == (2, 4)
    assert midpoints(data, 1, data.facets("left")).tolist() == [[0, 0.5]]
    assert midpoints(data, 1, data.facets("côté walls")).tolist() == [[0, 0.5], [1, 0.5]]
    assert np.allclose(midpoints(data, 0, data.cells("lower")), [[2 / 3, 1 / 3]])
    assert data.cells("all").tolist() == [0, 1]
    assert (data.physical_groups["lower"].dim, data.physical_groups["lower"].tag) == (2, 7)
    assert capfd.readouterr() == ("", "")


def test_tags_hold_the_smallest_group(read):
    data = read(GMSH22)
    assert data.cell_tags.find(7).tolist() == data.cells("lower").tolist()
    assert sorted(data.cell_tags.values) == [1, 7]
    assert data.facet_tags.find(1).tolist() == data.facets("left").tolist()
    assert len(data.facet_tags.indices) == 2


def test_groups_by_name_or_number(read):
    data = read(GMSH22)
    walls = data.facets("côté walls")
    assert walls.dtype == np.int32
    for keys in [(2,), ("2",), (np.int32(2),), ("left", 2)]:
        assert data.facets(*keys).tolist() == walls.tolist()
    for key in ("right", "all", 9):
        with pytest.raises(ValueError, match=r"no facet group.*'left' \(1\), 'côté walls' \(2\)"):
            data.facets(key)
    with pytest.raises(TypeError, match="list"):
        data.cells([1, 7])
    with pytest.raises(dataclasses.FrozenInstanceError):
        data.mesh = None


def test_one_name_in_two_dimensions(read):
    data = read(GMSH22.replace('"lower"', '"left"'))
    assert len(data.cells("left")) == len(data.facets("left")) == 1


def test_partly_tagged_cells(read):
    data = read(GMSH22.replace("8 2 2 1 2", "8 2 2 0 2"))
    assert (num_cells(data), len(data.cell_tags.indices)) == (2, 1)


def test_no_groups(read):
    text = gmsh41().decode()
    data = read(text[: text.index("$PhysicalNames")] + text[text.index("$Nodes") :])
    assert (data.cell_tags, data.facet_tags, data.physical_groups) == (None, None, {})
    with pytest.raises(ValueError, match="groups are: none"):
        data.facets(1)


def test_partitioned_file(read):
    entities = """$PartitionedEntities
2 0 0 1 1 0
3 2 1 2 1 2 0 0 0 1 0 0 1 1 0
9 2 1 1 1 0 0 0 1 1 0 1 7 0
$EndPartitionedEntities
$Nodes
"""
    text = gmsh41().decode().replace("$Nodes\n", entities).replace("2 2 2 1 6", "2 9 2 1 6")
    data = read(text)
    assert (len(data.cells("lower")), len(data.facets("left"))) == (2, 1)
    other = "10 2 1 1 2 0 0 0 1 1 0 1 7 0\n$EndPartitioned"
    with pytest.raises(ValueError, match="one of 2 partitions"):
        read(text.replace("2 0 0 1 1 0", "2 0 0 1 2 0").replace("$EndPartitioned", other))


def test_tagged_line_that_is_no_facet(read):
    with pytest.warns(UserWarning, match=r"group\(s\) \[4\], are not part of any cell"):
        data = read(GMSH22.replace("4 1 0 10 20", "4 1 1 4 20 2000000000"))
    assert len(data.facet_tags.indices) == 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2.2 0 8", "4 0 8", "format 4 is not supported"),
        ("2.2 0 8", "2.2 1 8", "byte order"),
        ("$Nodes\n5", "$Nodes\n99999999999", "claims 99,999,999,999 nodes.*limit is 5,000,000"),
        ("$Elements\n8", "$Elements\n6000000", "limit is 5,000,000"),
        ("$Nodes\n5", "$Nodes\n-5", "negative"),
        ("$Nodes\n5", "$Nodes\n6", "cut off"),
        ("$Nodes\n5", "$Nodes\n4", "more than its header"),
        ("$Elements\n8", "$Elements\n9", "claims 9 and holds 8"),
        ("30 1 1 0", "30 1,0 1 0", "'1,0' where a number"),
        ("30 1 1 0", "30 nan 1 0", "not finite"),
        ("30 1 1 0", "30.5 1 1 0", "30.5 where an integer"),
        ("50 9 9 9", "30 9 9 9", "node 30 twice"),
        ("7 1 10 20 30", "7 1 10 20 31", "node 31, which is not defined"),
        ("7 1 10 20 30", "7 1 10 20", "element 7 has the wrong number of nodes"),
        ("7 2 2 7 1 10 20 30", "7 2", "element 7 is incomplete"),
        ("7 2 2 7", "7 999 2 7", "Gmsh type 999"),
        ("7 2 2 7", "7 2 2 7000000000", "32 bits"),
    ],
)
def test_damaged_file(read, old, new, message):
    with pytest.raises(ValueError, match=f"mesh.msh: .*{message}"):
        read(GMSH22.replace(old, new))


def test_binary_header_over_the_limit(read):
    content = bytearray(gmsh41("<"))
    content[content.index(b"$Nodes\n") + 7 + 8 + 5] = 1
    with pytest.raises(ValueError, match="nodes, and the limit"):
        read(content)


@pytest.mark.parametrize("name", SQUARES)
def test_file_cut_anywhere(read, name):
    for length in range(12, len(SQUARES[name]) - 1, 7):
        with pytest.raises(ValueError, match="cut off"):
            read(SQUARES[name][:length])


@pytest.mark.filterwarnings("ignore:In the mesh")
@pytest.mark.parametrize("name", SQUARES)
def test_a_changed_byte_gives_a_mesh_or_a_message_of_ours(read, name):
    rng = np.random.default_rng(0)
    for _ in range(60):
        content = bytearray(SQUARES[name])
        content[rng.integers(len(content))] = rng.choice(list(b"\0\xff 019-\n"))
        try:
            assert num_cells(read(content)) > 0
        except ValueError as error:
            assert type(error.__cause__) is ValueError


def test_what_is_no_mesh(read, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.msh"):
        read_mesh(tmp_path / "absent.msh")
    with pytest.raises(ValueError, match="folder"):
        read_mesh(tmp_path)
    for content, name, message in [
        ("", "a.msh", "empty"),
        ("\ufeff \n", "a.xdmf", "empty"),
        ("hello", "a.msh", "no .MeshFormat"),
        ("hello", "a.txt", "extension '.txt'"),
        ("Point(1) = {0, 0, 0};", "a.geo", "Gmsh script"),
        ("HDF", "a.h5", "give the .xdmf"),
    ]:
        with pytest.raises(ValueError, match=message):
            read(content, name)


def test_file_over_the_size_limit(read, monkeypatch):
    monkeypatch.setattr("dolfinx_multimesh.files.contents.scan.MAX_BYTES", 100)
    with pytest.raises(ValueError, match="bytes, and the limit is 100"):
        read(GMSH22)


def test_public_meshes():
    folder = Path(__file__).resolve().parents[3] / "shared" / "meshes"
    if not folder.is_dir():
        pytest.skip("the public meshes are absent")
    meshes = {path.stem: read_mesh(path) for path in sorted(folder.glob("*.msh"))}
    text, binary = (meshes[name].mesh for name in ("petsc-square", "petsc-square-binary"))
    assert np.allclose(text.geometry.x, binary.geometry.x)
    assert num_cells(meshes["mfem-square-in-square"]) == 16
    assert num_cells(meshes["petsc-two-tetrahedra"]) == 2
    assert len(meshes["skfem-square"].facets("left", "right", "top")) == 24
    assert len(meshes["petsc-cube"].facets("boundary")) == 160


def test_two_ranks(tmp_path):
    output = run_python(Path(__file__).with_name("read_mesh_on_ranks.py"), tmp_path, ranks=2)
    assert output.count("done") == 2
