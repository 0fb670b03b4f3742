"""Sparse matrices from cell matrices, against a dense sum."""

import numpy as np
import pytest
import scipy.sparse

from dolfinx_multimesh.adaptive.term import assembly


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
    assert np.array_equal(pattern.starts, expected.indptr)
    assert np.array_equal(pattern.columns, expected.indices)
    assert np.array_equal(expected.data[pattern.diagonal], expected.diagonal())


@pytest.mark.parametrize(("nodes", "summands"), [(3, 4), (10, 7), (84, 7)])
def test_entries_equal_a_dense_sum(nodes, summands):
    check(nodes, summands)


def test_cell_matrices_of_the_wrong_shape_are_refused():
    with pytest.raises(ValueError, match=r"shape \(1, 3\), not \(1, 9\)"):
        assembly.Pattern(np.int32([[0, 1, 2]]), 3).add_up(np.ones((1, 3)))
