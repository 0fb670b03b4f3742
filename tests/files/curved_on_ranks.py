"""Run by test_read_mesh_curved.py under mpiexec, with a scratch folder as its argument."""

import sys
from pathlib import Path

import pytest
from mesh_samples import FILES, size, unpacked
from mpi4py import MPI

from dolfinx_multimesh.files import read_mesh

# Gmsh's integrals of the Jacobian.
VOLUMES = {
    "disc_order_6": 3.141592653,
    "disc_quads_order_2": 3.141570370,
    "ball_order_4": 4.188993021,
    "sphere_order_4": 12.566565356,
}
for name, volume in VOLUMES.items():
    assert size(read_mesh(FILES / f"{name}.msh.gz")) == pytest.approx(volume, abs=1e-9)

files, expected = unpacked("gmsh_cells.zip")
for name in ("hexahedron_4", "quadrilateral_2s", "tetrahedron_3", "pyramid_1", "surface_2"):
    path = Path(sys.argv[1], f"{name}.msh")
    if MPI.COMM_WORLD.rank == 0:
        path.write_bytes(files[path.name])
    data = read_mesh(path)
    found = [size(data, 0, data.cells(group)) for group in ("near", "far")]
    assert [*found, size(data, 1, data.facets("left"))] == pytest.approx(expected[name]["measures"])
print("done")
