# %% [markdown]
# # A first solve
#
# **Goal:** solve a fractional problem to a given error, and see what the power $s$ does.
#
# On the square $\Omega = (-1, 1)^2$ we look for $u$ with
#
# $$(-\Delta)^s u = 1 \text{ in } \Omega, \qquad u = 0 \text{ on } \partial\Omega.$$
#
# The power is the spectral one. If $-\Delta \varphi_k = \lambda_k \varphi_k$, with orthonormal
# $\varphi_k$ that vanish on the boundary, then
#
# $$u = \sum_k \lambda_k^{-s} \, (f, \varphi_k) \, \varphi_k.$$

# %%
# ruff: noqa: D100
from mpi4py import MPI

# isort: split
import matplotlib.pyplot as plt
import numpy as np
from dolfinx import mesh

import dolfinx_multimesh as dmm

# %% [markdown]
# ## Solve
#
# The mesh only has to describe the domain. The solver refines copies of it until its estimate of
# the $L^2$ error is below `tol`. The first solve on a machine also compiles the kernels.

# %%
square = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [8, 8])
problem = dmm.FractionalProblem(square, s=0.5, f=1.0, degree=2)
result = problem.solve(tol=1e-4)
result  # noqa: B018

# %% [markdown]
# `result.u` is an ordinary DOLFINx `Function`, and `result.evaluate` gives its values at points.

# %%
print(f"u(0, 0) = {result.evaluate([0, 0]):.6f}")

# %% [markdown]
# The solver replaces $\lambda^{-s}$ by a sum of a few fractions. Each of these *terms* is a
# reaction-diffusion problem with a mesh of its own, and $u$ lives on the union of those meshes.

# %%
result.plot()

# %% [markdown]
# ## What the power does
#
# At $s = 1$ this is Poisson's equation. As $s$ falls, the operator tends to the identity, so $u$
# tends to $f = 1$ and has to drop to zero in an ever thinner layer. For $s < 1/2$ it behaves as
# $d^{2s}$ at a distance $d$ from the boundary.

# %%
powers = [0.15, 0.3, 0.7, 1.0]
results = {s: dmm.FractionalProblem(square, s, 1.0, degree=2).solve(rtol=1e-2) for s in powers}

figure, panels = plt.subplots(1, 4, figsize=(13, 3), layout="constrained")
for ax, s in zip(panels, powers, strict=True):
    dmm.plot.solution(results[s], ax=ax).set_title(f"s = {s}")
plt.show()

# %%
x = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 401))
line = np.column_stack([x, np.zeros_like(x)])

figure, ax = plt.subplots(layout="constrained")
for s in powers:
    ax.plot(x, results[s].evaluate(line), label=f"s = {s}")
ax.set(xlabel="x", ylabel="u(x, 0)")
ax.legend()
plt.show()
