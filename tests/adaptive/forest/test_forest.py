import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI

from benchmarks.meshes import box
from dolfinx_multimesh.adaptive.forest import (
    closure,
    export,
    numbering,
    plaza,
    points,
    reference,
    transfer,
)
from dolfinx_multimesh.adaptive.forest.forest import Forest, volumes
from dolfinx_multimesh.adaptive.forest.union import decode, union
from dolfinx_multimesh.adaptive.geometry.coarse import CoarseMesh


def equilateral(dim):
    """A regular simplex and its mirror image: all edges tie."""
    x = np.linalg.cholesky((np.eye(dim) + 1) / 2)
    x = np.vstack([np.zeros(dim), x, 2 * x.mean(axis=0)])
    return Forest(x, np.array([range(dim + 1), range(1, dim + 2)], np.int32))


@pytest.fixture(params=[(d, k) for d in (2, 3) for k in ("structured", "unstructured", "equal")])
def plant(request):
    dim, kind = request.param
    if kind == "equal":
        return lambda: equilateral(dim)
    return CoarseMesh(box(dim, 5 - dim, kind)).plant


def random_cut(forest, seed, steps=6, refine=closure.refine):
    rng, cut = np.random.default_rng(seed), forest.roots
    for _ in range(steps):
        marked = rng.random(len(cut)) < 0.15
        marked[rng.integers(len(cut))] = True
        finer = refine(forest, cut, cut[marked])
        assert not np.isin(cut[marked], finer).any()
        cut = finer
    return cut


def surface(forest, cut):
    """The area of the facets that have one cell. A hanging node would add to it."""
    mesh = export.mesh(MPI.COMM_SELF, forest, cut)
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(1 * ufl.ds(mesh)))


@pytest.mark.parametrize("seed", range(3))
def test_meshes_and_their_union_conform_and_keep_their_volume(plant, seed):
    forest = plant()
    cuts = [random_cut(forest, 10 * seed + k) for k in range(3)]
    for cut in [*cuts, union(forest, cuts).cut]:
        assert surface(forest, cut) == pytest.approx(surface(forest, forest.roots), rel=1e-12)
        measured = volumes(forest.coordinates(cut))
        assert measured.sum() == pytest.approx(forest.root_volumes.sum(), rel=1e-12)
        assert measured == pytest.approx(forest.volumes(cut), rel=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_plaza_and_the_forest_give_the_same_cells(plant, seed):
    one, other = plant(), plant()
    direct, through = random_cut(one, seed), random_cut(other, seed, refine=plaza.refine)
    assert np.array_equal(one.coordinates(direct), other.coordinates(through))


def test_plaza_draws_the_cells_that_the_forest_records(plant, monkeypatch):
    forest, drawn, refine = plant(), [], dolfinx.mesh.refine

    def spy(*args, **kwargs):
        finer, parents, facets = refine(*args, **kwargs)
        new = np.bincount(parents)[parents[finer.topology.original_cell_index]] == 2
        drawn.append(finer.geometry.x[finer.geometry.dofmaps[0][new], : forest.dim])
        return finer, parents, facets

    monkeypatch.setattr(dolfinx.mesh, "refine", spy)
    random_cut(forest, 0, refine=plaza.refine)
    ends = reference.entities(forest.dim, 1)
    edges = np.diff(np.concatenate(drawn)[:, ends], axis=2)
    recorded = forest.tables.edge_length[forest.tables.cell_edges[len(forest.roots) : len(forest)]]
    assert np.sort((edges**2).sum(axis=3).ravel()) == pytest.approx(np.sort(recorded.ravel()))


def test_the_union_is_the_coarsest_common_refinement(plant):
    forest = plant()
    cuts = [random_cut(forest, seed) for seed in range(4)]
    fine = union(forest, cuts).cut
    assert np.isin(fine, np.concatenate(cuts)).all()
    vertices = forest.coordinates(fine)
    for cut in cuts:  # By geometry, not by ancestry: each union cell lies within one cell.
        local = points.pull_back(forest.coordinates(cut), vertices.mean(axis=1)[None])
        host = reference.barycentric(local).min(axis=2).argmax(axis=0)
        within = points.pull_back(forest.coordinates(cut[host]), vertices)
        assert reference.barycentric(within).min() > -1e-12


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_sum_moved_to_the_union_is_unchanged(plant, degree):
    forest, rng = plant(), np.random.default_rng(degree)
    parts = []
    for seed in range(3):
        cut = random_cut(forest, seed, steps=4)
        dofs, keys = numbering.number(forest, cut, degree)
        parts.append((seed + 0.5, cut, rng.normal(size=len(keys))[dofs]))
    tree = union(forest, [cut for _, cut, _ in parts])
    matrices = reference.restrictions(forest.dim, degree)
    totals = transfer.deposit(forest, tree, parts, matrices.shape[2])
    summed = transfer.sweep(forest, tree, totals, matrices)
    one_by_one = sum(a * transfer.prolong(forest, c, v, tree.cut, matrices) for a, c, v in parts)
    assert summed == pytest.approx(one_by_one, abs=1e-12)

    inside = rng.dirichlet(np.ones(forest.dim + 1), 1)[:, 1:]
    x = np.ascontiguousarray(points.physical(forest, tree.cut, inside)[:, :, 0].T)

    def dolfinx_values(cut, values):
        mesh = export.mesh(MPI.COMM_SELF, forest, cut)
        vertices = mesh.geometry.x[mesh.geometry.dofmaps[0], : forest.dim]
        local = points.pull_back(vertices, x[None, :, : forest.dim])
        cells = reference.barycentric(local).min(axis=2).argmax(axis=0).astype(np.int32)
        return export.function(mesh, degree, values, "w").eval(x, cells)

    expected = sum(a * dolfinx_values(cut, values) for a, cut, values in parts)
    assert dolfinx_values(tree.cut, summed) == pytest.approx(expected, abs=1e-11)


def test_another_forest_decodes_a_cut(plant):
    sender, receiver = plant(), plant()
    random_cut(receiver, 1)
    cut = random_cut(sender, 2)
    received = decode(receiver, union(sender, [cut]).split).cut
    assert np.array_equal(sender.coordinates(cut), receiver.coordinates(received))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_quadrature_rules_are_exact_positive_and_strictly_inside(dim):
    for degree in range(15):
        nodes, weights = reference.quadrature(dim, degree)
        means = weights @ reference.orthonormal(degree, nodes)
        assert means == pytest.approx(np.eye(len(means))[0], abs=1e-12)
        assert weights.min() > 0 and reference.barycentric(nodes).min() > 1e-6
