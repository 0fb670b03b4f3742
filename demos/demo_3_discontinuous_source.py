# %% [markdown]
# # A discontinuous source: strategies and schemes compared
#
# **Goal:** measure what a mesh for each term saves, what the choice of scheme saves, and what a
# mesh that follows the jump saves.
#
# We solve $(-\Delta)^{1/2} u = f$ on the unit square, with $u = 0$ on the boundary and
#
# $$f(x) = \begin{cases}
#   -1 & \text{within } 0.6 \text{ of } (0, 0) \text{ or } (1, 1), \\
#   1 & \text{elsewhere.}
# \end{cases}$$
#
# This is test case II of Bespalov and Bulle. No mesh edge follows the jump, so the solver has to
# find it. It samples `f` on the refined cells, and never interpolates it on the coarse mesh.

# %%
from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import mesh

import dolfinx_multimesh as dmm


def f(x: np.ndarray) -> np.ndarray:
    """Return the source at points of shape (3, n)."""
    distance = np.minimum(np.hypot(x[0], x[1]), np.hypot(x[0] - 1, x[1] - 1))
    return np.where(distance < 0.6, -1.0, 1.0)


def tabulate(results: dict[str, dmm.Result]) -> None:
    """Print the size and the cost of each run."""
    print("            terms   union unknowns   unknowns solved   seconds")
    for name, run in results.items():
        last, solved = run.history[-1], sum(record.solved_dofs for record in run.history)
        print(f"{name:10} {len(run.scheme):6} {last.dofs:16,} {solved:17,} {last.seconds:9.2f}")


def compare(results: dict[str, dmm.Result]) -> None:
    """Print and draw them."""
    tabulate(results)
    _, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    dmm.plot.estimates(results, ax=left)
    dmm.plot.cost(results, ax=right)
    plt.show()


square, tol = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8), 5e-4
automatic = dmm.FractionalProblem(square, s=0.5, f=f, degree="auto").solve(tol)
print(f"degree {automatic.degree}, {automatic.history[-1].dofs:,} unknowns")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
dmm.plot.solution(automatic, ax=left)
dmm.plot.mesh(automatic, ax=right)
plt.show()

# %% [markdown]
# ## Multimesh, single mesh and uniform refinement
#
# With $u \approx \sum_l a_l w_l$ and $-b_l \Delta w_l + c_l w_l = f$, the strategy decides where
# the $w_l$ live: `"multimesh"` adapts a mesh to each, `"single"` adapts one mesh for all, and
# `"uniform"` refines every cell. We compare them with linear elements, as the paper does.
#
# Uniform refinement converges at a lower rate. The single mesh is somewhat smaller than the union
# mesh, but every term is solved on all of it in every iteration, so more unknowns are solved.

# %%
problem = dmm.FractionalProblem(square, s=0.5, f=f, degree=1)
strategies = {
    "multimesh": problem.solve(tol),
    "single": problem.solve(tol, strategy="single"),
    "uniform": problem.solve(tol, strategy="uniform"),
}
compare(strategies)

# %% [markdown]
# ## Sinc quadrature and BURA
#
# The sinc scheme applies the trapezoidal rule to
#
# $$\lambda^{-s} = \frac{2 \sin(\pi s)}{\pi}
#   \int_{-\infty}^{\infty} \frac{e^{2 s y}}{1 + e^{2 y} \lambda} \, dy.$$
#
# The default, the best uniform rational approximation (BURA), is as accurate with fewer terms.

# %%
schemes = {"bura": strategies["multimesh"], "sinc": problem.solve(tol, scheme="sinc")}
compare(schemes)

# %% [markdown]
# In both schemes, the terms with little weight are refined least.

# %%
figure, panels = plt.subplots(1, 2, figsize=(11, 3.5), sharey=True, layout="constrained")
for ax, (name, run) in zip(panels, schemes.items(), strict=True):
    dmm.plot.refinements(run, ax=ax).set_xlabel(f"term of the {name} scheme")
plt.show()

# %% [markdown]
# ## A mesh that follows the jump
#
# Near the jump, $u$ behaves like $d^{2s}$ in the distance $d$, here with a logarithm. Inside a cell
# no degree can follow that, and only bisection helps. If the jump lies on edges of the mesh, the
# solver finds it there, and puts layers of thin cells on both sides. `cases.case_ii_mesh` has
# curved edges along both arcs. We compare it with the paper's mesh at an error of $10^{-6}$.

# %%
meshes = {
    "paper's": mesh.create_unit_square(MPI.COMM_WORLD, 16, 16),
    "curved": dmm.cases.case_ii_mesh(),
}
runs = {
    name: dmm.FractionalProblem(coarse, s=0.5, f=f, degree="auto").solve(1e-6)
    for name, coarse in meshes.items()
}
tabulate(runs)

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.6), layout="constrained")
dmm.plot.mesh(runs["curved"], ax=left)
dmm.plot.cost(runs, ax=right)
plt.show()
