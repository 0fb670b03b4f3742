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
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh

import dolfinx_multimesh as dmm

# %% [markdown]
# ## Solve
#
# The mesh only has to describe the domain. The solver picks a degree and thin cells along the
# boundary, and then refines until its estimate of the $L^2$ error is below `tol`. The first solve
# on a machine also compiles the kernels.

# %%
square = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [8, 8])
problem = dmm.FractionalProblem(square, s=0.5, f=1.0, degree="auto")
result = problem.solve(tol=1e-5)
result

# %% [markdown]
# `result.u` is an ordinary DOLFINx `Function` on a mesh of its own. `result.evaluate` gives its
# values at points, and the result itself can be interpolated on any mesh of the domain.

# %%
print(f"u(0, 0) = {result.evaluate([0, 0]):.6f}")

v = fem.Function(fem.functionspace(square, ("Lagrange", 2)))
v.interpolate(result)

# %% [markdown]
# The solver replaces $\lambda^{-s}$ by a sum of a few fractions. Each of these *terms* is a
# reaction-diffusion problem with a mesh of its own, and $u$ lives on the union of those meshes.
# Here the first mesh was enough; demos 2 and 3 need many steps. The triangle estimate adds up the
# sizes of the terms' errors as if none cancelled, and does not decide when to stop.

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
results = {s: dmm.FractionalProblem(square, s, 1.0, degree="auto").solve(rtol=1e-4) for s in powers}

figure, panels = plt.subplots(1, 4, figsize=(13, 3), layout="constrained")
for ax, s in zip(panels, powers, strict=True):
    dmm.plot.solution(results[s], ax=ax).set_title(f"s = {s}")
plt.show()

# %% [markdown]
# ## Boundary layers
#
# No polynomial follows $d^{2s}$ all the way down. So the solver lays cells along the boundary that
# get thinner by a factor from one to the next. Here they are for $s = 0.15$, and beside them how
# far down each solution keeps its power law.

# %%
figure, (*zooms, ax) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
for zoom, width, title in zip(zooms, [0.5, 0.01], ["A corner", "50 times closer"], strict=True):
    corner = (-1 - width / 50, -1 + width)
    dmm.plot.mesh(results[0.15], ax=zoom).set(xlim=corner, ylim=corner, title=title)
    zoom.locator_params(nbins=3)

d = np.geomspace(1e-5, 1, 300)
for s in powers:
    ax.loglog(d, results[s].evaluate(np.column_stack([d - 1, 0 * d])), label=f"s = {s}")
ax.loglog(d, 2 * d**0.3, "k:", label="$d^{0.3}$")
ax.set(xlabel="distance d from the boundary", ylabel="u")
ax.legend()
plt.show()

# %% [markdown]
# ## One solve after another
#
# A result can be the next source. Powers add up, so $0.35$ after $0.15$ gives the first solve.

# %%
twice = dmm.FractionalProblem(square, 0.35, f=results[0.15], degree="auto").solve(rtol=1e-4)
print(f"in two steps: {twice.evaluate([0, 0]):.6f}, in one: {result.evaluate([0, 0]):.6f}")
