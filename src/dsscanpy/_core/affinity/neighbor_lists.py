"""The lists of neighbours, with distances, that scanpy's tools expect beside the weights."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from dsscanpy._core.runtime import workers
from dsscanpy._core.sparse.edges import Edges

if TYPE_CHECKING:
    from collections.abc import Callable

    from dsscanpy._core.types import Array, Csr

# A hub is listed over this many times `n_neighbors`. Ordinary cells reach about half of that.
HUB = 5
# Log weights this close are as good as equal.
_TIED = 0.01
# Hubs are demoted in this many rounds. Each can make new hubs among ties, but fewer every time.
_MOST_DEMOTIONS = 10
# Identical cells are this far apart, since readers take a zero for a missing entry. Its square is
# still above zero in float32.
_LEAST_DISTANCE = 1e-18


def heaviest(weights: Csr, n_neighbors: int, unpruned: Callable[[], Csr] | None = None) -> Array:
    """Each row's neighbours. `unpruned` makes all candidate edges, for lists that need more."""
    k, most = n_neighbors - 1, HUB * n_neighbors
    places = Edges.of(weights).largest(weights.data, k)
    if places.min() < 0 or _listings(weights, places).max() > most:
        if unpruned:  # What pruning dropped ranks below all that it kept.
            dropped = unpruned()
            dropped.data = np.minimum(dropped.data, weights.data.min())
            weights = dropped.maximum(weights)
        places = _without_hubs(weights, k, most)
    return weights.indices[places]


def with_distances(listed: Array, lengths: Callable[[Edges], Array]) -> Csr:
    """The `listed` neighbours, nearest first, at the `lengths` of those edges."""
    n, k = listed.shape
    edges = Edges.directed(listed, n)
    values = lengths(edges)
    table, columns = values.reshape(-1, k), edges.indices.reshape(-1, k)

    def sort(rows: slice) -> None:
        order = np.argsort(table[rows], axis=1, kind="stable")
        columns[rows] = np.take_along_axis(columns[rows], order, axis=1)
        table[rows] = np.maximum(np.take_along_axis(table[rows], order, axis=1), _LEAST_DISTANCE)

    workers.run_local(sort, workers.spans(edges.n, workers.BLOCK_ROWS))
    return sparse.csr_matrix((values, edges.indices, edges.indptr), (n, n))


def _listings(weights: Csr, places: Array) -> Array:
    listings = np.zeros(len(places), np.int64)
    for column in places.T:  # All at once would be copied to 64 bits.
        listings += np.bincount(weights.indices[column], minlength=len(places))
    return listings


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
