# %% [markdown]
# # A loop of your own
#
# **Goal:** write the adaptive loop from its public steps, and try another marking rule in it.
#
# The problem is $(-\Delta)^{0.7} u = 1$ on $(-1, 1)^2$, with $u = 0$ on the boundary. Each
# iteration solves the terms of $u \approx \sum_l a_l w_l$, estimates the error, marks cells and
# refines them. With $\eta_{l,K}$ the error indicator of term $l$ on its cell $K$, Dörfler's rule
# marks a smallest set $\mathcal{M}$ of pairs with
#
# $$\sum_{(l, K) \in \mathcal{M}} a_l^2 \eta_{l,K}^2 \ge \theta \sum_{l, K} a_l^2 \eta_{l,K}^2.$$

# %%
from mpi4py import MPI

from collections.abc import Callable

import matplotlib.pyplot as plt
import numpy as np
from dolfinx import fem, mesh

import dolfinx_multimesh as dmm

square = mesh.create_rectangle(MPI.COMM_SELF, [[-1, -1], [1, 1]], [8, 8])
problem = dmm.FractionalProblem(square, s=0.7, f=1.0, degree=1)  # It leaves most to the marking.
tol = 5e-4

# %% [markdown]
# ## The loop
#
# A `Multimesh` holds the terms and their meshes. It sizes its rational scheme for the tolerance.
# A marking rule gets one array of $|a_l| \, \eta_{l,K}$ for each term, and returns cell indices.

# %%
Arrays = list[np.ndarray]


def adapt(mark: Callable[[Arrays], Arrays]) -> tuple[fem.Function, np.ndarray]:
    """Return the solution, and the unknowns and the estimate of each iteration."""
    multimesh, history = dmm.Multimesh(problem, tol), []
    for _ in range(100):
        multimesh.solve()
        estimate = multimesh.estimate()
        history.append((multimesh.dofs, estimate))
        if estimate <= tol:
            return multimesh.union(), np.array(history)
        multimesh.refine(mark(multimesh.indicators()))
    raise RuntimeError("the marking rule did not reach the tolerance")


# %% [markdown]
# ## Two rules
#
# `dmm.mark` is Dörfler's rule. The maximum rule marks every cell whose weighted indicator is at
# least half of the largest one in any term.


# %%
def doerfler(indicators: Arrays) -> Arrays:
    """Mark the fewest cells that hold half of the squared indicators."""
    return dmm.mark(indicators, theta=0.5)


def maximum(indicators: Arrays) -> Arrays:
    """Mark the cells near the largest indicator."""
    largest = max(values.max() for values in indicators)
    return [np.flatnonzero(values >= largest / 2) for values in indicators]


runs = {"Dörfler": adapt(doerfler), "maximum": adapt(maximum)}
for name, (_, history) in runs.items():
    dofs, estimate = history[-1]
    print(f"{name}: {len(history)} iterations, {dofs:,.0f} unknowns, estimate {estimate:.2e}")

# %% [markdown]
# Both rules follow much the same curve. They differ in the length of their steps along it.

# %%
figure, (curves, *panels) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
for ax, (name, (u, history)) in zip(panels, runs.items(), strict=True):
    curves.loglog(*history.T, "o-", markersize=4, label=name)
    dmm.plot.mesh(u, ax=ax).set_title(f"Union mesh, {name} rule")
curves.set(xlabel="unknowns on the union mesh", ylabel="estimated $L^2$ error")
curves.legend()
plt.show()

# %% [markdown]
# ## Only watching
#
# To watch the built-in loop, or to stop it by a rule of your own, `iterate` is enough. This one
# stops when the value at the centre has settled.

# %%
centre = np.inf
for result in problem.iterate(tol):
    previous, centre = centre, result.evaluate([0, 0])
    if abs(centre - previous) < 1e-4 and result.error_estimate < 10 * tol:
        break
print(f"u(0, 0) = {centre:.4f} after {len(result.history)} iterations")
