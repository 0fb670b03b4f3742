"""The paper's local problems of many terms on the union mesh, on blocks of terms.

Every term needs them on every union cell, so what belongs to a cell is done once for a whole block.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dolfinx_multimesh.common.arrays import Floats
from dolfinx_multimesh.estimate.bank_weiser import LocalProblems
from dolfinx_multimesh.estimate.union_kernels import Terms, UnionProblems
from dolfinx_multimesh.estimate.union_values import values_on_union
from dolfinx_multimesh.forest import numbering
from dolfinx_multimesh.forest.union import Tree
from dolfinx_multimesh.term.mesh import TermMesh
from dolfinx_multimesh.term.space import Nodal

# A block holds at least so many terms, and more while their values on the union fit in so many.
_FEWEST_TERMS, _MOST_VALUES = 32, 2**25
_NEGLIGIBLE = 1e-6


def summed_local_errors(
    local: LocalProblems, tree: Tree, terms: Sequence[Nodal], a: Floats, b: Floats, c: Floats
) -> Floats:
    """Return Σ a_l e_l in the local basis on each cell of the mesh, the leaves of `tree`.

    The terms are scaled so that b λ_min + c = 1.
    """
    mesh, discretisation = local.mesh, local.mesh.discretisation
    dofs, keys = numbering.number(
        discretisation.forest, mesh.cut, discretisation.degree, discretisation.operator.dirichlet
    )
    problems = UnionProblems(local, dofs)
    total = np.zeros((len(dofs), len(local.tables.mass)))
    terms, a, b, c = _lump(mesh, terms, a, b, c)
    step = max(_MOST_VALUES // (len(keys) + 1), _FEWEST_TERMS)
    for start in range(0, len(terms), step):
        block = slice(start, start + step)
        w = values_on_union(discretisation, tree, dofs, len(keys), terms[block])
        problems.add_errors(Terms(a[block], b[block], c[block], w), total)
    return total


def _lump(
    mesh: TermMesh, terms: Sequence[Nodal], a: Floats, b: Floats, c: Floats
) -> tuple[list[Nodal], Floats, Floats, Floats]:
    """Merge terms on one mesh that are all pure diffusion, or all pure reaction, to six digits.

    Their local problems are the same and linear in w. Most of a sinc scheme's terms are such.
    The merged term has the sum of the weights a, and the weighted mean of the w.
    """
    discretisation, groups = mesh.discretisation, defaultdict(list)
    diffusive = c < _NEGLIGIBLE * b * discretisation.operator.lambda_min
    reactive = b * mesh.largest_eigenvalue < _NEGLIGIBLE * c
    for k, w in enumerate(terms):
        pure = (diffusive[k] or reactive[k]) and a[k] > 0
        groups[(id(w.cut), diffusive[k]) if pure else k].append(k)
    merged, rows = [], []
    for group in groups.values():
        w, weight = terms[group[0]], a[group].sum()
        if len(group) > 1:
            w = replace(w, x=np.sum([a[k] / weight * terms[k].x for k in group], axis=0))
        merged.append(w)
        rows.append((weight, b[group[0]], c[group[0]]))
    a, b, c = np.reshape(rows, (-1, 3)).T.copy()
    return merged, a, b, c
