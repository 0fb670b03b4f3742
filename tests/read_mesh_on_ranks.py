"""Run by test_read_mesh.py under mpiexec, with a scratch folder as its argument."""

import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from mesh_samples import GMSH22, midpoints, num_cells, tagged_box, write_cells
from mpi4py import MPI

from dolfinx_multimesh.files import read_mesh

comm = MPI.COMM_WORLD
# Only rank 0 has the files in its folder.
folder = Path(sys.argv[1], str(comm.rank))
folder.mkdir()
if comm.rank == 0:
    (folder / "square.msh").write_text(GMSH22, encoding="utf-8")
    (folder / "cut.msh").write_text(GMSH22[:-30], encoding="utf-8")
    meshio.write(folder / "cube.vtu", tagged_box(3))
    write_cells(folder, [[0, 0], [1, 0], [0, 1]], [[0, 1, 2]])

with pytest.raises(FileNotFoundError):
    read_mesh(folder / "absent.msh")
with pytest.raises(ValueError, match="cut off"):
    read_mesh(folder / "cut.msh")

single = read_mesh(folder / "cells.msh")
assert num_cells(single) == 1
assert comm.allreduce(single.mesh.topology.index_map(2).size_local, MPI.MIN) == 0

square = read_mesh(folder / "square.msh")
assert comm.allreduce(len(square.facets("côté walls"))) == 2
assert comm.allreduce(len(square.cells("lower"))) == 1
with pytest.raises(ValueError, match="'left'"):
    square.facets("right")

cube = read_mesh(folder / "cube.vtu")
assert 0 < cube.mesh.topology.index_map(3).size_local < num_cells(cube)
assert comm.allreduce(len(cube.facets(5))) == 18
assert comm.allreduce(len(cube.cells(1))) == 54
assert np.allclose(midpoints(cube, 1, cube.facet_tags.find(5))[:, 0], 0)
assert (midpoints(cube, 0, cube.cell_tags.find(1))[:, 0] < 1 / 3).all()

if comm.rank == 0:
    assert read_mesh(folder / "square.msh", MPI.COMM_SELF).mesh.comm.size == 1
print("done")
