# %% [markdown]
# # The L-shape: one mesh for each term
#
# **Goal:** see why the terms want different meshes, and how the union mesh holds them all.
#
# We solve $(-\Delta)^s u = 1$ on $(-1, 1)^2 \setminus (-1, 0]^2$, with $u = 0$ on the boundary.
# A rational scheme $\lambda^{-s} \approx \sum_l a_l / (c_l + b_l \lambda)$ turns this into
#
# $$u \approx \sum_l a_l w_l, \qquad -b_l \Delta w_l + c_l w_l = 1.$$
#
# Term $l$ has a boundary layer of width $\varepsilon_l = \sqrt{b_l / c_l}$. With a large
# $\varepsilon_l$ it is close to Poisson's equation, and singular only at the re-entrant corner.

# %%
import matplotlib.pyplot as plt
import numpy as np

import dolfinx_multimesh as dmm

lshape = dmm.cases.lshape(4)
problem = dmm.FractionalProblem(lshape, s=0.5, f=1.0, degree=1)
# Linear elements, and with theta many short steps, show the marking at work.
result = problem.solve(tol=1.5e-3, theta=0.5)
result

# %% [markdown]
# ## The terms

# %%
with np.errstate(divide="ignore"):
    widths = np.sqrt(result.scheme.b / result.scheme.c)

print("term      width   unknowns   refinements")
for index, term in enumerate(result.terms):
    print(f"{index:4} {widths[index]:10.1e} {term.dofs:10,} {term.refinements:13}")
print(f"union {result.history[-1].dofs:20,}")

# %% [markdown]
# Here are three terms, from a wide layer to a thin one, beside their sum. Each mesh is fine only
# where its own term needs it. The union mesh is the coarsest one that refines all the terms'
# meshes, so the sum is exact on it. No linear system is ever solved there.

# %%
chosen = [int(np.abs(widths - width).argmin()) for width in (1, 0.08, 0.008)]

figure, panels = plt.subplots(2, 4, figsize=(14, 6.4), layout="constrained")
for (upper, lower), index in zip(panels.T, [*chosen, None], strict=True):
    dmm.plot.solution(result, term=index, ax=upper)
    dmm.plot.mesh(result, term=index, ax=lower)
plt.show()

# %% [markdown]
# ## Who gets refined
#
# The cells of all terms compete in one marking, by their error indicators times $|a_l|$. This
# levels the terms' weighted estimates, and leaves alone a term that adds little to the error.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
dmm.plot.term_estimates(result, ax=left)
dmm.plot.refinements(result, ax=right)
plt.show()

# %% [markdown]
# ## The quick way
#
# When only the answer matters, `degree="auto"` plans a high degree and thin cells along the
# boundary beforehand. It gets two more digits from about twice the unknowns.

# %%
quick = dmm.FractionalProblem(lshape, s=0.5, f=1.0, degree="auto").solve(tol=1.5e-5)
quick
