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
# ruff: noqa: D100
from mpi4py import MPI

# isort: split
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
# You would draw this in Gmsh, and name three physical groups. To need no Gmsh, this cell writes
# such a file from a polar grid.

# %%
sectors, radii = 32, np.linspace(0.5, 1, 5)
rings = np.outer(radii, np.exp(2j * np.pi * np.arange(sectors) / sectors)).ravel()
node = np.arange(len(rings)).reshape(len(radii), sectors)
ahead = np.roll(node, -1, axis=1)
corners = [node[:-1], node[1:], ahead[1:], node[:-1], ahead[1:], ahead[:-1]]
triangles = np.stack(corners, axis=-1).reshape(-1, 3)
lines = np.column_stack([node[-1], ahead[-1]])[: sectors // 4]
materials = np.repeat([1, 2], len(triangles) // 2)

# An element is its type, its two tags (physical and geometrical), and its nodes from 1.
elements = [f"1 2 3 3 {a} {b}" for a, b in lines + 1]
elements += [
    f"2 2 {m} {m} {a} {b} {c}" for m, (a, b, c) in zip(materials, triangles + 1, strict=True)
]
sections = {
    "PhysicalNames": ['2 1 "lining"', '2 2 "shell"', '1 3 "cooled"'],
    "Nodes": [f"{k} {point.real} {point.imag} 0" for k, point in enumerate(rings, 1)],
    "Elements": [f"{k} {element}" for k, element in enumerate(elements, 1)],
}
text = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
for name, rows in sections.items():
    text += [f"${name}", str(len(rows)), *rows, f"$End{name}"]

path = Path("output/pipe.msh")
if MPI.COMM_WORLD.rank == 0:
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join(text) + "\n")

# %% [markdown]
# ## Solve
#
# A coefficient with one value for each material is a DG0 function on the file's mesh.

# %%
data = dmm.read_mesh(path)
conductivities = {"lining": 1.0, "shell": 10.0}
diffusion = fem.Function(fem.functionspace(data.mesh, ("DG", 0)), name="A")
for name, value in conductivities.items():
    diffusion.x.array[data.cells(name)] = value

problem = dmm.FractionalProblem(
    data.mesh, s=0.5, f=1.0, degree=2, diffusion=diffusion, dirichlet=data.facets("cooled")
)
result = problem.solve(rtol=3e-4)
result  # noqa: B018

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
