"""Repairing rows that cannot sum to 1 because too many of them lean on the same few cells.

Each such hub takes a total weight of 1, so the rest must go to edges among the rows themselves.
Tied distances cause this, and so does a plain nearest-neighbour graph of noisy cells.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_flow

from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

_SWEEPS = 30  # of Sinkhorn's iteration, after which sound rows are within `_FULL` (empirical)
_FULL = 0.999


class Relief(NamedTuple):
    """Symmetric edges to add, and for each row the place of its hub among the given entries."""

    edges: Edges
    hub_entry: Array


def n_unmatched(edges: Edges) -> int:
    """How many rows find no column of their own. With any, no scaling of the pattern exists."""
    # As a flow from a source through rows and columns to a sink: SciPy's matching can hang.
    n = edges.n
    heads = np.concatenate([edges.indices + n, np.full(n, 2 * n + 1), np.arange(n)])
    degree = np.concatenate([[0], edges.degree, np.ones(n), [n, 0]])
    network = (
        np.ones(len(heads), np.int32),
        heads.astype(np.int32),
        np.cumsum(degree, dtype=np.int32),
    )
    return n - int(
        maximum_flow(sparse.csr_matrix(network, (2 * n + 2,) * 2), 2 * n, 2 * n + 1).flow_value
    )


def relief(weights: Csr, reach: int) -> Relief:
    """Link each row that sweeps leave short to the next `reach` that lean on the same hub."""
    edges, scale = Edges.of(weights), np.ones(weights.shape[0])
    for _ in range(_SWEEPS):
        sums = scale * (weights @ scale)
        scale /= np.sqrt(sums)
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
