"""Run by test_expressions.py under mpiexec: values that were set through PETSc, with no scatter."""

from mpi4py import MPI

# isort: split
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_multimesh as dmm

mesh = dmesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
f = fem.Function(fem.functionspace(mesh, ("Lagrange", 1)))
w = fem.Function(fem.functionspace(mesh, ("Lagrange", 1, (2,))))
for function in (f, w):
    function.x.petsc_vec.set(1.0)
before = f.x.array.copy()
assert mesh.comm.allreduce(np.count_nonzero(before == 0)) > 0

points = np.random.default_rng(0).random((20, 2))
expected, *found = (
    dmm.FractionalProblem(mesh, 0.5, source).solve(rtol=1e-2).evaluate(points)
    for source in (1.0, f, w.sub(1) + f.dx(0))
)
for values in found:
    assert values == pytest.approx(expected, rel=1e-6)
assert np.array_equal(f.x.array, before)
print("done")
