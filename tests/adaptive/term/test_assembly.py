"""Sparse matrices from cell matrices, against a dense sum."""

import numpy as np
import pytest
import scipy.sparse

from dolfinx_multimesh.adaptive.term import assembly
from dolfinx_multimesh.adaptive.term.block_matrix import BlockParts


def check(nodes, summands):
    rng, cells, size = np.random.default_rng(nodes), 7, 2 * nodes
    dofs = np.array([rng.permutation(size + 1)[:nodes] - 1 for _ in range(cells)], np.int32)
    dofs[:2] = np.arange(size).reshape(2, nodes)
    dofs[2, 0] = -1
    weights, tensors = rng.random((cells, summands)), rng.random((summands, nodes, nodes))
    tensors = (tensors + tensors.swapaxes(1, 2)).reshape(summands, -1)
    dense = np.zeros((size + 1, size + 1))
    np.add.at(
        dense, (dofs[:, :, None], dofs[:, None]), (weights @ tensors).reshape(cells, -1, nodes)
    )
    expected = scipy.sparse.csr_array(dense[:size, :size])

    pattern = assembly.Pattern(dofs, size)
    assert pattern.add_up(np.asfortranarray(weights @ tensors)) == pytest.approx(expected.data)
    assert pattern.add_up(weights, tensors) == pytest.approx(expected.data)
    assert np.array_equal(pattern.starts, expected.indptr)
    assert np.array_equal(pattern.columns, expected.indices)
    assert np.array_equal(expected.data[pattern.diagonal], expected.diagonal())


@pytest.mark.parametrize(("nodes", "summands"), [(3, 4), (10, 7), (84, 7)])
def test_entries_equal_a_dense_sum(nodes, summands):
    check(nodes, summands)


@pytest.mark.parametrize("size", [3, 8, 41, 42, 43])
def test_blocks_hold_the_lower_triangle_and_the_inverted_diagonal(size):
    rng, nodes = np.random.default_rng(size), min(size, 6)
    dofs = np.array([rng.permutation(size + 1)[:nodes] - 1 for _ in range(size)], np.int32)
    dofs[:, 0] = np.where((dofs == np.arange(size)[:, None]).any(1), dofs[:, 0], np.arange(size))
    roots = rng.random((2, size, nodes, nodes))
    K, M = roots @ roots.mT + np.eye(nodes)
    dense = np.zeros((size + 1, size + 1))
    np.add.at(dense, (dofs[:, :, None], dofs[:, None]), 2 * K + 3 * M)

    stretches = [(part, K[part], M[part]) for part in (slice(2), slice(2, None))]
    parts = BlockParts(dofs, size, stretches, np.array([5.0, 0.1]), np.float64)
    entries, (first, windows) = np.empty(len(parts.entries) // 2), parts.layout
    unit = parts.combine(2, 3, entries)
    tiles, found = entries.reshape(-1, 4, 4), np.zeros((4 * len(first) - 4,) * 2)
    tiles[first[1:] - 1] = np.tril(np.linalg.inv(tiles[first[1:] - 1]))
    rows = 4 * np.arange(len(first) - 1).repeat(np.diff(first))[:, None] + np.arange(4)
    np.add.at(found, (rows[:, :, None], windows[:, None, None] + np.arange(4)), unit * tiles)
    assert found[:size, :size] == pytest.approx(np.tril(dense[:size, :size]), abs=1e-10)
    assert not found[size:, :size].any()


def test_cell_matrices_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"shape \(1, 3\), not \(1, 9\)"):
        assembly.Pattern(np.int32([[0, 1, 2]]), 3).add_up(np.ones((1, 3)))
