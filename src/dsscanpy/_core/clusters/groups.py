"""Groups of cells, numbered from 0 without holes, and the weight that a graph has between them."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.types import Array, Csr


def renumbered(group: Array) -> Array:
    """The same groups, without the numbers that no cell has."""
    return (np.cumsum(np.bincount(group) > 0) - 1)[group]


def by_size(group: Array) -> Array:
    """The same groups, with the largest first. Among equals, the first cell decides."""
    _, first, group, sizes = np.unique(
        group, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[group]


def members(group: Array) -> list[Array]:
    """The cells of each group."""
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])


def indicator(group: Array) -> Csr:
    """A row for each cell, with a 1 in its group's column."""
    return sparse.csr_matrix((np.ones(len(group), np.float32), group, np.arange(len(group) + 1)))


def between(weights: Csr, group: Array) -> Csr:
    """The graph of the groups. Its diagonal has the weight within each."""
    cells, n = indicator(group).tocsc(), group.max() + 1
    arrays = _summed(
        weights.indptr, weights.indices, weights.data, group, cells.indptr, cells.indices
    )
    return sparse.csr_matrix(arrays, (n, n))


def joined(n_groups: int, first: Array, second: Array) -> Array:
    """The new number of each group, once these pairs are one."""
    pairs = sparse.csr_matrix((np.ones(len(first)), (first, second)), shape=(n_groups, n_groups))
    return connected_components(pairs, directed=False)[1]


def heaviest(weights: Csr, otherwise: Array) -> Array:
    """The column of each row's largest entry, or `otherwise` if none is above 0."""
    found = otherwise.astype(np.int64)
    _heaviest(weights.indptr, weights.indices, weights.data, found)
    return found


@compiled
def _summed(
    indptr: Array, indices: Array, data: Array, group: Array, starts: Array, cells: Array
) -> tuple[Array, Array, Array]:
    """One pass, where two sparse products take four."""
    n = len(starts) - 1
    sums, columns = np.empty(min(len(data), n * n)), np.empty(min(len(data), n * n), np.int32)
    ends, place, filled = np.zeros(n + 1, np.int64), np.full(n, -1), 0
    for row in range(n):
        for cell in cells[starts[row] : starts[row + 1]]:
            for entry in range(indptr[cell], indptr[cell + 1]):
                column = group[indices[entry]]
                if place[column] < ends[row]:
                    place[column], columns[filled], sums[filled] = filled, column, 0
                    filled += 1
                sums[place[column]] += data[entry]
        ends[row + 1] = filled
    return sums[:filled].astype(data.dtype), columns[:filled].copy(), ends


@compiled
def _heaviest(indptr: Array, indices: Array, data: Array, found: Array) -> None:
    for row in range(len(found)):
        most = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            if data[entry] > most:
                most, found[row] = data[entry], indices[entry]
