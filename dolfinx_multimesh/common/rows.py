"""Comparison of elements as sets of nodes."""

import numpy as np

from dolfinx_multimesh.common.arrays import Longs


def label_rows(rows: Longs) -> Longs:
    """Label rows, shape (n, k), from 0 up, alike where they have the same entries in any order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    rows = rows[order]
    labels = np.zeros(len(rows), dtype=np.int64)
    labels[order[1:]] = np.cumsum((rows[1:] != rows[:-1]).any(axis=1))
    return labels


def distinct_rows(rows: Longs) -> Longs:
    """Keep the first of all rows with the same entries, and the order of those kept."""
    return rows[np.sort(np.unique(label_rows(rows), return_index=True)[1])]


def find_rows(rows: Longs, table: Longs) -> Longs:
    """Give for each row the position of one in `table` with the same entries, or -1."""
    if not len(rows):
        return np.empty(0, dtype=np.int64)
    candidates = np.flatnonzero(np.isin(table, rows).all(axis=1))
    labels = label_rows(np.concatenate([table[candidates], rows]))
    positions = np.full(len(labels), -1)
    positions[labels[: len(candidates)]] = candidates
    return positions[labels[len(candidates) :]]


def facets_of(cells: Longs) -> Longs:
    """List the facets of simplices, shape (n, k): row `k * c + i` is cell c less its vertex i."""
    k = cells.shape[1]
    return cells[:, [np.delete(np.arange(k), i) for i in range(k)]].reshape(-1, k - 1)
