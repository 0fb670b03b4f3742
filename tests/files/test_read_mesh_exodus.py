"""Exodus files, against VTK's writer and reader."""

import h5py
import numpy as np
import pytest
from mesh_samples import FILES, distance_to_lattice, facet_places, measure, midpoints, size
from scipy.io import netcdf_file
from vtk_cells import measured, one_cell, write_exodus
from vtkmodules.vtkIOExodus import vtkExodusIIReader

from dolfinx_multimesh.files import read_mesh

pytestmark = pytest.mark.filterwarnings("error:In the mesh")

SQUARE = np.array([[0, 0], [1, 0], [1, 1], [0, 1]], float)
HALVES = {1: ("TRI3", [[1, 2, 3], [1, 3, 4]])}


def write(path, points, blocks, side_sets=None, node_sets=None, more=None, hdf5=False):
    """Write blocks {number: (type, nodes)}, side sets {number: pairs} and node sets, from 1."""
    side_sets, node_sets = side_sets or {}, node_sets or {}
    arrays = {f"coord{axis}": (x, "num_nodes") for axis, x in zip("xyz", points.T, strict=False)}
    for short, dimension, items in (
        ("eb", "num_el_blk", blocks),
        ("ss", "num_side_sets", side_sets),
        ("ns", "num_node_sets", node_sets),
    ):
        if items:
            arrays[f"{short}_prop1"] = (list(items), dimension)
            arrays[f"{short}_status"] = ([1] * len(items), dimension)
    for k, (_, nodes) in enumerate(blocks.values(), 1):
        arrays[f"connect{k}"] = (nodes, f"num_el_in_blk{k}", f"num_nod_per_el{k}")
    for k, pairs in enumerate(side_sets.values(), 1):
        for name, values in zip(("elem", "side"), np.transpose(pairs), strict=True):
            arrays[f"{name}_ss{k}"] = (values, f"num_side_ss{k}")
    for k, nodes in enumerate(node_sets.values(), 1):
        arrays[f"node_ns{k}"] = (nodes, f"num_nod_ns{k}")
    arrays |= more or {}
    types = {f"connect{k}": np.bytes_(kind) for k, (kind, _) in enumerate(blocks.values(), 1)}
    if hdf5:
        with h5py.File(path, "w") as file:
            file.attrs["floating_point_word_size"] = [8]
            for name, (values, *_) in arrays.items():
                file[name] = values
            for name, kind in types.items():
                file[name].attrs["elem_type"] = kind
        return path
    with netcdf_file(path, "w", version=2) as file:
        file.title, file.version, file.api_version = "test", np.float32(5.1), np.float32(5.1)
        file.floating_point_word_size, file.file_size = np.int32(8), np.int32(1)
        count = sum(len(nodes) for _, nodes in blocks.values())
        sizes = {"len_string": 33, "len_name": 33, "num_dim": points.shape[1], "num_elem": count}
        for values, *dimensions in arrays.values():
            sizes |= dict(zip(dimensions, np.shape(values), strict=True))
        for name, length in ({"time_step": None} | sizes).items():
            file.createDimension(name, length)
        for name, (values, *dimensions) in arrays.items():
            variable = file.createVariable(name, "d" if "coord" in name else "i", dimensions)
            variable[:] = values
            if name in types:
                variable.elem_type = bytes(types[name])
            if name.endswith("prop1"):
                variable.name = "ID"
    return path


def through_vtk(path):
    """VTK's grids of the blocks, and of the side sets."""
    reader = vtkExodusIIReader(file_name=path)
    reader.UpdateInformation()
    reader.SetAllArrayStatus(reader.SIDE_SET, 1)
    for k in range(reader.GetNumberOfSideSetArrays()):
        reader.SetObjectStatus(reader.SIDE_SET, k, 1)
    reader.Update()
    parts = reader.GetOutput().GetBlock(0), reader.GetOutput().GetBlock(4)
    return [[part.GetBlock(k) for k in range(part.GetNumberOfBlocks())] for part in parts]


@pytest.mark.parametrize("name", ["a.e", "a.g", "a.exo", "a.msh"])
def test_the_square(tmp_path, name):
    (tmp_path / name).write_bytes((FILES / "square.e").read_bytes())
    data = read_mesh(tmp_path / name)
    assert (measure(data), facet_places(data, "bottom")) == (1, [[0.5, 0]])
    for keys, centre in ((("steel", 1), [2 / 3, 1 / 3]), (("copper", 2), [1 / 3, 2 / 3])):
        assert all(np.allclose(midpoints(data, 0, data.cells(key)), [centre]) for key in keys)


@pytest.mark.parametrize(
    "name",
    [
        *("Quad", "Hexahedron", "Wedge", "QuadraticTriangle", "QuadraticQuad", "BiQuadraticQuad"),
        *("QuadraticTetra", "QuadraticHexahedron", "TriQuadraticHexahedron", "QuadraticWedge"),
        *("BiQuadraticQuadraticWedge", "QuadraticPyramid"),
    ],
)
def test_as_vtk_writes_it(tmp_path, name):
    write_exodus(tmp_path / "a.e", grid := one_cell(name))
    data, (volume, point) = read_mesh(tmp_path / "a.e"), measured(grid)
    assert size(data) == pytest.approx(volume, 1e-7)
    assert distance_to_lattice(data.mesh, [point]) < 1e-9


@pytest.mark.parametrize(
    ("name", "kind", "sides"),
    [
        ("Triangle", "TRI3", [3, 4, 5]),
        ("Quad", "QUAD4", [1, 2, 3, 4]),
        ("Quad", "SHELL4", [3, 4, 5, 6]),
        ("Tetra", "TETRA", [1, 2, 3, 4]),
        ("Hexahedron", "HEX8", [1, 2, 3, 4, 5, 6]),
        ("Wedge", "WEDGE6", [1, 2, 3, 4, 5]),
        ("Pyramid", "PYRAMID5", [1, 2, 3, 4, 5]),
    ],
)
def test_sides_are_those_that_vtk_reads(tmp_path, name, kind, sides):
    x = np.array(one_cell(name).GetPoints().GetData())
    nodes = np.arange(1, len(x) + 1)
    blocks = {20: (kind, [nodes]), 10: (kind, [nodes + len(x)])}
    path = write(tmp_path / "a.e", np.vstack([x, x + 3]), blocks, {k: [(2, k)] for k in sides})
    data = read_mesh(path)
    for side, grid in zip(sides, through_vtk(path)[1], strict=True):
        corners = np.array(grid.GetCell(0).GetPoints().GetData())
        data.mesh.topology.create_connectivity(0, data.mesh.topology.dim)
        vertices = data.mesh.topology.connectivity(data.mesh.topology.dim - 1, 0)
        rows = np.unique([vertices.links(facet) for facet in data.facets(side)])
        found = midpoints(data, data.mesh.topology.dim, rows)
        assert np.allclose(found, sorted(corners[:, : found.shape[1]].tolist()))


@pytest.mark.parametrize("hdf5", [False, True])
def test_blocks_and_sets_in_both_kinds_of_netcdf(tmp_path, hdf5):
    points = np.vstack([SQUARE, [2, 0.5]])
    blocks = {7: ("QUAD", [[1, 2, 3, 4]]), 3: ("tri3", [[2, 5, 3]]), 4: ("BAR2", [[3, 4]])}
    sides = {7: [(1, 4), (2, 1)]}
    data = read_mesh(write(tmp_path / "a.mesh", points, blocks, sides, {1: [1, 2]}, hdf5=hdf5))
    assert [size(data, 0, data.cells(number)) for number in (7, 3)] == pytest.approx([1, 0.5])
    assert facet_places(data, 7) == [[0, 0.5], [1.5, 0.25]]
    assert (facet_places(data, 4), facet_places(data, "nodeset_1")) == ([[0.5, 1]], [[0.5, 0]])


def test_netcdf_4_from_the_exodus_library():
    data = read_mesh(FILES / "netcdf4_hex27.e.gz")
    volume, point = measured(one_cell("TriQuadraticHexahedron"))
    assert size(data, 0, data.cells("steel")) == pytest.approx(volume, 1e-7)
    assert distance_to_lattice(data.mesh, [point]) < 1e-9


def test_a_block_of_lines_does_not_join_the_side_set_of_its_number(tmp_path):
    path = write(tmp_path / "a.e", SQUARE, HALVES | {2: ("BAR2", [[3, 4]])}, {2: [(1, 1)]})
    with pytest.warns(UserWarning, match="block 2 is group 3"):
        data = read_mesh(path)
    assert (facet_places(data, 2), facet_places(data, 3)) == ([[0.5, 0]], [[0.5, 1]])


@pytest.mark.parametrize(
    ("pairs", "taken", "places"),
    [([(1, 1), (2, 3)], "1 to 3", [[0, 0.5], [0.5, 0]]), ([(1, 3)], "3 to 5", [[0.5, 0]])],
)
def test_edges_of_triangles_with_three_coordinates(tmp_path, pairs, taken, places):
    path = write(tmp_path / "a.e", np.pad(SQUARE, [(0, 0), (0, 1)]), HALVES, {1: pairs})
    with pytest.warns(UserWarning, match=f"sides {taken}"):
        assert facet_places(read_mesh(path), 1) == places


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"side_sets": {4: [(3, 1)]}}, "side set 4 has an element"),
        ({"side_sets": {4: [(1, 4)]}}, "side set 4 has a side"),
        ({"node_sets": {4: [0, 1]}}, "node set 4 has a node"),
        ({"blocks": {1: ("TRI3", [[1, 2, 5]])}}, "not defined"),
        ({"blocks": {1: ("TRI4", [[1, 2, 3, 4]])}}, "TRI4"),
        ({"blocks": {1: ("NSIDED", [[1, 2, 3, 4]])}}, "NSIDED"),
        ({"more": {"el_blk_cnt_global": ([9], "num_el_blk_global")}}, "one piece.*epu"),
    ],
)
def test_refusals(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        read_mesh(write(tmp_path / "a.e", SQUARE, **({"blocks": HALVES} | changes)))


def test_a_file_that_is_cut_off(tmp_path):
    data = (FILES / "square.e").read_bytes()
    for length in range(5, len(data), 23):
        (tmp_path / "a.e").write_bytes(data[:length])
        with pytest.raises(ValueError, match="cut off"):
            read_mesh(tmp_path / "a.e")
