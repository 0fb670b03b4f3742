# %% [markdown]
# # From measurements to a map
#
# **Goal:** turn scattered, noisy measurements into a map with its uncertainty, and fit the length
# of the correlation to them.
#
# We take the quantity for a Matérn field $u$, and a measurement for $y_i = u(x_i) + \epsilon_i$,
# with an independent normal error $\epsilon_i$. Given the measurements, $u$ is again a Gaussian
# field. Its mean is the estimate of *kriging*.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh
from scipy.interpolate import CubicSpline, LinearNDInterpolator

import dolfinx_multimesh as dmm

# %% [markdown]
# ## Measurements
#
# Ours come from a sample with the length 0.2, so that we know the truth. No station lies in a disc
# at the upper right. Real data would have their mean or trend subtracted first. Only the pictures
# need the whole mesh on one rank.

# %%
V = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 64, 64), ("Lagrange", 1))
nodes, nu, noise = V.tabulate_dof_coordinates()[:, :2], 1.0, 0.1
truth = dmm.MaternField(V, nu, length_scale=0.2).sample(seed=1001)

random = np.random.default_rng(0)
points = random.random((180, 2))
points = points[np.linalg.norm(points - 0.72, axis=1) > 0.2]
values = LinearNDInterpolator(nodes, truth.x.array)(points) + random.normal(0, noise, len(points))

# %% [markdown]
# ## The length
#
# `log_likelihood` says how probable the measurements are under a field. We take the length that
# makes it largest. Lengths that come within 1.92 of that form a 95% confidence interval.

# %%
lengths = np.geomspace(0.1, 0.4, 7)
likelihoods = [
    dmm.MaternField(V, nu, length).condition(points, values, noise, progress=False).log_likelihood
    for length in lengths
]
between = np.geomspace(lengths[0], lengths[-1], 200)
curve = CubicSpline(np.log(lengths), likelihoods)(np.log(between))
fitted, plausible = between[curve.argmax()], between[curve > curve.max() - 1.92]
print(f"{len(points)} measurements give the length {fitted:.3f}", end=" ")
print(f"({plausible[0]:.3f} to {plausible[-1]:.3f})")

figure, ax = plt.subplots(layout="constrained")
ax.plot(between, curve, "C0-", lengths, likelihoods, "C0o")
ax.axvspan(plausible[0], plausible[-1], alpha=0.15, label="95% interval")
ax.axvline(0.2, color="black", label="true length")
ax.set(xlabel="length_scale", ylabel="log-likelihood")
ax.legend()
plt.show()

# %% [markdown]
# ## The map and its uncertainty
#
# Each conditional sample is a field that could have given the measurements. Their spread maps the
# uncertainty. At a single point, `covariance` gives it with no sampling.

# %%
post = dmm.MaternField(V, nu, fitted).condition(points, values, noise)
samples = np.array([post.sample(seed).x.array for seed in range(100)])
deviation = fem.Function(V)
deviation.x.array[:] = np.sqrt(np.mean((samples - post.mean.x.array) ** 2, axis=0))

gap = np.linalg.norm(nodes - 0.72, axis=1).argmin()
exact = post.covariance(nodes[gap]).x.array[gap] ** 0.5
print(f"standard deviation in the gap: {exact:.2f}, and {deviation.x.array[gap]:.2f} from samples")
covered = np.mean(np.abs(truth.x.array - post.mean.x.array) < 2 * deviation.x.array)
print(f"the truth is within two standard deviations at {covered:.0%} of the nodes")

figure, axes = plt.subplots(2, 2, figsize=(10, 8.4), layout="constrained")
maps = {"truth": truth, "conditional mean": post.mean, "a conditional sample": post.sample(0)}
for ax, (title, u) in zip(
    axes.flat, (maps | {"standard deviation": deviation}).items(), strict=True
):
    dmm.plot.solution(u, ax=ax).set_title(title)
    ax.images[-1].set(**{"clim": (-3, 3), "cmap": "RdBu_r"} if title in maps else {"clim": (0, 1)})
    ax.scatter(*points.T, s=10, color="black", edgecolors="white", linewidths=0.5)
plt.show()
