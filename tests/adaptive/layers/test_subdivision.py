"""Slabs towards any set of a mesh's entities conform, and refine the user's cells."""

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI

from benchmarks.meshes import box
from dolfinx_multimesh.adaptive.forest import closure as bisection
from dolfinx_multimesh.adaptive.forest import export, reference
from dolfinx_multimesh.adaptive.forest.forest import volumes
from dolfinx_multimesh.adaptive.forest.points import pull_back
from dolfinx_multimesh.adaptive.geometry.coarse import CoarseMesh
from dolfinx_multimesh.adaptive.geometry.entities import closure, entity_table
from dolfinx_multimesh.adaptive.layers.subdivision import Subdivision


def measures(forest, cut):
    """The volume and the boundary's area, to which a hanging node would add."""
    mesh = export.mesh(MPI.COMM_SELF, forest, cut)
    return [
        dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * measure(mesh)))
        for measure in (ufl.dx, ufl.ds)
    ]


def sliced(coarse, rng):
    """Slice towards random vertices, edges and facets in turn, to a depth for each vertex."""
    mesh = Subdivision.of(coarse)
    for entity_dim in range(coarse.dim):
        chosen = rng.random(entity_table(coarse, entity_dim).max() + 1) < 0.2
        chosen[rng.integers(len(chosen))] = True
        inside = closure(coarse, entity_dim, chosen)
        mesh = mesh.separate(inside)
        outer = np.unique(mesh.cells[inside[mesh.parents[:, None], mesh.masks]])
        steps = np.ones((len(mesh.points), 2))
        steps[outer] = [0.3, 0.1] * (np.arange(2) < rng.integers(3, size=(len(outer), 1)))
        mesh = mesh.slice(inside, lambda foot, _, steps=steps: steps[foot])
    return mesh


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("dim", "n"), [(2, 1), (2, 4), (3, 1), (3, 2)])
def test_slabs_conform_and_fill_their_parents(dim, n, seed):
    rng, coarse = np.random.default_rng(seed), CoarseMesh(box(dim, n, "unstructured")).forest
    mesh = sliced(coarse, rng)
    x = mesh.points[mesh.cells]
    assert len(x) > len(coarse.roots)
    assert volumes(x).min() > 1e-12
    assert np.bincount(mesh.parents, volumes(x)) == pytest.approx(coarse.root_volumes)

    local = pull_back(coarse.coordinates(mesh.parents), x)
    weights = reference.barycentric(local.reshape(-1, dim)).reshape(len(x), dim + 1, dim + 1)
    assert weights.min() > -1e-12
    assert np.array_equal((weights > 1e-12) @ (1 << np.arange(dim + 1)), mesh.masks)

    forest = mesh.plant(coarse)
    finer = bisection.refine(forest, forest.roots, forest.roots[rng.random(len(x)) < 0.05])
    assert measures(forest, forest.roots) == pytest.approx([1, 2 * dim])
    assert measures(forest, finer) == pytest.approx([1, 2 * dim])
