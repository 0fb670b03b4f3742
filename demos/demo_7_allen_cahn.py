# %% [markdown]
# # A fractional Allen-Cahn equation
#
# **Goal:** use a fractional power in a time loop, on a mesh and a space of your own.
#
# Two phases $u = \pm 1$ separate from a random mixture, by
#
# $$\partial_t u + (-\varepsilon^2 \Delta)^s u = u - u^3$$
#
# on the unit square, with zero flux. The flow lowers the energy
#
# $$E(u) = \tfrac12 \big(u, (-\varepsilon^2 \Delta)^s u\big) + \tfrac14 \int (1 - u^2)^2.$$

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_multimesh as dmm

# %% [markdown]
# ## The operator
#
# An ordinary bilinear form defines $L = -\varepsilon^2 \Delta$. The one object serves every power
# and every time step, and keeps its factorisations between calls. On `MPI.COMM_WORLD` the same code
# runs distributed: only the pictures need the whole mesh on one rank.

# %%
square = mesh.create_unit_square(MPI.COMM_SELF, 80, 80)
V = fem.functionspace(square, ("Lagrange", 1))
epsilon = 0.015
a = epsilon**2 * ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
L = dmm.SpectralOperator(a, rtol=1e-4)

# %% [markdown]
# ## The time loop
#
# Each step treats the diffusion implicitly and the reaction explicitly:
#
# $$(1 / \Delta t + L^s) \, u_{n+1} = u_n / \Delta t + u_n - u_n^3.$$
#
# The first factor is the `shift`. The right-hand side can be any UFL expression.

# %%
dt, steps, powers = 0.5, 60, [0.4, 0.7, 1.0]
start = dmm.MaternField(V, nu=2, length_scale=0.06, sigma=0.1).sample(seed=1)


def energy(u: fem.Function, s: float) -> float:
    """Return E(u)."""
    wells = fem.assemble_scalar(fem.form((1 - u**2) ** 2 / 4 * ufl.dx))
    return L.norm(u, s) ** 2 / 2 + square.comm.allreduce(wells)


states = {s: [start] for s in powers}
for s in powers:
    u = start
    for _ in range(steps):
        u = L.solve(u / dt + u - u**3, s, shift=1 / dt)
        states[s].append(u)

# %% [markdown]
# ## What the power does
#
# A smaller $s$ damps the long waves more, relative to the short ones. So the phases take longer to
# form. But interfaces then feel each other from afar, and small islands vanish sooner.

# %%
shown = [10, 24, steps]
figure, panels = plt.subplots(len(powers), len(shown), figsize=(11, 9), layout="constrained")
for row, s in zip(panels, powers, strict=True):
    for ax, step in zip(row, shown, strict=True):
        dmm.plot.solution(states[s][step], ax=ax).set_title(f"s = {s}, t = {step * dt:g}")
        ax.images[-1].set(clim=(-1, 1), cmap="RdBu_r")
plt.show()

# %%
energies = {s: [energy(u, s) for u in states[s][::3]] for s in powers}

figure, ax = plt.subplots(layout="constrained")
for s in powers:
    ax.plot(dt * np.arange(0, steps + 1, 3), energies[s], label=f"s = {s}")
ax.set(xlabel="t", ylabel="E(u)")
ax.legend()
plt.show()
