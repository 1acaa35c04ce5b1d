"""Making a sparse graph of distances fit for a doubly stochastic matrix."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import maximum_bipartite_matching

from dsscanpy._core.geometry.distances import GivenEdges
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.sparse.hubs import siblings
from dsscanpy._core.types import Csr


def scalable(distances: Csr) -> tuple[Csr, int]:
    """Add edges until a doubly stochastic matrix fits the pattern; also count the cells it took.

    An added edge joins two cells that lean on the same hub, and is as long as the path through
    it would be at a right angle.
    """
    n_unmatched = 0
    edges = Edges.of(distances)
    nearest = edges.largest(-distances.data, 8)
    for rank in range(nearest.shape[1]):
        unmatched = int((maximum_bipartite_matching(Edges.of(distances).matrix()) < 0).sum())
        if not unmatched:
            break
        n_unmatched = n_unmatched or unmatched
        places = np.where(nearest[:, rank] >= 0, nearest[:, rank], nearest[:, 0])
        if rank == 0:
            given, to_hub = distances, np.zeros(edges.n)
        to_hub = np.maximum(to_hub, given.data[places])
        extra = siblings(edges, np.arange(edges.n), edges.indices[places], 4)
        both = Edges.of(distances).union(extra)
        known = GivenEdges(distances).on(both)
        through = to_hub[both.rows] + to_hub[both.indices]
        distances = both.matrix(np.where(np.isfinite(known), known, through))
    return distances, n_unmatched
