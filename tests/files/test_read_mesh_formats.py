"""XDMF, and the formats that meshio reads."""

import re

import h5py
import meshio
import numpy as np
import pytest
from mpi4py import MPI

# isort: split
from dolfinx import fem, io
from dolfinx import mesh as dmesh
from mesh_samples import FILES, measure, midpoints, num_cells, tagged_box
from processes import run_python

from dolfinx_multimesh.files import read_mesh


def assert_is_tagged_box(data, dim, facets=5, cells=1):
    total = 18 if dim == 2 else 162
    assert (data.mesh.geometry.dim, num_cells(data)) == (dim, total)
    assert midpoints(data, 1, data.facets(facets))[:, 0].tolist() == [0] * (3 if dim == 2 else 18)
    x = midpoints(data, 0, data.cells(cells))[:, 0]
    assert len(x) == total // 3 and x.max() < 1 / 3


def write_with_dolfinx(path, dim, encoding="HDF5", twice=False):
    create = dmesh.create_unit_square if dim == 2 else dmesh.create_unit_cube
    mesh = create(MPI.COMM_SELF, *[3] * dim)
    mesh.topology.create_connectivity(dim - 1, dim)
    sets = [(dim - 1, 5, lambda x: x[0] < 0.01), (dim, 0, lambda x: x[0] < 0.34)]
    sets.append((dim - 1, 5 if twice else 6, lambda x: x[0] > 0.99))
    with io.XDMFFile(MPI.COMM_SELF, path, "w", getattr(io.XDMFFile.Encoding, encoding)) as file:
        file.write_mesh(mesh)
        for i, (d, value, where) in enumerate(sets):
            tags = dmesh.meshtags(mesh, d, np.sort(dmesh.locate_entities(mesh, d, where)), value)
            tags.name = f"set{i}"
            file.write_meshtags(tags, mesh.geometry)
        file.write_function(fem.Function(fem.functionspace(mesh, ("DG", 0))))
    return path


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("dim", [2, 3])
def test_xdmf_from_dolfinx(tmp_path, dim, encoding):
    data = read_mesh(write_with_dolfinx(tmp_path / "pièce 1.XDMF", dim, encoding))
    assert_is_tagged_box(data, dim, cells=0)
    assert np.allclose(midpoints(data, 1, data.facets(6))[:, 0], 1)


def test_sets_of_tags_with_the_same_numbers_are_not_merged(tmp_path):
    with pytest.warns(UserWarning, match="'set2' were left out"):
        data = read_mesh(write_with_dolfinx(tmp_path / "a.xdmf", 2, twice=True))
    assert_is_tagged_box(data, 2, cells=0)


@pytest.mark.filterwarnings("error:In the mesh")
def test_a_set_of_tags_that_is_there_twice_needs_no_warning(tmp_path):
    path = write_with_dolfinx(tmp_path / "a.xdmf", 2)
    path.write_text(re.sub(r'(?s)<Grid Name="set0".*?</Grid>', r"\g<0>\g<0>", path.read_text()))
    assert_is_tagged_box(read_mesh(path), 2, cells=0)


def write_slice(folder, selection, form):
    """The unit square, from every other node at the second of three times."""
    nodes = np.random.default_rng(0).random((3, 9, 3))
    nodes[1, 1::2] = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    with h5py.File(folder / "slab.h5", "w") as file:
        file["m/geometry"], file["m/topology"] = nodes, [[4, 0, 1, 2, 4, 0, 2, 3]]
    items = {
        "suffix": f'Format="HDF">slab.h5:/m/geometry|{selection}:3 9 3',
        "item": f'ItemType="HyperSlab"><DataItem Dimensions="{len(selection.split()) + 2}">'
        f"{selection.replace(':', ' ')}</DataItem>"
        '<DataItem Dimensions="3 9 3" Format="HDF">slab.h5:/m/geometry</DataItem>',
    }
    text = re.sub(
        'Format="HDF" Precision="8">[^<]*', items[form], (FILES / "slab.xdmf").read_text()
    )
    (folder / "a.xdmf").write_text(text)
    return folder / "a.xdmf"


@pytest.mark.parametrize("form", ["suffix", "item"])
def test_xdmf_with_a_slice_of_an_array(tmp_path, form):
    data = read_mesh(write_slice(tmp_path, "1 1 0:1 2 1:1 4 3", form))
    assert measure(data) == 1
    assert np.allclose(
        midpoints(data, 0, data.mesh.topology.original_cell_index) * 3, [[1, 2], [2, 1]]
    )


@pytest.mark.parametrize("form", ["suffix", "item"])
@pytest.mark.parametrize(
    "selection", ["1 3 0:1 2 1:1 4 3", "-2 1 0:1 2 1:1 4 3", "1 1 0:1 0 1:1 4 3", "1 1:1 2:1 4"]
)
def test_xdmf_with_a_slice_that_does_not_fit(tmp_path, form, selection):
    with pytest.raises(ValueError, match=r"xdmf: .*slice"):
        read_mesh(write_slice(tmp_path, selection, form))


@pytest.mark.parametrize("storage", ["HDF", "XML", "Binary"])
@pytest.mark.parametrize("dim", [2, 3])
def test_xdmf_from_meshio_after_a_move(tmp_path, dim, storage):
    (tmp_path / "old").mkdir()
    meshio.write(tmp_path / "old/a.xdmf", tagged_box(dim, "regions"), data_format=storage)
    assert_is_tagged_box(read_mesh((tmp_path / "old").rename(tmp_path / "new") / "a.xdmf"), dim)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_xdmf_with_byte_order_mark(tmp_path, encoding):
    path = write_with_dolfinx(tmp_path / "a.xdmf", 2)
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert_is_tagged_box(read_mesh(path), 2, cells=0)


def test_ambiguous_cell_data(tmp_path):
    mesh = tagged_box(2, "a")
    mesh.cell_data["b"] = mesh.cell_data["a"]
    meshio.write(tmp_path / "a.xdmf", mesh)
    with pytest.warns(UserWarning, match="any of the arrays a, b"):
        assert read_mesh(tmp_path / "a.xdmf").cell_tags is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("</Xdmf>", "", "cut off"),
        ('Dimensions="16 2"', 'Dimensions="16000000000 2"', "limit"),
        ('Dimensions="16 2"', 'Dimensions="15 2"', "32 values, not 30"),
        ("/Mesh/mesh/geometry", "/Mesh/other", "no array"),
        ('"Triangle"', '"Triangle_8"', "triangles of 8 nodes"),
        ('"Triangle"', '"Triangle" BaseOffset="1"', "node -1, which is not defined"),
        ('"XY"', '"X_Y_Z"', "geometry type"),
        ("Geometry", "Other", "no <Grid>"),
        ("<xi:include", "<Geometry><DataItem/></Geometry><xi:include", "several meshes"),
    ],
)
def test_damaged_xdmf(tmp_path, old, new, message):
    path = write_with_dolfinx(tmp_path / "a.xdmf", 2)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        read_mesh(path)


def test_xdmf_with_cut_or_missing_data_file(tmp_path):
    path, arrays = write_with_dolfinx(tmp_path / "a.xdmf", 2), tmp_path / "a.h5"
    arrays.write_bytes(arrays.read_bytes()[:3000])
    with pytest.raises(ValueError, match=r"a\.h5 is cut off"):
        read_mesh(path)
    arrays.unlink()
    with pytest.raises(FileNotFoundError, match=r"a\.h5"):
        read_mesh(path)


@pytest.mark.parametrize("binary", [False, True])
def test_gmsh_from_meshio(tmp_path, binary):
    meshio.gmsh.write(tmp_path / "a.msh", tagged_box(3), "2.2", binary)
    assert_is_tagged_box(read_mesh(tmp_path / "a.msh"), 3)


def test_vtu(tmp_path, capfd):
    meshio.write(tmp_path / "a.vtu", tagged_box(2))
    assert_is_tagged_box(read_mesh(tmp_path / "a.vtu"), 2)
    assert capfd.readouterr() == ("", "")


def test_medit_as_windows_saves_it(tmp_path):
    meshio.write(tmp_path / "a.mesh", tagged_box(3, "medit:ref"))
    path = tmp_path / "É 1.MESH"
    path.write_text((tmp_path / "a.mesh").read_text(), encoding="utf-8-sig", newline="\r\n")
    assert_is_tagged_box(read_mesh(path), 3)


def test_abaqus_sets_become_named_groups(tmp_path):
    mesh = tagged_box(2)
    _, tags = mesh.cell_data.pop("gmsh:physical")
    none = np.empty(0, int)
    mesh.cell_sets = {"left": [np.arange(3), none], "steel": [none, np.flatnonzero(tags == 1)]}
    meshio.write(tmp_path / "a.inp", mesh)
    assert_is_tagged_box(read_mesh(tmp_path / "a.inp"), 2, "left", "steel")


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.vtu", "<VTKFile", "cut off"),
        ("a.off", "OFF\n", "does not come to its end"),
        ("a.off", "OFF\n99999999999 1 0\n0 0 0\n", "claims far more"),
    ],
)
def test_meshio_cannot_exit_hang_or_fill_the_memory(tmp_path, monkeypatch, name, text, message):
    monkeypatch.setattr("dolfinx_multimesh.files.workers._SECONDS", 0.3)
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        read_mesh(tmp_path / name)


def test_xdmf_in_a_process_that_has_loaded_petsc(tmp_path):
    script = (
        "import sys, dolfinx_multimesh as dmm, dolfinx.fem.petsc\n"
        "print(dmm.read_mesh(sys.argv[1]).mesh.topology.index_map(2).size_local)"
    )
    assert run_python("-c", script, write_with_dolfinx(tmp_path / "a.xdmf", 2)).strip() == "18"
