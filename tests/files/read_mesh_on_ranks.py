"""Run by test_read_mesh.py under mpiexec, with a scratch folder as its argument."""

import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from mesh_samples import FILES, GMSH22, midpoints, num_cells, tagged_box, write_cells
from mpi4py import MPI

# isort: split
from dolfinx import fem, io
from dolfinx import mesh as dmesh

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

tagged = read_mesh(FILES / "mesh.xdmf", tags=[FILES / "facet_mesh.xdmf"])
assert comm.allreduce(len(tagged.facets(1, 2))) == 2
with pytest.raises(FileNotFoundError, match="absent"):
    read_mesh(FILES / "slit.msh", tags=folder / "absent.xdmf", slits=True)

# DOLFINx writes a piece for each rank, with ghosts, and the degree of the function.
whole = dmesh.create_unit_square(comm, 3, 3)
shared = Path(sys.argv[1])
with io.VTKFile(comm, shared / "u.pvd", "w") as file:
    file.write_function(fem.Function(fem.functionspace(whole, ("Lagrange", 2))))
comm.barrier()
joined = read_mesh(shared / "u.pvd")
assert (num_cells(joined), joined.mesh.geometry.index_map().size_global) == (18, 16)
with pytest.raises(ValueError, match=r"one of 2 pieces.*u000000\.pvtu"):
    read_mesh(shared / "u_p0_000000.vtu")

if comm.rank == 0:
    assert read_mesh(folder / "square.msh", MPI.COMM_SELF).mesh.comm.size == 1
print("done")
