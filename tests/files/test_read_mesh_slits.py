"""Domains with a slit of zero width."""

import meshio
import numpy as np
import pytest
from dolfinx import mesh as dmesh
from mesh_samples import FILES, midpoints, num_cells, slit_box, write_cells
from test_read_mesh_geometry import BAD, MAPS

import dolfinx_multimesh as dmm
from benchmarks.exact import SectorSolution, l2_error


def boundary(data):
    return dmesh.exterior_facet_indices(data.mesh.topology)


def test_both_banks_are_boundary():
    data = dmm.read_mesh(FILES / "slit.msh", slits=True)
    assert num_cells(data) == 4
    assert midpoints(data, 1, boundary(data)).tolist().count([0.5, 0]) == 2


@pytest.mark.parametrize("transform", MAPS)
@pytest.mark.parametrize(("dim", "facets"), [(2, 16 + 4), (3, 192 + 32)])
def test_a_slit_at_any_scale(tmp_path, dim, facets, transform):
    points, cells = slit_box(dim)
    path = write_cells(tmp_path, MAPS[transform](points), cells)
    assert len(boundary(dmm.read_mesh(path, slits=True))) == facets


@pytest.mark.parametrize(("message", "points", "cells"), [c for c in BAD if "dupl" not in c[0]])
def test_other_faults_are_still_refused(tmp_path, message, points, cells):
    with pytest.raises(ValueError, match=message):
        dmm.read_mesh(write_cells(tmp_path, points, cells), slits=True)


@pytest.mark.parametrize("slits", [False, True])
def test_slits_are_not_suggested_where_they_would_not_help(slits):
    with pytest.raises(ValueError, match=r"hanging node at \(0.5, 0\).*mesh it as one") as refusal:
        dmm.read_mesh(FILES / "contact.inp", slits=slits)
    assert "slits" not in str(refusal.value).partition("contact.inp")[2]


@pytest.mark.parametrize(("points", "cells"), [c[1:] for c in BAD if "dupl" in c[0]])
def test_slits_help_where_they_are_suggested(tmp_path, points, cells):
    with pytest.raises(ValueError, match="slits=True"):
        dmm.read_mesh(path := write_cells(tmp_path, points, cells))
    assert num_cells(dmm.read_mesh(path, slits=True)) == len(cells)


def test_a_part_that_is_there_twice_is_no_slit(tmp_path):
    points, cells = slit_box(2)
    path = write_cells(
        tmp_path, np.vstack([points, points]), np.vstack([cells, cells + len(points)])
    )
    with pytest.raises(ValueError, match="not conforming"):
        dmm.read_mesh(path, slits=True)


def test_tags_with_nodes_of_their_own_cannot_tell_the_banks_apart(tmp_path):
    bank = meshio.Mesh([[0.0, 0], [1, 0]], [("line", [[0, 1]])], cell_data={"a": [[7]]})
    meshio.write(tmp_path / "a.xdmf", bank, data_format="XML")
    with pytest.raises(ValueError, match="banks of a slit look alike"):
        dmm.read_mesh(FILES / "slit.msh", tags=tmp_path / "a.xdmf", slits=True)


@pytest.mark.parametrize(("degree", "rtol"), [(1, 1e-2), (2, 1e-3), (3, 1e-3)])
@pytest.mark.parametrize("zero_flux", [False, True])
def test_the_estimate_at_the_tip(tmp_path, degree, rtol, zero_flux):
    """u is like r^(1/2) there, or r^(1/4) with zero flux on the lower bank."""
    data = dmm.read_mesh(write_cells(tmp_path, *slit_box(2)), slits=True)
    mesh, outer, exact = data.mesh, boundary(data), SectorSolution(2 * np.pi, zero_flux)
    to_cells = mesh.topology.connectivity(1, 2)
    below = dmesh.compute_midpoints(mesh, 2, to_cells.array[to_cells.offsets[outer]])[:, 1] < 0
    lower_bank = below & np.isclose(dmesh.compute_midpoints(mesh, 1, outer)[:, 1], 0)
    dirichlet = outer[~lower_bank] if zero_flux else None
    result = dmm.FractionalProblem(mesh, 1, exact.f, degree=degree, dirichlet=dirichlet).solve(
        rtol=rtol
    )
    error = l2_error(result.u, exact, scatter=0.02)
    assert result.converged and error <= result.error_estimate <= 2 * error
