"""Abaqus input files."""

import numpy as np
import pytest
from mesh_samples import FILES, facet_places, measure, midpoints, num_cells

from dolfinx_multimesh.files import read_mesh

pytestmark = pytest.mark.filterwarnings("error:In the mesh")

NODES = "1, 0., 0.\n2, 1., 0.\n3, 1., 1.\n4, 0., 1.\n5, 2., 0.\n6, 2., 1.\n"
CELLS = "1, 1, 2, 3\n2, 1, 3, 4\n3, 2, 5, 6\n4, 2, 6, 3\n"
STRIP = f"*Node\n{NODES}*Element, type=CPS3, elset=All\n{CELLS}"
TETRAHEDRON = "*Node\n1,0,0,0\n2,3,0,0\n3,0,3,0\n4,0,0,3\n*Element, type=C3D4\n7,1,2,3,4\n"
# As Abaqus/CAE writes a model, with a reference point whose label the part uses too.
MODEL = f"""*Heading
** Job name: Job-1
*Part, name=Plate
{STRIP}*Nset, nset=Set-1
1, 4
*End Part
*Assembly, name=Assembly
*Instance, name=Plate-1, part=Plate
PLACEMENT
*End Instance
*Node
1, 50., 50., 0.
*Nset, nset=Set-1, instance=Plate-1
5, 6
*Nset, nset=Top
Plate-1.3, Plate-1.4
*Elset, elset=_Floor_S1, internal, instance=Plate-1, generate
1, 3, 2
*Surface, type=ELEMENT, name=Floor
_Floor_S1, S1
*End Assembly
*Step
*Node Output
U
*End Step
"""


@pytest.fixture
def read(tmp_path):
    def read(text, **others):
        for name, content in {"a": text, **others}.items():
            (tmp_path / f"{name}.inp").write_text(content)
        return read_mesh(tmp_path / "a.inp")

    return read


def test_a_set_belongs_to_its_own_list_of_elements():
    data = read_mesh(FILES / "abaqus_set_on_wrong_block.inp")
    x = midpoints(data, 0, data.cells("RIGHT"))[:, 0]
    assert len(x) == 2 and x.min() > 1


@pytest.mark.parametrize("kind", "CPE3H cps3t CAX3 DC2D3 AC2D3 CPEG3 S3R STRI3 M3D3 DS3".split())
def test_linear_triangles(read, kind):
    assert measure(read(STRIP.replace("CPS3", kind))) == 2


@pytest.mark.parametrize("kind", ["C3D4", "c3d4h", "C3D4T", "DC3D4", "AC3D4", "DC3D4E"])
def test_linear_tetrahedra_and_their_faces(read, kind):
    surfaces = "".join(f"*Surface, name=F{k}\n7, S{k}\n" for k in range(1, 5))
    data = read(TETRAHEDRON.replace("C3D4", kind) + surfaces)
    expected = [[1, 1, 0]], [[1, 0, 1]], [[1, 1, 1]], [[0, 1, 1]]
    assert tuple(facet_places(data, f"F{k}") for k in range(1, 5)) == expected


def test_the_syntax(read):
    data = read(
        '*heading\nA title, with commas\n*NODE,\n NSET="left, side"\n 1\n** x\n\n4,,1.D0\n'
        "* node\n2,1.\n3,1,1,0,0,0,1\n5,2.0e+0,0,\n6,\t2,\t1\n"
        "*element , TYPE = cps3 , ELSET = a\n1, 1,\n2, 3\n2, 1, 3, 4,\n"
        "*Element, type=CPE3, elset=b\n3, 2, 5, 6\n*ELEMENT, TYPE=CPS3, ELSET=B\n4, 2, 6, 3\n"
        "*Element, type=MASS\n9, 1\n*Element, type=B21, elset=beam\n8, 5, 6, 1\n"
        "*Elset, elset=odd, generate\n1, 1\n3, 3\n*Elset, elset=mixed\nA, ODD\n"
        "*Elset, elset=MIXED\n4\n"
        "*Nset, nset=near, elset=a\n*Surface, name=skin\nb\n*Surface, name=ends, type=node\nnear\n"
    )
    assert (num_cells(data), measure(data)) == (4, 2)
    assert [len(data.cells(name)) for name in ("a", "b", "odd", "mixed")] == [2, 2, 2, 4]
    assert facet_places(data, "left, side") == [[0, 0.5]]
    assert facet_places(data, "beam") == [[2, 0.5]]
    assert facet_places(data, "skin") == [[1.5, 0], [1.5, 1], [2, 0.5]]
    assert (
        facet_places(data, "near") == facet_places(data, "ends") == [[0, 0.5], [0.5, 0], [0.5, 1]]
    )
    assert [data.physical_groups[name].tag for name in ("odd", "mixed", "a")] == [1, 2, 3]


def test_included_files(read):
    main = "*Node, input=nodes.inp\n*Element, type=CPS3\n*INCLUDE, INPUT=cells.inp\n"
    data = read(main, nodes=NODES, cells=f"{CELLS}*Elset, elset=one\n4")
    assert (measure(data), len(data.cells("one"))) == (2, 1)
    with pytest.raises(FileNotFoundError, match=r"absent\.inp"):
        read(f"{STRIP}*Include, input=absent.inp\n")


def test_an_assembly_of_one_part(read):
    data = read(MODEL.replace("PLACEMENT", ""))
    assert facet_places(data, "Set-1") == [[2, 0.5]]
    assert facet_places(data, "Plate-1.Set-1") == [[0, 0.5]]
    assert facet_places(data, "Top") == [[0.5, 1]]
    assert facet_places(data, "Floor") == [[0.5, 0], [1.5, 0]]
    assert set(data.cell_tags.values) == {data.physical_groups["All"].tag}


def test_an_instance_is_moved_and_then_turned(read):
    data = read(MODEL.replace("PLACEMENT", "10., 0., 0.\n10., 0., 0., 10., 0., 1., 90."))
    assert np.allclose(facet_places(data, "Set-1"), [[9.5, 2]])


def test_an_instance_that_holds_the_mesh_itself(read):
    assert measure(read(MODEL.replace(STRIP, "").replace("PLACEMENT", STRIP))) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STRIP + "*Nset, nset=pin\n1\n", r"node sets \['pin'\] were left out"),
        (STRIP + "*Surface, name=s, type=SEGMENTS\nSTART, 0, 0\n", "surface 's' was left out"),
        (STRIP + "*Elset, elset=e\nAll, other\n", "'e' lacks 'OTHER'"),
        (f"*Part, name=Spare\n{STRIP}*End Part\n{MODEL}".replace("PLACEMENT", ""), "'Spare'"),
    ],
)
def test_what_is_left_out_is_named(read, text, message):
    with pytest.warns(UserWarning, match=message):
        assert measure(read(text)) == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (STRIP + "*Element, type=CPS4R\n5, 1, 2, 3, 4\n", "not conforming"),
        (STRIP + "*Element, type=CPS3\n5, 1, 2, 3, 4, 5, 6, 1\n", "wrong number of nodes"),
        (STRIP + "*Element, type=C3D12\n", "3D elements of 12 nodes"),
        (STRIP + "*Element, type=U1\n5, 1, 2, 3\n", "Abaqus type U1"),
        (STRIP + "*Elgen\n1, 2\n", r"\*ELGEN"),
        ("*System\n1., 0., 0.\n" + STRIP, r"\*SYSTEM"),
        (STRIP.replace("*Node", "*Node, system=C"), "cylindrical"),
        (STRIP + "*Include, input=a.inp\n", "includes itself"),
        (STRIP + "*Node\n1, 5., 5.\n", "node 1 twice"),
        (STRIP + "*Elset, elset=e, generate\n1, 9999999999\n", "limit"),
        (STRIP[:-4], "cut off"),
        (
            MODEL.replace("PLACEMENT", "*End Instance\n*Instance, name=Two, part=Plate"),
            "Two of part",
        ),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


CUBE = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]
# The corners of an element, and the nodes of its faces as Abaqus's manual numbers them.
SOLIDS = {
    "CPS4R": (CUBE[:4], "12 23 34 41"),
    "C3D8R": (CUBE, "1234 5876 1562 2673 3784 4851"),
    "C3D6": ([CUBE[k] for k in (0, 1, 3, 4, 5, 7)], "123 465 1452 2563 3641"),
    "C3D5": (CUBE[:5], "1234 152 253 354 451"),
}


@pytest.mark.parametrize("kind", SOLIDS)
def test_faces_of_other_cells(read, kind):
    corners, faces = np.array(SOLIDS[kind][0]), SOLIDS[kind][1].split()
    text = "*Node\n" + "".join(f"{k}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(corners, 1))
    text += f"*Element, type={kind}\n9, {str(list(range(1, len(corners) + 1)))[1:-1]}\n"
    text += "".join(f"*Surface, name=F{k}\n9, S{k}\n" for k in range(1, len(faces) + 1))
    data = read(text + "*Surface, name=skin\n9\n")
    for k, face in enumerate(faces, 1):
        centre = corners[[int(digit) - 1 for digit in face]].mean(axis=0)
        found = np.mean(facet_places(data, f"F{k}"), axis=0)
        assert np.allclose(found, centre[: len(found)])
    assert np.array_equal(data.facets("skin"), data.facets(*range(1, len(faces) + 1)))


def test_a_straight_cell_of_second_order_is_linear():
    data = read_mesh(FILES / "straight_tet10.inp")
    assert (len(data.mesh.geometry.x), measure(data)) == (4, round(1 / 6, 10))


def test_a_node_set_spans_only_whole_faces_of_a_cell_that_is_split(read):
    text = "*Node\n" + "".join(f"{k}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(CUBE, 1))
    text += "*Element, type=C3D6\n1, 1, 2, 4, 5, 6, 8\n*Nset, nset=most\n1, 2, 4, 6\n"
    assert np.allclose(facet_places(read(text), "most"), [[1 / 3, 1 / 3, 0]])


def test_a_node_set_needs_the_middle_nodes_if_it_has_any(read):
    text = "*Node\n1,0,0\n2,1,0\n3,0,1\n4,.5,0\n5,.6,.6\n6,0,.5\n"
    text += "*Element, type=CPS6\n1,1,2,3,4,5,6\n*Element, type=T3D3, elset=arc\n2,2,5,3\n"
    text += "*Element, type=B22, elset=beam\n3,1,4,2\n"
    data = read(text + "*Nset, nset=axes\n1,2,3,4,6\n*Nset, nset=ends\n2,3\n")
    assert (len(data.facets("axes")), len(data.facets("axes", "arc"))) == (2, 3)
    assert np.array_equal(data.facets("ends"), data.facets("arc"))
    assert facet_places(data, "beam") == [[0.5, 0]]
