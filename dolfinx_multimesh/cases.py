"""Built-in meshes, and the three test cases of Bespalov and Bulle's paper.

Each case takes the power `s`, the Lagrange `degree`, and the communicator `comm` of its mesh.
"""

from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from dolfinx_multimesh.adaptive.forest.export import domain
from dolfinx_multimesh.common import checks
from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.common.round import square_with_arcs
from dolfinx_multimesh.problem import FractionalProblem
from dolfinx_multimesh.rational import sinc

__all__ = ["case_i", "case_ii", "case_ii_mesh", "case_iii", "lshape", "paper_settings"]

_RADIUS = 0.6


def lshape(n: int = 8, comm: MPI.Comm = MPI.COMM_WORLD) -> dolfinx.mesh.Mesh:
    """Return (-1, 1)² less (-1, 0]², in right triangles with `n` edges to a unit of length."""
    n = checks.count("n", n)
    grid = dolfinx.mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [2 * n, 2 * n])
    points, cells = grid.geometry.x[:, :2], grid.geometry.dofmaps[0]
    used, kept = np.unique(cells[points[cells].mean(axis=1).max(axis=1) > 0], return_inverse=True)
    held = slice(None) if comm.rank == 0 else slice(0)
    return dolfinx.mesh.create_mesh(comm, kept.reshape(-1, 3)[held], domain(2), points[used][held])


def case_i(s: float, *, degree: int = 1, comm: MPI.Comm = MPI.COMM_WORLD) -> FractionalProblem:
    """Return the paper's case I: f = 1 on (-1, 1)², from 512 triangles."""
    mesh = dolfinx.mesh.create_rectangle(comm, [[-1, -1], [1, 1]], [16, 16])
    return FractionalProblem(mesh, s, 1.0, degree=degree)


def case_ii(s: float, *, degree: int = 1, comm: MPI.Comm = MPI.COMM_WORLD) -> FractionalProblem:
    """Return the paper's case II, on the unit square from 512 triangles.

    f is -1 within 0.6 of the corners (0, 0) and (1, 1), and 1 elsewhere.
    """
    mesh = dolfinx.mesh.create_unit_square(comm, 16, 16)
    return FractionalProblem(mesh, s, quarter_discs, degree=degree)


def case_ii_mesh(comm: MPI.Comm = MPI.COMM_WORLD) -> dolfinx.mesh.Mesh:
    """Return a mesh for case II whose curved edges follow both arcs across which its f jumps."""
    return square_with_arcs(comm, _RADIUS)


def case_iii(s: float, *, degree: int = 1, comm: MPI.Comm = MPI.COMM_WORLD) -> FractionalProblem:
    """Return the paper's case III: f = 1 on the L-shape, from 384 triangles."""
    return FractionalProblem(lshape(8, comm), s, 1.0, degree=degree)


def paper_settings(s: float) -> dict[str, Any]:
    """Return the arguments of `solve`, less the tolerance, that run the paper's algorithm."""
    return {"scheme": sinc(s, kappa=0.26), "enrichment": "h", "estimator": "union", "theta": 0.5}


def quarter_discs(x: Floats) -> Floats:
    """Return the f of case II."""
    nearest = np.minimum(x[0] ** 2 + x[1] ** 2, (x[0] - 1) ** 2 + (x[1] - 1) ** 2)
    return np.where(nearest < _RADIUS**2, -1.0, 1.0)
