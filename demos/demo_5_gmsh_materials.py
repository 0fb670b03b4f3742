# %% [markdown]
# # A Gmsh file with two materials and mixed boundaries
#
# **Goal:** go from a mesh file with named groups to a solution, and on into ordinary FEniCSx code.
#
# The domain is the wall of a pipe: a lining inside a shell that conducts ten times better. We solve
#
# $$L^{1/2} u = 1, \qquad L = -\nabla \cdot (A \nabla), \qquad
#   A = \begin{cases} 1 & \text{in the lining,} \\ 10 & \text{in the shell,} \end{cases}$$
#
# with $u = 0$ on a cooled quarter of the outer boundary, and zero flux on the rest.

# %%
from mpi4py import MPI

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem

import dolfinx_multimesh as dmm

# %% [markdown]
# ## The file
#
# Gmsh made `pipe.msh` from `pipe.geo`, which names three physical groups. Both are in this folder.

# %%
here = Path(globals().get("__file__", "")).parent  # A notebook runs in its own folder.
data = dmm.read_mesh(here / "pipe.msh", MPI.COMM_WORLD)
print(*data.physical_groups, sep=", ")

# %% [markdown]
# ## Solve
#
# A coefficient with one value for each material is a DG0 function on the file's mesh.
#
# This file's cells are straight, so the domain is a polygon. The solver would warn that the round
# pipe's solution is further away than the tolerance. Here we mean the polygon; demo 9 has curved
# cells.

# %%
warnings.filterwarnings("ignore", "the mesh's straight facets look like a curve")

conductivities = {"lining": 1.0, "shell": 10.0}
diffusion = fem.Function(fem.functionspace(data.mesh, ("DG", 0)), name="A")
for name, value in conductivities.items():
    diffusion.x.array[data.cells(name)] = value

problem = dmm.FractionalProblem(
    data.mesh, s=0.5, f=1.0, degree="auto", diffusion=diffusion, dirichlet=data.facets("cooled")
)
result = problem.solve(rtol=3e-4)
result

# %% [markdown]
# The mesh is finest along the cooled part, and above all at its ends, where $u$ is singular.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
dmm.plot.solution(result, ax=left)
dmm.plot.mesh(result, ax=right)
plt.show()

# %% [markdown]
# ## On into FEniCSx
#
# `result.u` lives on the union mesh. `transfer_tags` carries the file's groups there, so that forms
# can integrate over each material.

# %%
u = result.u
space, union = u.function_space, u.function_space.mesh
dx = ufl.Measure("dx", domain=union, subdomain_data=result.transfer_tags(data.cell_tags))
tag = {name: group.tag for name, group in data.physical_groups.items()}


def integral(form: ufl.Form) -> float:
    """Return the value of a functional, summed over the ranks."""
    return union.comm.allreduce(fem.assemble_scalar(fem.form(form)))


for name in conductivities:
    print(
        f"mean of u in the {name}: {integral(u * dx(tag[name])) / integral(1 * dx(tag[name])):.5f}"
    )

# %% [markdown]
# A plain finite element solve gives a check. If $L z = 1$, then
#
# $$\|u\|^2 = (L^{-1/2} 1, L^{-1/2} 1) = (1, L^{-1} 1) = \int_\Omega z.$$

# %%
cooled = result.transfer_tags(data.facet_tags).find(tag["cooled"])
condition = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 1, cooled), space)
trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
gradients = ufl.inner(ufl.grad(trial), ufl.grad(test))
z = LinearProblem(
    sum(value * gradients * dx(tag[name]) for name, value in conductivities.items()),
    test * dx,
    bcs=[condition],
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
    petsc_options_prefix="pipe_",
).solve()

squared_norm = integral(u**2 * dx)
print(f"squared norm of u: {squared_norm:.5f}")
print(f"integral of z:     {integral(z * dx):.5f}")
