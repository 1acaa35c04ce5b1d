"""The lists of neighbours, with distances, that scanpy's tools expect beside the weights."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from dsscanpy._core.runtime import workers
from dsscanpy._core.sparse.edges import Edges

if TYPE_CHECKING:
    from dsscanpy._core.affinity.interface import StoredWeights
    from dsscanpy._core.types import Array, Csr

# A hub is listed over this many times `n_neighbors`. Ordinary cells reach about half of that.
HUB = 5
# Log weights this close are as good as equal.
_TIED = 0.01
# Hubs are demoted in this many rounds. Each can make new hubs among ties, but fewer every time.
_MOST_DEMOTIONS = 10


def neighbor_distances(stored: StoredWeights, bandwidth: Array, n_neighbors: int) -> Csr:
    """Each row's heaviest neighbours, nearest first, at the distance `√(-e_ij log W_ij)`."""
    stored = stored.ranked or stored
    weights, k, most = stored.weights, n_neighbors - 1, HUB * n_neighbors
    places = Edges.of(weights).largest(weights.data, k)
    if places.min() < 0 or _listings(weights, places).max() > most:
        if stored.unpruned:  # What pruning dropped ranks below all that it kept.
            dropped = stored.unpruned()
            dropped.data = np.minimum(dropped.data, weights.data.min())
            weights = dropped.maximum(weights)
        places = _without_hubs(weights, k, most)
    columns, values = np.empty(places.shape, weights.indices.dtype), np.empty(places.shape)

    def fill(rows: slice) -> None:
        chosen = weights.indices[places[rows]]
        # A weight of 1 would give a zero, which readers take for a missing entry.
        surprise = np.maximum(-np.log(weights.data[places[rows]].astype(np.float64)), 1e-9)
        length = np.sqrt((bandwidth[rows, None] + bandwidth[chosen]) / 2 * surprise)
        order = np.argsort(length, axis=1, kind="stable")
        columns[rows] = np.take_along_axis(chosen, order, axis=1)
        values[rows] = np.take_along_axis(length, order, axis=1)

    workers.run_local(fill, workers.spans(len(places), workers.BLOCK_ROWS))
    indptr = np.arange(len(places) + 1) * k
    return sparse.csr_matrix((values.ravel(), columns.ravel(), indptr), weights.shape)


def _listings(weights: Csr, places: Array) -> Array:
    return np.bincount(weights.indices[places].ravel(), minlength=len(places))


def _without_hubs(weights: Csr, k: int, most: int) -> Array:
    """Each row's `k` heaviest, but a cell is listed only by the `most` that weigh it highest.

    A cell's weights sum to 1, so those that it loses are light. Very narrow rows list such.
    """
    edges, priority = Edges.of(weights), np.log(weights.data, dtype=np.float64)
    demotion, generator = np.ptp(priority) + 1, np.random.default_rng(0)
    for _ in range(_MOST_DEMOTIONS):
        places = edges.largest(priority, k)
        listed = places[_listings(weights, places)[weights.indices[places]] > most]
        if not len(listed):
            break
        # Tied rows would all move on to the same next cell.
        priority += generator.uniform(0, _TIED, len(priority))
        listed = listed[np.lexsort((-priority[listed], weights.indices[listed]))]
        hubs = weights.indices[listed]
        priority[listed[np.arange(len(hubs)) - np.searchsorted(hubs, hubs) >= most]] -= demotion
    return places
