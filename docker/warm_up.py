"""Fill the compile caches, by small solves of the usual kinds."""

import tempfile
import warnings

from mpi4py import MPI

# isort: split
from dolfinx import mesh

import dolfinx_multimesh as dmm
from dolfinx_multimesh.common.round import ball, disc

warnings.simplefilter("ignore", dmm.ConvergenceWarning)

square = mesh.create_unit_square(MPI.COMM_SELF, 8, 8)
cube = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2)
dmm.FractionalProblem(square, 0.5, 1.0).solve()
for domain, highest in (square, 8), (cube, 5):
    for degree in range(1, highest + 1):
        # A low degree has to reach the sizes at which multigrid takes over.
        iterations = 4 if degree <= 3 else 2
        problem = dmm.FractionalProblem(domain, 0.9, lambda x: x[0] > 0.3, degree=degree)
        problem.solve(rtol=1e-4, theta=0.9, max_iterations=iterations, layers=False)
    first = dmm.FractionalProblem(domain, 0.3, 1.0, degree="auto").solve(rtol=3e-3)
    dmm.FractionalProblem(domain, 0.5, first, degree="auto").solve(rtol=3e-3)
    jump = dmm.FractionalProblem(domain, 0.3, lambda x: x[0] > 0.5, degree=4)
    jump.solve(rtol=3e-3, max_iterations=1)
    with tempfile.TemporaryDirectory() as folder:
        first.write(folder)
for domain in disc(MPI.COMM_SELF), ball(MPI.COMM_SELF, 1, 2):
    with tempfile.TemporaryDirectory() as folder:
        dmm.FractionalProblem(domain, 0.5, 1.0, degree="auto").solve(rtol=1e-2).write(folder)
