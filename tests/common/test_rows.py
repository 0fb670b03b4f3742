"""Rows as sets, against Python's own sorting and counting."""

from collections import Counter

import numpy as np
import pytest

from dolfinx_multimesh.common.rows import find_rows, number_rows, unshared


@pytest.mark.parametrize("entries", [range(9), range(-4, 5), range(0, 9 * 2**59, 2**59)])
@pytest.mark.parametrize("shape", [(0, 3), (1, 2), (20, 1), (60, 2), (200, 3), (300, 4)])
def test_rows_are_compared_as_sets(shape, entries):
    rows, others = np.random.default_rng(0).choice(entries, (2, *shape))
    keys = [tuple(sorted(row)) for row in rows.tolist()]
    counts, found = Counter(keys), number_rows(rows)
    assert list(map(tuple, found.sets.tolist())) == sorted(counts)
    assert found.first.tolist() == [keys.index(key) for key in sorted(counts)]
    assert list(map(tuple, found.sets[found.numbers].tolist())) == keys
    assert unshared(rows).tolist() == [counts[key] == 1 for key in keys]
    for row, place in zip(np.sort(others).tolist(), find_rows(others, rows), strict=True):
        assert keys[place] == tuple(row) if tuple(row) in counts else place == -1
