# %% [markdown]
# # A curved surface
#
# **Goal:** solve on a surface in 3D, with cells that follow its curves.
#
# The domain is the thin wall of a pipe bend: a quarter of a torus with the radii 1 and 0.4.
# We solve
#
# $$(-\Delta_\Gamma)^{1/2} u = 1,$$
#
# where $\Delta_\Gamma$ is the Laplace-Beltrami operator, with $u = 0$ at the inlet and zero flux at
# the outlet.

# %%
from mpi4py import MPI

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import dolfinx_multimesh as dmm

# %% [markdown]
# ## The file
#
# Gmsh made `bend.msh` from `bend.geo`, with `Mesh.ElementOrder = 4`. The error is estimated on the
# domain that the cells cover, and refinement keeps that domain. So the mesh may be coarse, but it
# should be close to the true shape, as its area shows this one to be.

# %%
here = Path(globals().get("__file__", "")).parent  # A notebook runs in its own folder.
data = dmm.read_mesh(here / "bend.msh", MPI.COMM_WORLD)
mesh = data.mesh


def integral(integrand: ufl.core.expr.Expr) -> float:
    """Return the integral over the integrand's own mesh, summed over the ranks."""
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx(degree=16))))


area = integral(fem.Constant(mesh, 1.0))
print(f"{mesh.topology.index_map(2).size_global} cells with the area {area:.6f}")
print(f"a quarter of the torus has {np.pi**2 * 0.4:.6f}")

# %% [markdown]
# ## Solve
#
# The call is the same as on a flat mesh.

# %%
inlet = data.facets("inlet")
problem = dmm.FractionalProblem(mesh, s=0.5, f=1.0, degree="auto", dirichlet=inlet)
result = problem.solve(rtol=1e-4)
result

# %% [markdown]
# Thin cells follow the circle of the inlet, from which $u$ rises with an infinite slope.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
dmm.plot.solution(result, ax=left)
dmm.plot.mesh(result, ax=right)
plt.show()

# %% [markdown]
# ## A check
#
# If $-\Delta_\Gamma z = 1$ with the same boundary conditions, then $\|u\|^2 = \int_\Gamma z$. As
# $z$ is smooth, a plain finite element solve on the file's mesh finds it.

# %%
space = fem.functionspace(mesh, ("Lagrange", 4))
condition = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, inlet), space)
trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
z = LinearProblem(
    ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx(degree=12),
    test * ufl.dx(degree=12),
    bcs=[condition],
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
    petsc_options_prefix="bend_",
).solve()

squared_norm = integral(result.u**2)
print(f"squared norm of u: {squared_norm:.5f}")
print(f"integral of z:     {integral(z):.5f}")
