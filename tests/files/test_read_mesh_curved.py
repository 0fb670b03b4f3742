"""The checks on curved cells, surfaces, quadrilaterals and hexahedra, and operators on them."""

from pathlib import Path

import meshio
import numpy as np
import pytest
import ufl
from mesh_samples import FILES, bent, box, num_cells, size, slit_box, unpacked, write_cells
from processes import run_python
from scipy.special import j0, jn_zeros
from test_read_mesh_geometry import BAD, MAPS, rotated

# isort: split
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_multimesh as dmm
from dolfinx_multimesh.files import read_mesh

pytestmark = pytest.mark.filterwarnings("error:In the mesh")

# Pairs of corners, in VTK's order of the middle nodes.
EDGES = {
    "triangle": "01 12 20",
    "tetra": "01 12 20 03 13 23",
    "quad": "01 12 23 30",
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37",
}
CORNERS = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]


def second_order(points, cells, kind=None):
    """Points, cells and kind, with a node in the middle of each edge."""
    points, cells = np.array(points, float), np.array(cells)
    kind = kind or {3: "triangle", 4: "tetra"}[cells.shape[1]]
    ends = np.sort(cells[:, [[int(d) for d in edge] for edge in EDGES[kind].split()]])
    edges, rows = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
    cells = np.column_stack([cells, len(points) + rows.reshape(len(cells), -1)])
    return np.vstack([points, points[edges].mean(axis=1)]), cells, f"{kind}{cells.shape[1]}"


def grid(*shape):
    """Points, cells and kind of a box of unit quadrilaterals or hexahedra."""
    dim, nodes = len(shape), np.add(shape, 1)
    corners = np.array([*np.ndindex(*shape)])[:, None] + np.array(CORNERS)[: 2**dim, :dim]
    cells = np.ravel_multi_index(tuple(corners.transpose(2, 0, 1)), nodes)
    return np.array([*np.ndindex(*nodes)], float), cells, "quad" if dim == 2 else "hexahedron"


def quadratic(x):
    """A map that cells of second order hold exactly. It keeps volumes."""
    return x + 0.2 * np.eye(x.shape[1])[0] * x[:, 1:2] ** 2


def lifted(x):
    return rotated(np.column_stack([x, 0.3 * x[:, 0] * x[:, 1]]))


@pytest.fixture
def read(tmp_path):
    return lambda *mesh, **options: read_mesh(write_cells(tmp_path, *mesh), **options)


@pytest.mark.parametrize("transform", MAPS)
@pytest.mark.parametrize(("message", "points", "cells"), BAD[3:])
def test_faults_among_curved_cells(read, transform, message, points, cells):
    points, *rest = second_order(points, cells)
    with pytest.raises(ValueError, match=rf"{message}.* at \("):
        read(MAPS[transform](quadratic(points)), *rest)


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize(("message", "points", "cells"), [c for c in BAD if len(c[2][0]) == 3])
def test_faults_on_a_surface(read, curved, message, points, cells):
    mesh = rotated(np.pad(points, [(0, 0), (0, 1)])), cells
    if curved and message != "zero volume":
        points, *rest = second_order(points, cells)
        mesh = lifted(points), *rest
    with pytest.raises(ValueError, match=rf"{message.replace('more than two', 'three')}.* at \("):
        read(*mesh)


def test_three_sheets_at_one_edge(read):
    points = [[0, 0, 0], [2, 0, 0], [0, 1, 0], [0, 0, 1], [0, -1, -1]]
    with pytest.raises(
        ValueError, match=r"three or more cells share the edge at \(1, 0, 0\).*sheet"
    ):
        read(points, [[0, 1, 2], [0, 1, 3], [0, 1, 4]])


def test_a_moebius_strip_and_a_surface_in_a_plane_of_constant_x(read):
    points, cells, kind = grid(20, 1)
    angle, width = points[:, 0] * np.pi / 10, points[:, 1] - 0.5
    radius = 2 + width * np.cos(angle / 2)
    x = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), width * np.sin(angle / 2)])
    assert num_cells(read(x, np.where(cells >= 40, 41 - cells, cells), kind)) == 20
    assert size(read(np.pad(points, [(0, 0), (1, 0)]), cells, kind)) == pytest.approx(20)


@pytest.mark.parametrize("transform", MAPS)
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("shape", [(4, 3), (3, 2, 2)])
def test_boxes_of_cells_that_are_numbered_in_any_way(read, shape, order, transform):
    (points, cells, kind), rng = grid(*shape), np.random.default_rng(0)
    inner = ((points > 0) & (points < shape)).all(axis=1)
    points[inner] += rng.uniform(-0.2, 0.2, points[inner].shape)
    for turn in ([1, 2, 3, 0, 5, 6, 7, 4], [3, 2, 1, 0, 7, 6, 5, 4], [0, 4, 5, 1, 3, 7, 6, 2]):
        if max(turn := turn[: cells.shape[1]]) < cells.shape[1]:
            cells = np.where(rng.random((len(cells), 1)) < 0.5, cells[:, turn], cells)
    numbers = rng.permutation(len(points))
    points, cells = points[np.argsort(numbers)], numbers[cells]
    if order == 2:
        points, cells, kind = second_order(points, cells, kind)
        points = quadratic(points)
    data = read(MAPS[transform](points), cells, kind)
    assert num_cells(data) == np.prod(shape)
    if transform == "unit":
        assert size(data) == pytest.approx(np.prod(shape))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize(
    ("scale", "shift", "message"),
    [(1, [2, 0, 0], "duplicated"), (0.5, [2, 0.2, 0.2], "hanging"), (0.3, 0.2, "inside another")],
)
def test_faults_among_quadrilaterals_and_hexahedra(read, dim, scale, shift, message):
    (points, cells, kind), (further, one, _) = grid(2, *[1] * (dim - 1)), grid(*[1] * dim)
    further = scale * further + np.resize(shift, 3)[:dim]
    x = np.vstack([points, further])
    x[:, 1] *= 1 + 0.2 * x[:, 0]
    with pytest.raises(ValueError, match=message):
        read(x, np.vstack([cells, one + len(points)]), kind)


@pytest.mark.parametrize("shape", [(2, 1), (2, 1, 1)])
def test_a_cell_that_is_folded_over_its_neighbour(read, shape):
    points, cells, kind = grid(*shape)
    points[points[:, 0] == 2, 0] = 0.5
    with pytest.raises(ValueError, match="same side"):
        read(points, cells, kind)


def test_a_narrow_curved_gap_is_no_overlap_though_the_chords_cross_it(read):
    points, cells, kind = second_order(*grid(1, 1))
    upper = points * [2, 1] + [-1, 1e-2]
    x = np.vstack([upper, points * [1, -1] - [0.5, 0]])
    x[:, 1] -= 0.3 * x[:, 0] ** 2
    assert size(read(x, np.vstack([cells, cells + len(points)]), kind)) == pytest.approx(3)


def test_a_thin_curved_cell_whose_corners_are_in_line(read):
    points = [[-1, 0], [1, 0], [0, 0], [0, -0.6], [0.5, -0.02], [-0.5, -0.02]]
    assert size(read(points, [range(6)], "triangle6")) == pytest.approx(0.8 - 2 * 0.02 * 2 / 3)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_curved_slit(read, dim):
    points, *rest = second_order(*slit_box(dim))
    with pytest.raises(ValueError, match="slits=True"):
        read(bent(points), *rest)
    data = read(bent(points), *rest, slits=True)
    assert len(dmesh.exterior_facet_indices(data.mesh.topology)) == {2: 20, 3: 224}[dim]


def test_duplicated_middle_nodes(read):
    points, cells, kind = second_order(*grid(2, 1))
    points, cells[0, 5] = np.vstack([points, points[cells[0, 5]]]), len(points)
    with pytest.warns(UserWarning, match=r"within edges were joined.*\(1.05, 0.5\)"):
        assert size(read(quadratic(points), cells, kind)) == pytest.approx(2)
    points[-1, 0] -= 0.1
    with pytest.raises(ValueError, match=r"curve it differently, at \(1, 0.5\)"):
        read(points, cells, kind)


def test_cells_of_two_orders(tmp_path):
    points = np.array([[0, 0], [1, 0], [0, 1], [0.5, -0.15], [0.5, 0.5], [0, 0.5], [1, 1]])
    cells = [("triangle6", [range(6)]), ("triangle", [[1, 6, 2]])]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, cells))
    assert size(read_mesh(tmp_path / "a.vtu")) == pytest.approx(1.1)


@pytest.mark.parametrize(
    ("kind", "points"),
    [
        ("triangle6", [[0, 0], [1, 0], [0, 1], [0.5, 0], [0.2, 0.2], [0, 0.5]]),
        ("triangle6", [[0, 0], [1, 0], [0, 1], [0.2, 0], [0.5, 0.5], [0, 0.5]]),
        ("quad", [[0, 0], [1, 0], [0, 1], [1, 1]]),
        ("quad", [[0, 0], [1, 0], [0.3, 0.3], [0, 1]]),
        ("hexahedron", [*CORNERS[:6], [0.3, 0.3, 0.3], CORNERS[7]]),
        ("wedge", [*(CORNERS[k] for k in (0, 1, 3, 4, 5)), [0, 1, -0.1]]),
        ("pyramid", [[0, 0, 0], [1, 0, 0], [0.3, 0.3, 0], [0, 1, 0], [0, 0, 1]]),
    ],
)
def test_a_tangled_cell(read, kind, points):
    with pytest.raises(ValueError, match=r"cell at \(.*\) is tangled"):
        read(points, [range(len(points))], kind)


def test_a_collapsed_cell(read):
    with pytest.raises(ValueError, match=r"collapsed quadrilaterals.* at \("):
        read([[0, 0], [1, 0], [0, 1]], [[0, 1, 2, 2]], "quad")


def test_a_flat_corner_in_a_mixed_mesh(tmp_path):
    points = np.array([[0, 0], [1, 0], [2, 0], [1, 1], [2, 1]], float)
    cells = [("quad", [range(4)]), ("triangle", [[2, 4, 3]])]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, cells))
    assert size(read_mesh(tmp_path / "a.vtu")) == pytest.approx(1.5)


@pytest.mark.parametrize(
    "rounded",
    [lambda x: x, np.float32, lambda x: x.round(6), np.vectorize(lambda x: float(f"{x:.7g}"))],
)
@pytest.mark.parametrize("mesh", [box(2), box(3, 2), grid(2, 2), grid(2, 1, 1)])
def test_straight_cells_are_linear_to_the_digits_of_the_file(read, mesh, rounded):
    points, *rest = second_order(bent(mesh[0]), *mesh[1:])
    assert len(read(rounded(points), *rest).mesh.geometry.x) == len(mesh[0])
    points[-1] += 1e-4
    assert read(rounded(points), *rest).mesh.geometry.cmaps[0].degree == 2


def test_a_slight_curve_stays_if_the_file_has_the_digits(read):
    points, *rest = second_order(*box(2))
    assert read(points + 1e-5 * bent(points), *rest).mesh.geometry.cmaps[0].degree == 2


def test_tags_of_a_split_mesh_from_another_file(tmp_path):
    files, expected = unpacked("gmsh_cells.zip")
    (tmp_path / "tags.med").write_bytes(files["hybrid_2s.med"])
    (tmp_path / "a.inp").write_bytes(
        files["hybrid_2s.inp"].partition(b"*ELSET")[0].replace(b"ELSET=", b"X=")
    )
    data = read_mesh(tmp_path / "a.inp", tags=tmp_path / "tags.med")
    found = [size(data, 0, data.cells("far")), size(data, 1, data.facets("left"))]
    assert found == pytest.approx(expected["hybrid_2s"]["measures"][1:])


def test_some_faces_of_a_solid_get_a_warning(tmp_path):
    text = unpacked("gmsh_cells.zip")[0]["surface_1.msh"].decode()
    counts = text.split("$Entities\n")[1].split("\n")[0]
    points, lines, faces, _ = map(int, counts.split())
    text = text.replace(counts, f"{points} {lines} {faces + 1} 1", 1)
    further = "98 0 0 0 1 1 1 0 0\n99 0 0 0 1 1 1 0 0\n$EndEntities"
    (tmp_path / "a.msh").write_text(text.replace("$EndEntities", further))
    with pytest.warns(UserWarning, match="only some faces.*physical group"):
        read_mesh(tmp_path / "a.msh")


def solve(name, reaction, s, f):
    """Return the space of degree 4 on a stored mesh, and L^-s f with zero boundary values."""
    mesh = read_mesh(FILES / f"{name}.msh.gz").mesh
    space = fem.functionspace(mesh, ("Lagrange", 4))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    form = (ufl.inner(ufl.grad(u), ufl.grad(v)) + reaction * u * v) * ufl.dx(degree=12)
    facets = dmesh.exterior_facet_indices(mesh.topology)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, facets), space)
    return space, dmm.SpectralOperator(form, bcs=[bc] * bool(len(facets))).solve(f, s)


@pytest.mark.parametrize("name", ["disc_order_6", "disc_quads_order_2"])
def test_an_eigenfunction_of_the_disc(name):
    root = jn_zeros(0, 1)[0]

    def mode(x):
        return j0(root * np.hypot(x[0], x[1]))

    space, u = solve(name, 0, 0.5, mode)
    assert np.allclose(u.x.array, mode(space.tabulate_dof_coordinates().T) / root, atol=1e-4)


def test_an_eigenfunction_of_the_sphere():
    space, u = solve("sphere_order_4", 1, 0.5, lambda x: x[2])
    # The cells are up to 4e-4 from the sphere.
    assert np.allclose(u.x.array, space.tabulate_dof_coordinates()[:, 2] / 3**0.5, atol=4e-4)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_on_several_ranks(tmp_path, ranks):
    script = Path(__file__).with_name("curved_on_ranks.py")
    assert run_python(script, tmp_path, ranks=ranks).count("done") == ranks
