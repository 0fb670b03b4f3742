"""Checks of results that run on each rank under mpiexec. Serial runs are the reference."""

from mpi4py import MPI

# isort: split
import sys
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem

import dolfinx_multimesh as dmm
from benchmarks.meshes import box

WORLD, FOLDER = MPI.COMM_WORLD, Path(sys.argv[1])


def chain(comm):
    mesh = box(2, 3, "unstructured", comm=comm)
    space = fem.functionspace(mesh, ("Lagrange", 2))
    dofs = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    # Only the owner names each unknown.
    bcs = [fem.dirichletbc(0.0, dofs[dofs < space.dofmap.index_map.size_local], space)]
    result = 1.0
    for s in 0.3, 0.2:
        result = dmm.FractionalProblem(mesh, s, result, degree=4, dirichlet=bcs).solve(1e-3)
    return result


def moment(u):
    mesh = u.function_space.mesh
    form = fem.form(u**2 * (1 + ufl.SpatialCoordinate(mesh)[0]) * ufl.dx)
    return mesh.comm.allreduce(fem.assemble_scalar(form))


shared, alone = chain(WORLD), chain(MPI.COMM_SELF)
# One of three ranks has no cell of this mesh.
v = fem.Function(fem.functionspace(box(2, 1), ("Lagrange", 3)))
v.interpolate(shared)
assert v.x.array == pytest.approx(alone(v.function_space.tabulate_dof_coordinates().T), abs=1e-9)

shared.write(FOLDER)
for comm in WORLD, MPI.COMM_SELF, WORLD.Split(WORLD.rank < 2):
    u = dmm.read_solution(FOLDER, comm)
    assert u.function_space.mesh.comm.size == comm.size
    assert moment(u) == pytest.approx(moment(shared.u), rel=1e-12)

with pytest.raises(FileNotFoundError, match="no such folder"):
    dmm.read_solution(FOLDER / "none")
mesh = box(2, 4)
g = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
g.interpolate(lambda x: (x[1] > 0.9) * 1.0)
bc = fem.dirichletbc(g, fem.locate_dofs_geometrical(g.function_space, lambda x: x[0] < 1e-9))
with pytest.raises(ValueError, match="non-zero"):
    dmm.FractionalProblem(mesh, 0.5, 1.0, dirichlet=[bc])
# Unknowns in any order and repeated, with one value that is not zero, wherever it comes.
space = fem.functionspace(mesh, ("Lagrange", 1))
sides = [fem.locate_dofs_geometrical(space, lambda x, i=i: x[i] < 1e-9) for i in (1, 0)]
dofs = np.concatenate([sides[0][::-1], sides[1], sides[0]])
problem = dmm.FractionalProblem(mesh, 0.5, 1.0, dirichlet=fem.dirichletbc(0.0, dofs, space))
assert problem.internals.operator.dirichlet.sum() == 8
for point in np.outer(np.arange(1, 5) / 4, np.eye(2)).reshape(-1, 2):
    g = fem.Function(space)
    g.interpolate(lambda x, point=point: np.isclose(x[:2].T, point).all(axis=1) * 1.0)
    with pytest.raises(ValueError, match="non-zero"):
        dmm.FractionalProblem(mesh, 0.5, 1.0, dirichlet=fem.dirichletbc(g, dofs))
cube = fem.functionspace(box(3, 2), ("Lagrange", 1))
dofs = fem.locate_dofs_geometrical(cube, lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9))
with pytest.warns(RuntimeWarning, match="do not settle"):
    dmm.FractionalProblem(cube.mesh, 0.5, 1.0, dirichlet=fem.dirichletbc(0.0, dofs, cube))
print("done", flush=True)
