"""The error of one term, as a function on its mesh. `estimator.py` puts the parts together.

Bank-Weiser problems for w itself, the paper's estimate, give from 0.2 (flat, obtuse cells) to 4
(tetrahedra) times the true error. So the corrected estimate adds up these parts:

- the gain of a solve with a higher degree, which is the bulk (`estimator`);
- local problems for what that leaves, such as thin boundary layers, and the pollution that they
  spread (`bank_weiser`, on `local_tables`, `local_kernels`, `fluxes`, `enrichment` and `blocks`);
- what a higher degree barely reduces, at singular corners and jumps of A (`corners`, `softening`);
- the detail of f that no polynomial follows (`unresolved`).

Local problems fail on thin cells. With layers or a degree above 3, the *hp estimate* leaves them
out, and scales the gain by what the higher degree is known to leave (`saturation`).

`union_errors` solves the paper's local problems for many terms at once, on the union mesh, with
`union_values` and `union_kernels`.
"""
