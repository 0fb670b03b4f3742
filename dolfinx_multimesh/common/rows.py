"""Rows of integers compared as sets, as the vertices of a cell, a facet or an edge are."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from dolfinx_multimesh.common.arrays import Array, Flags, Ints, Longs


class Numbering(NamedTuple):
    """The sets among (n, k) rows, numbered from 0 in lexicographic order.

    Attributes:
        sets: The sorted entries of each set, shape (sets, k).
        first: The first row that has each set, shape (sets,).
        numbers: The set of each row, shape (n,).
    """

    sets: Array
    first: Longs
    numbers: Ints


def number_rows(rows: Array) -> Numbering:
    """Number rows, shape (n, k), alike where they have the same entries in any order."""
    columns = list(rows.T)
    for i, j in combinations(range(len(columns)), 2):  # NumPy's sort is slow on short rows.
        p, q = columns[i], columns[j]
        columns[i], columns[j] = np.minimum(p, q), np.maximum(p, q)
    size = int(columns[-1].max(initial=0)) + 1
    # One key sorts several times faster than its columns.
    packed = size ** len(columns) < 2**63 and columns[0].min(initial=0) >= 0
    keys = [np.ravel_multi_index(columns, [size] * len(columns))] if packed else columns
    order = np.lexsort(keys[::-1])
    new = np.ones(len(order), bool)
    new[1:] = np.any([np.diff(key.take(order)) != 0 for key in keys], axis=0)
    first, numbers = order[new], np.empty(len(order), np.int32)
    numbers[order] = np.cumsum(new, dtype=np.int32) - 1
    return Numbering(np.column_stack([column[first] for column in columns]), first, numbers)


def unshared(rows: Array) -> Flags:
    """Tell for each row whether no other has the same entries, as for a facet on the boundary."""
    numbers = number_rows(rows).numbers
    return np.bincount(numbers)[numbers] == 1


def equal_pairs(numbers: Array) -> Longs:
    """Give the (2, pairs) positions of the numbers that occur twice, as inner facets do."""
    order = np.argsort(numbers, kind="stable")
    twice = np.flatnonzero(np.diff(numbers[order]) == 0)
    return np.array([order[twice], order[twice + 1]])


def find_rows(rows: Array, table: Array) -> Longs:
    """Give for each row the position of one in `table` with the same entries, or -1."""
    candidates = np.flatnonzero(np.isin(table, rows).all(axis=1))
    numbers = number_rows(np.concatenate([table[candidates], rows])).numbers
    positions = np.full(len(numbers), -1)
    positions[numbers[: len(candidates)]] = candidates
    return positions[numbers[len(candidates) :]]


def facets_of(cells: Array) -> Array:
    """List the facets of simplices, shape (n, k): row `k * c + i` is cell c less its vertex i."""
    k = cells.shape[1]
    return cells[:, [np.delete(np.arange(k), i) for i in range(k)]].reshape(-1, k - 1)
