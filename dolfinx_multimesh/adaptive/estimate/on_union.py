"""The paper's estimate of the sum, from the local problems of every term on every union cell."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dolfinx_multimesh.adaptive.estimate.bank_weiser import LocalProblems
from dolfinx_multimesh.adaptive.forest import reference
from dolfinx_multimesh.adaptive.forest.transfer import prolong
from dolfinx_multimesh.adaptive.term.mesh import TermMesh
from dolfinx_multimesh.adaptive.term.space import Nodal
from dolfinx_multimesh.common.arrays import Floats

_NEGLIGIBLE = 1e-6


def summed_local_errors(
    local: LocalProblems, terms: Sequence[Nodal], a: Floats, b: Floats, c: Floats
) -> Floats:
    """Return Σ a_l e_l in the local basis on each cell of a mesh that refines those of the terms.

    The terms are scaled so that b λ_min + c = 1.
    """
    mesh, it = local.mesh, local.mesh.discretisation
    matrices = reference.restrictions(it.forest.dim, it.degree)
    total = np.zeros((len(local.tables.source_load), len(mesh.cut))).T
    for w, weight, k in _lumped(mesh, terms, a, b, c):
        on_union = prolong(it.forest, w.cut, w.on_cells(), mesh.cut, matrices)
        total += weight * local.solve(b[k], c[k], on_union)
    return total


def _lumped(
    mesh: TermMesh, terms: Sequence[Nodal], a: Floats, b: Floats, c: Floats
) -> Iterator[tuple[Nodal, float, int]]:
    """Merge terms on one mesh that are all pure diffusion, or all pure reaction, to six digits.

    Their local problems are the same and linear in w. Most of a sinc scheme's terms are such. Yield
    for each group the weighted mean of its w, the sum of its weights a, and its first term.
    """
    groups = defaultdict(list)
    diffusive = c < _NEGLIGIBLE * b * mesh.discretisation.operator.lambda_min
    reactive = b * mesh.largest_eigenvalue < _NEGLIGIBLE * c
    for k, w in enumerate(terms):
        pure = (diffusive[k] or reactive[k]) and a[k] > 0
        groups[(id(w.cut), diffusive[k]) if pure else k].append(k)
    for group in groups.values():
        w, weight = terms[group[0]], a[group].sum()
        if len(group) > 1:
            w = replace(w, x=np.sum([a[k] / weight * terms[k].x for k in group], axis=0))
        yield w, weight, group[0]
