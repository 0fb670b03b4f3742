"""One measurement, in a process of its own. The argument and the output are JSON."""

from mpi4py import MPI

# isort: split
import json
import resource
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import dolfinx_multimesh as dmm

WORLD = MPI.COMM_WORLD
POISSON = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-6, "ksp_error_if_not_converged": 1}
LENGTH_SCALE = 0.1


def timed(task: Callable[[], Any]) -> tuple[float, Any]:
    """Return the wall seconds of the slowest rank, and the outcome."""
    WORLD.barrier()
    started = time.perf_counter()
    outcome = task()
    return WORLD.allreduce(time.perf_counter() - started, MPI.MAX), outcome


def median(task: Callable[[], Any], repeats: int) -> float:
    """Return the median seconds of several calls."""
    return float(np.median([timed(task)[0] for _ in range(repeats)]))


def peak() -> float:
    """Return the most bytes that this rank has held."""
    return 1024.0 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def unit_box(dim: int, side: int) -> tuple[fem.FunctionSpace, fem.DirichletBC]:
    """Return linear elements on the unit square or cube, and zero boundary values."""
    box = (mesh.create_unit_square if dim == 2 else mesh.create_unit_cube)(WORLD, *[side] * dim)
    V = fem.functionspace(box, ("Lagrange", 1))
    box.topology.create_connectivity(dim - 1, dim)
    dofs = fem.locate_dofs_topological(V, dim - 1, mesh.exterior_facet_indices(box.topology))
    return V, fem.dirichletbc(0.0, dofs, V)


def poisson(V: fem.FunctionSpace, bc: fem.DirichletBC, repeats: int) -> float:
    """Return the median seconds of a new `LinearProblem` and its solve."""
    v, options = ufl.TestFunction(V), {"petsc_options": POISSON, "petsc_options_prefix": "unit_"}
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx

    def solve() -> LinearProblem:
        problem = LinearProblem(a, v * ufl.dx, bcs=[bc], **options)
        problem.solve()
        return problem

    return median(solve, repeats)


def measure(dim: int, side: int, repeats: int, nu: float | None = None) -> dict[str, float]:
    """Time the operator at s = 0.5, or with `nu` the field, and then Poisson's problem."""
    before = peak()
    meshing, (V, bc) = timed(partial(unit_box, dim, side))
    figures = {"unknowns": V.dofmap.index_map.size_global, "mesh": meshing}
    figures["mesh bytes"] = WORLD.allreduce(peak() - before, MPI.MAX)
    v = ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(v)) * ufl.dx

    def start() -> Callable[[], Any]:
        if nu is None:
            call = partial(dmm.SpectralOperator(a, [bc]).solve, 1.0, 0.5)
        else:
            field, seeds = dmm.MaternField(V, nu, LENGTH_SCALE), iter(range(1 + repeats))
            call = lambda: field.sample(next(seeds))  # noqa: E731
        call()
        return call

    figures["first"], again = timed(start)
    figures["further"] = median(again, repeats)
    figures["bytes"] = WORLD.allreduce(peak(), MPI.MAX)
    figures["added bytes"] = WORLD.allreduce(peak() - before, MPI.MAX)
    del again
    figures["unit"] = poisson(V, bc, repeats)
    return figures


if __name__ == "__main__":
    job = json.loads(sys.argv[1])
    warnings.filterwarnings("ignore", "the mesh is too coarse")
    measure(**job | {"side": 6, "repeats": 1})  # It loads the libraries and the compiled forms.
    measured = measure(**job)
    if WORLD.rank == 0:
        print(json.dumps(measured))
