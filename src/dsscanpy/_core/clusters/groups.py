"""Groups of cells, numbered from 0 without holes, and the weight that a graph has between them."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.types import Array, Csr

# A thread sums about this many weights at a time.
_TASK_ENTRIES = 500_000
# Each task clears a row of all groups, so there are at most this many.
_MOST_TASKS = 128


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


def between(weights: Csr, group: Array, of_rows: Array | None = None) -> Csr:
    """The graph of the groups. Its diagonal has the weight within each.

    The rows are summed by groups of their own, if those are given.
    """
    rows, group = indicator(group if of_rows is None else of_rows).tocsc(), group.astype(np.int32)
    width = group.max() + 1
    n_tasks = min(rows.shape[1], 1 + weights.nnz // _TASK_ENTRIES, _MOST_TASKS)

    def block(chosen: Array) -> Csr:
        starts = rows.indptr[chosen[0] : chosen[-1] + 2]
        arrays = weights.indptr, weights.indices, weights.data
        return sparse.csr_matrix(
            _summed(*arrays, starts, rows.indices, group, width), (len(chosen), width)
        )

    tasks = np.array_split(np.arange(rows.shape[1]), n_tasks)
    return sparse.vstack(list(workers.map_local(block, tasks)), format="csr")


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
    indptr: Array, indices: Array, data: Array, starts: Array, rows: Array, group: Array, width: int
) -> tuple[Array, Array, Array]:
    """One pass, where two sparse products take four."""
    most = 0
    for row in rows[starts[0] : starts[-1]]:
        most += indptr[row + 1] - indptr[row]
    sums, columns = np.empty(most), np.empty(most, np.int32)
    ends, place, filled = np.zeros(len(starts), np.int64), np.full(width, -1, np.int32), 0
    for k in range(len(starts) - 1):
        for row in rows[starts[k] : starts[k + 1]]:
            for entry in range(indptr[row], indptr[row + 1]):
                column = group[indices[entry]]
                if place[column] < ends[k]:
                    place[column], columns[filled], sums[filled] = filled, column, 0
                    filled += 1
                sums[place[column]] += data[entry]
        ends[k + 1] = filled
    return sums[:filled].astype(data.dtype), columns[:filled].copy(), ends


@compiled
def _heaviest(indptr: Array, indices: Array, data: Array, found: Array) -> None:
    for row in range(len(found)):
        most = 0.0
        for entry in range(indptr[row], indptr[row + 1]):
            if data[entry] > most:
                most, found[row] = data[entry], indices[entry]
