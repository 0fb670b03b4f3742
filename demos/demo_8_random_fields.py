# %% [markdown]
# # Matérn random fields
#
# **Goal:** sample fields of any smoothness on your own mesh, check their variance, and use them as
# an uncertain material, on one mesh and on two.
#
# A Matérn field of smoothness $\nu$ and length $\ell$ solves
#
# $$(\kappa^2 - \Delta)^{\nu/2 + d/4} u = \tau W, \qquad \kappa = \sqrt{2 \nu} / \ell,$$
#
# for white noise $W$ in $d$ dimensions. The factor $\tau$ sets the variance $\sigma^2$.

# %%
from mpi4py import MPI

from collections.abc import Callable

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.spatial import ConvexHull

import dolfinx_multimesh as dmm

# %% [markdown]
# ## A domain with a hole, and a sphere
#
# The ring has the radii 0.3 and 1. The sphere is the hull of evenly spread points. Only the
# pictures need the whole mesh on one rank: a distributed mesh gives the same fields.


# %%
def linear_space(points: np.ndarray, triangles: np.ndarray) -> fem.FunctionSpace:
    """Return linear elements on triangles in the plane or in space."""
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(points.shape[1],))
    domain = mesh.create_mesh(MPI.COMM_SELF, triangles.astype(np.int64), element, points)
    return fem.functionspace(domain, ("Lagrange", 1))


sectors, radii = 220, np.linspace(0.3, 1, 31)
z = np.outer(radii, np.exp(2j * np.pi * np.arange(sectors) / sectors)).ravel()
node = np.arange(len(z)).reshape(len(radii), sectors)
ahead = np.roll(node, -1, axis=1)
triangles = np.stack([node[:-1], node[1:], ahead[1:], node[:-1], ahead[1:], ahead[:-1]], axis=-1)
ring = linear_space(np.column_stack([z.real, z.imag]), triangles.reshape(-1, 3))

heights = np.linspace(-1, 1, 6000)
z = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * np.arange(len(heights)))
points = np.column_stack([z.real, z.imag, heights])
sphere = linear_space(points, ConvexHull(points).simplices)

# %% [markdown]
# ## Samples
#
# One seed gives one white noise, so the three fields on each mesh differ only in their smoothness.

# %%
figure = plt.figure(figsize=(12, 7.5), layout="constrained")
for column, nu in enumerate([0.5, 1.2, 3], 1):
    u = dmm.MaternField(ring, nu, length_scale=0.25).sample(seed=2)
    ax = dmm.plot.solution(u, ax=figure.add_subplot(2, 3, column))
    ax.set_title(f"ν = {nu}")
    ax.images[-1].set(clim=(-3, 3), cmap="RdBu_r")

    u = dmm.MaternField(sphere, nu, length_scale=0.5).sample(seed=2)
    ax, cells = figure.add_subplot(2, 3, 3 + column, projection="3d"), sphere.dofmap.list
    surface = ax.plot_trisurf(*sphere.tabulate_dof_coordinates().T, triangles=cells, cmap="RdBu_r")
    surface.set(array=u.x.array[cells].mean(axis=1), clim=(-3, 3), antialiased=False)
    ax.set_box_aspect((1, 1, 1), zoom=1.5)
    ax.set_axis_off()
plt.show()

# %% [markdown]
# ## The variance with each boundary
#
# `covariance(point)` needs no sampling, and its value at that point is the variance. Zero flux
# doubles it on a flat side: more at the rim, which curves inward, and less at the hole. The default
# Robin condition keeps it near $\sigma^2 = 1$.

# %%
x = ring.tabulate_dof_coordinates()
spoke = np.flatnonzero((np.abs(x[:, 1]) < 1e-9) & (x[:, 0] > 0))
spoke = spoke[np.argsort(x[spoke, 0])]

variances = {}
figure, ax = plt.subplots(layout="constrained")
for boundary in "robin", "neumann", "dirichlet":
    field = dmm.MaternField(ring, nu=1.2, length_scale=0.12, boundary=boundary)
    variances[boundary] = np.array([field.covariance(x[k]).x.array[k] for k in spoke])
    ax.plot(x[spoke, 0], variances[boundary], label=boundary)
ax.set(xlabel="radius", ylabel="variance")
ax.legend()
plt.show()

# %% [markdown]
# ## A Monte Carlo study
#
# Heat flows from the hole, at the temperature 1, to the rim, at 0. The conductivity is $e^u$. Each
# sample goes into the coefficient of an ordinary DOLFINx problem.


# %%
def heat_flow(V: fem.FunctionSpace) -> Callable[[fem.Function], float]:
    """Return the heat flow as a function of u."""
    logarithm, given = fem.Function(V), fem.Function(V)
    given.interpolate(lambda x: np.hypot(x[0], x[1]) < 0.5)
    V.mesh.topology.create_connectivity(1, 2)
    edge = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(V.mesh.topology))

    trial, test = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.exp(logarithm) * ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx
    heat = LinearProblem(
        a,
        fem.Constant(V.mesh, 0.0) * test * ufl.dx,
        bcs=[fem.dirichletbc(given, edge)],
        petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
        petsc_options_prefix="heat_",
    )
    energy = fem.form(a(heat.u, heat.u))  # At a unit difference of temperature, this is the flow.

    def flow(u: fem.Function) -> float:
        logarithm.x.array[:] = u.x.array
        heat.solve()
        return fem.assemble_scalar(energy)

    return flow


field, flow = dmm.MaternField(ring, nu=1.2, length_scale=0.25, sigma=0.7), heat_flow(ring)
flows = np.array([flow(field.sample(seed)) for seed in range(100)])

uniform = 2 * np.pi / np.log(1 / 0.3)
print(f"mean flow: {flows.mean():.2f} ± {flows.std(ddof=1) / np.sqrt(len(flows)):.2f}")
print(f"with the conductivity 1: {uniform:.2f}")

figure, ax = plt.subplots(layout="constrained")
ax.hist(flows, bins=15)
ax.axvline(uniform, color="black", label="conductivity 1")
ax.set(xlabel="heat flow", ylabel="samples")
ax.legend()
plt.show()

# %% [markdown]
# ## Two levels
#
# What would a finer mesh give? Multilevel Monte Carlo adds the mean *difference* of the two meshes
# to the coarse mean. With `noise_of`, the fine field's noise drives the coarse field, which keeps
# its law. The two are then so alike that a few pairs find that difference. They take new seeds.

# %%
refined = fem.functionspace(mesh.refine(ring.mesh)[0], ("Lagrange", 1))
fine, fine_flow = dmm.MaternField(refined, nu=1.2, length_scale=0.25, sigma=0.7), heat_flow(refined)
pairs = [(field.sample(seed, noise_of=fine), fine.sample(seed)) for seed in range(100, 110)]
differences = np.array([fine_flow(u_fine) - flow(u) for u, u_fine in pairs])

error = np.sqrt(sum(level.var(ddof=1) / len(level) for level in (flows, differences)))
print(f"standard deviation of the flow: {flows.std(ddof=1):.2f}")
print(f"difference of the levels: {differences.mean():.4f}", end=", ")
print(f"with the standard deviation {differences.std(ddof=1):.4f}")
print(f"mean flow on the fine mesh: {flows.mean() + differences.mean():.2f} ± {error:.2f}")

figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for ax, u, title in zip(axes, pairs[0], ["coarse, with the fine noise", "fine"], strict=True):
    dmm.plot.solution(u, ax=ax).set_title(title)
    ax.images[-1].set(clim=(-2, 2), cmap="RdBu_r")
plt.show()
