"""Repairing rows that cannot sum to 1 because too many of them lean on the same few cells.

Each such hub takes a total weight of 1, so the rest must go to edges among the rows themselves.
Tied distances cause this, and so does a plain nearest-neighbour graph of noisy cells.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsscanpy._core.runtime.compilation import in_place
from dsscanpy._core.sparse.balance import sinkhorn
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

# After this many of Sinkhorn's sweeps, sound rows sum to at least `_FULL` (empirical).
_SWEEPS = 29
# A row with a smaller sum is short of weight.
_FULL = 0.999


class Relief(NamedTuple):
    """Symmetric edges to add, and for each row the place of its hub among the given entries."""

    edges: Edges
    hub_entry: Array


def n_unmatched(edges: Edges) -> int:
    """How many rows find no column of their own. With any, no scaling of the pattern exists."""
    # SciPy's matching can hang, and its maximum flow has 32-bit offsets, which large graphs exceed.
    column_of, row_of = np.full(edges.n, -1), np.full(edges.n_columns, -1)
    queue, root = np.empty((2, edges.n), np.int64)
    gained = 1
    while gained:
        unreached = np.full_like(row_of, -1)
        gained = _match_more(edges.indptr, edges.indices, column_of, row_of, unreached, queue, root)
    return int((column_of < 0).sum())


@in_place
def _match_more(
    indptr: Array,
    indices: Array,
    column_of: Array,
    row_of: Array,
    reached_from: Array,
    queue: Array,
    root: Array,
) -> int:
    """Grow a tree from each unmatched row, breadth first; return how many found a free column.

    A tree goes from a row to its columns, and from those to the rows that hold them. If no tree
    finds a free column, the matching is as large as any (Berge's theorem).
    """
    n_queued = n_matched = place = 0
    for row in range(len(column_of)):
        if column_of[row] < 0:
            queue[n_queued], root[row] = row, row
            n_queued += 1
    while place < n_queued:
        row, place = queue[place], place + 1
        if column_of[root[row]] >= 0:
            continue
        for at in range(indptr[row], indptr[row + 1]):
            column = np.int64(indices[at])
            if reached_from[column] >= 0:
                continue
            reached_from[column], holder = row, row_of[column]
            if holder >= 0:
                queue[n_queued], root[holder] = holder, root[row]
                n_queued += 1
                continue
            while column >= 0:  # Each row on the way back takes the column that it reached.
                taker = reached_from[column]
                given_up = column_of[taker]
                column_of[taker], row_of[column], column = column, taker, given_up
            n_matched += 1
            break
    return n_matched


def relief(weights: Csr, reach: int) -> Relief:
    """Link each row that sweeps leave short to the next `reach` that lean on the same hub."""
    edges, scale = Edges.of(weights), sinkhorn(weights, _SWEEPS)
    sums = scale * (weights @ scale)
    hub_entry = edges.largest(edges.degree[edges.indices], 1)[:, 0]
    starved = np.flatnonzero(sums < _FULL)
    starved = starved[np.argsort(edges.indices[hub_entry[starved]], kind="stable")]
    hubs = edges.indices[hub_entry[starved]]
    first = np.searchsorted(hubs, hubs, side="left")
    size, place = np.searchsorted(hubs, hubs, side="right") - first, np.arange(len(hubs)) - first
    rows = np.tile(starved, reach)
    columns = np.concatenate([starved[first + (place + s) % size] for s in range(1, reach + 1)])
    distinct = rows != columns
    return Relief(Edges.between(rows[distinct], columns[distinct], edges.n).symmetric(), hub_entry)
