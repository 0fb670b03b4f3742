# %% [markdown]
# # Matérn random fields
#
# **Goal:** sample fields of any smoothness on your own mesh, check their variance, and use them as
# an uncertain material.
#
# A Matérn field of smoothness $\nu$ and length $\ell$ solves
#
# $$(\kappa^2 - \Delta)^{\nu/2 + d/4} u = \tau W, \qquad \kappa = \sqrt{2 \nu} / \ell,$$
#
# for white noise $W$ in $d$ dimensions. The factor $\tau$ sets the variance $\sigma^2$.

# %%
from mpi4py import MPI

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
field = dmm.MaternField(ring, nu=1.2, length_scale=0.25, sigma=0.7)
logarithm, given = fem.Function(ring), fem.Function(ring)
given.interpolate(lambda x: np.hypot(x[0], x[1]) < 0.5)
ring.mesh.topology.create_connectivity(1, 2)
edge = fem.locate_dofs_topological(ring, 1, mesh.exterior_facet_indices(ring.mesh.topology))

trial, test = ufl.TrialFunction(ring), ufl.TestFunction(ring)
a = ufl.exp(logarithm) * ufl.inner(ufl.grad(trial), ufl.grad(test)) * ufl.dx
heat = LinearProblem(
    a,
    fem.Constant(ring.mesh, 0.0) * test * ufl.dx,
    bcs=[fem.dirichletbc(given, edge)],
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "ksp_error_if_not_converged": True},
    petsc_options_prefix="heat_",
)
flow = fem.form(a(heat.u, heat.u))  # At a unit difference of temperature, this is the heat flow.

flows = np.empty(100)
for seed in range(len(flows)):
    logarithm.x.array[:] = field.sample(seed).x.array
    heat.solve()
    flows[seed] = fem.assemble_scalar(flow)

uniform = 2 * np.pi / np.log(1 / 0.3)
print(f"mean flow: {flows.mean():.2f} ± {flows.std(ddof=1) / np.sqrt(len(flows)):.2f}")
print(f"with the conductivity 1: {uniform:.2f}")

figure, ax = plt.subplots(layout="constrained")
ax.hist(flows, bins=15)
ax.axvline(uniform, color="black", label="conductivity 1")
ax.set(xlabel="heat flow", ylabel="samples")
ax.legend()
plt.show()
