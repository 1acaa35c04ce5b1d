"""The matrix of distances that scanpy's tools expect beside the weights."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from dsscanpy._core.runtime import workers
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr


def neighbor_distances(weights: Csr, bandwidth: Array, k: int) -> Csr:
    """Each row's `k` heaviest neighbours, nearest first, at the distance `√(-e_ij log W_ij)`."""
    edges = Edges.of(weights)
    places = edges.largest(weights.data, k)
    columns, values = np.empty(places.shape, weights.indices.dtype), np.empty(places.shape)

    def fill(rows: slice) -> None:
        chosen = weights.indices[places[rows]]
        # A weight of 1 would give a zero, which readers take for a missing entry.
        surprise = np.maximum(-np.log(weights.data[places[rows]].astype(np.float64)), 1e-9)
        length = np.sqrt((bandwidth[rows, None] + bandwidth[chosen]) / 2 * surprise)
        order = np.argsort(length, axis=1, kind="stable")
        columns[rows] = np.take_along_axis(chosen, order, axis=1)
        values[rows] = np.take_along_axis(length, order, axis=1)

    workers.run_local(fill, workers.spans(edges.n, workers.BLOCK_ROWS))
    indptr = np.arange(edges.n + 1) * k
    return sparse.csr_matrix((values.ravel(), columns.ravel(), indptr), weights.shape)
