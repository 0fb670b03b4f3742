# %% [markdown]
# # A fractional norm as a preconditioner
#
# **Goal:** impose boundary values with a Lagrange multiplier, and solve by MINRES in a number of
# iterations that does not grow with the mesh.
#
# We solve $-\Delta u = f$ in a square, with $u = u_0$ on its boundary $\Gamma$. The multiplier
# $p = -\partial u / \partial n$ lives on a mesh of $\Gamma$:
#
# $$(\nabla u, \nabla v) + (u, v)_\Gamma + (p, v)_\Gamma = (f, v) + (u_0, v)_\Gamma, \qquad
# (u, q)_\Gamma = (u_0, q)_\Gamma.$$
#
# The terms $(u, v)_\Gamma$ and $(u_0, v)_\Gamma$ cancel, by the second equation. They make the
# first block an inner product of $H^1$, as in an augmented Lagrangian method.
#
# The problem is well posed for $u \in H^1$ and $p \in H^{-1/2}(\Gamma)$. So the inverses of these
# two inner products make a good preconditioner. The second is $(p, g(L) q)_\Gamma$ for
# $g(\lambda) = \lambda^{-1/2}$ and $L = 1 - \Delta_\Gamma$, and `inverse_matrix` gives its inverse.

# %%
from mpi4py import MPI
from petsc4py import PETSc

from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector, assign
from ufl import grad, inner

import dolfinx_multimesh as dmm

# %% [markdown]
# ## The system and its preconditioner
#
# The preconditioner is a field split. Its first block is factorised. Its second has the type
# `"mat"`, which multiplies by the matrix that it is given. On several ranks that matrix is linear
# only to `rtol`, so we ask for the accuracy that MINRES is to reach.


# %%
def solve(cells: int, g: Callable[[np.ndarray], np.ndarray]) -> tuple[int, float]:
    """Return the iterations with `M g(L)` as the multiplier's norm, and the L2 error of u."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    square.topology.create_connectivity(1, 2)
    rim, to_square, *_ = mesh.create_submesh(
        square, 1, mesh.exterior_facet_indices(square.topology)
    )
    V, Q = fem.functionspace(square, ("Lagrange", 1)), fem.functionspace(rim, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    p, q = ufl.TrialFunction(Q), ufl.TestFunction(Q)
    x, dx, ds = ufl.SpatialCoordinate(square), ufl.dx(square), ufl.ds(square)
    exact = ufl.sin(3 * x[0]) * ufl.exp(x[1])

    a = [[inner(grad(u), grad(v)) * dx + u * v * ds, p * v * ds], [u * q * ds, None]]
    loads = [-ufl.div(grad(exact)) * v * dx + exact * v * ds, exact * q * ds]
    A = assemble_matrix(fem.form(a, entity_maps=[to_square]), bcs=[], kind="nest")
    A.assemble()
    b = assemble_vector(fem.form(loads, entity_maps=[to_square]), kind="nest")
    for part in b.getNestSubVecs():
        part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

    L = dmm.SpectralOperator((inner(grad(p), grad(q)) + p * q) * ufl.dx(rim), rtol=1e-10)
    H1 = A.getNestSubMatrix(0, 0)
    P = PETSc.Mat().createNest([[H1, None], [None, L.inverse_matrix(g)]], comm=square.comm)

    ksp = PETSc.KSP().create(square.comm)
    ksp.setOperators(A, P)
    ksp.setType("minres")
    ksp.setTolerances(rtol=1e-10, max_it=1000)
    ksp.setErrorIfNotConverged(True)
    pc = ksp.getPC()
    pc.setType("fieldsplit")
    pc.setFieldSplitType(PETSc.PC.CompositeType.ADDITIVE)
    pc.setFieldSplitIS(*zip("up", P.getNestISs()[0], strict=True))
    for block, kind in zip(pc.getFieldSplitSubKSP(), ("cholesky", "mat"), strict=True):
        block.setType("preonly")
        block.getPC().setType(kind)
    pc.getFieldSplitSubKSP()[0].getPC().setFactorSolverType("mumps")

    solution, uh = b.duplicate(), fem.Function(V)
    ksp.solve(b, solution)
    assign(solution, [uh, fem.Function(Q)])
    uh.x.scatter_forward()
    error = square.comm.allreduce(fem.assemble_scalar(fem.form((uh - exact) ** 2 * dx))) ** 0.5
    return ksp.getIterationNumber(), error


# %% [markdown]
# ## Finer and finer meshes
#
# With $g = 1$ the multiplier's block is the mass matrix, which is the wrong norm.

# %%
sizes = [8, 16, 32, 64, 128]
fractional, errors = zip(*(solve(n, lambda lam: lam**-0.5) for n in sizes), strict=True)
plain = [solve(n, np.ones_like)[0] for n in sizes]

if MPI.COMM_WORLD.rank == 0:
    print("cells a side   error of u   iterations   with the mass matrix")
    for row in zip(sizes, errors, fractional, plain, strict=True):
        print("{:12}   {:10.2e}   {:10}   {:20}".format(*row))

    figure, ax = plt.subplots(layout="constrained")
    ax.semilogx(sizes, plain, "s-", base=2, label="mass matrix")
    ax.semilogx(sizes, fractional, "o-", base=2, label="$H^{-1/2}$ norm")
    ax.set(xlabel="cells a side", ylabel="MINRES iterations to 1e-10", ylim=0)
    ax.set_xticks(sizes, map(str, sizes))
    ax.legend()
    plt.show()
