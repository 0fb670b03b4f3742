# %% [markdown]
# # A problem in 3D
#
# **Goal:** solve on tetrahedra, look inside with slices, and store the solution.
#
# On the cube $\Omega = (0, 1)^3$ we solve
#
# $$(-\Delta)^{0.7} u = 1 \text{ in } \Omega, \qquad u = 0 \text{ on } \partial\Omega.$$
#
# Only the mesh differs from 2D. Boundary layers cost more here, since they cover faces, so thin
# cells and a high degree pay off early. `degree="auto"` plans both.

# %%
from mpi4py import MPI

from pathlib import Path

import matplotlib.pyplot as plt
from dolfinx import mesh

import dolfinx_multimesh as dmm

cube = mesh.create_unit_cube(MPI.COMM_WORLD, 4, 4, 4)
result = dmm.FractionalProblem(cube, s=0.7, f=1.0, degree="auto").solve(rtol=1e-3)
result

# %% [markdown]
# The sine series of the exact solution has the value 0.141509 at the centre.

# %%
print(f"u(centre) = {result.evaluate([0.5, 0.5, 0.5]):.6f}")

# %% [markdown]
# ## Slices
#
# `axis` and `position` choose a plane. The lines are where it cuts the faces of the tetrahedra.
# The mesh is coarse inside, and has flat cells along the boundary.

# %%
figure, panels = plt.subplots(2, 3, figsize=(13, 7.5), layout="constrained")
for (upper, lower), z in zip(panels.T, [0.5, 0.15, 0.02], strict=True):
    dmm.plot.solution(result, axis="z", position=z, ax=upper)
    dmm.plot.mesh(result, axis="z", position=z, ax=lower)
plt.show()

# %% [markdown]
# ## What the layers save
#
# For a smooth solution, the error of degree 2 would fall as $N^{-1}$ in the unknowns $N$. The
# guide shows that rate. Bisection alone falls short of it, since it cannot make flat cells.

# %%
bisected = dmm.FractionalProblem(cube, s=0.7, f=1.0, degree=2).solve(rtol=3e-3)
dmm.plot.estimates({"degree 2, no layers": bisected, "auto": result}, rate=1)
plt.show()

# %% [markdown]
# ## The whole solution, for ParaView and for later

# %%
folder = Path("output/cube")
result.write(folder, overwrite=True)
print(*sorted(folder.iterdir()), sep="\n")

stored = dmm.read_solution(folder)
print(f"read back: {stored.function_space.dofmap.index_map.size_global:,} values")
