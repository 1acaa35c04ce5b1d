"""Making a sparse graph of distances fit for a doubly stochastic matrix."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.geometry.distances import GivenEdges
from dsscanpy._core.sparse import hubs
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Csr

# A round adds only this many edges to a row, since their lengths are estimates.
_REACH = 4
# There are at most this many rounds, each of which relieves one hub of every short row.
_MOST_ROUNDS = 8


def scalable(distances: Csr) -> tuple[Csr, int]:
    """Add edges until a doubly stochastic matrix fits the pattern; also count the cells it took.

    An added edge joins two cells that lean on the same hub, and is as long as the path through
    it would be at a right angle.
    """
    n_at_first = n_unmatched = hubs.n_unmatched(Edges.of(distances))
    for _ in range(_MOST_ROUNDS):
        if not n_unmatched:
            break
        edges = Edges.of(distances)
        extra, hub_entry = hubs.relief(edges.matrix(np.ones(len(edges))), _REACH)
        both, to_hub = edges.union(extra), distances.data[hub_entry]
        known, through = GivenEdges(distances).on(both), to_hub[both.rows] + to_hub[both.indices]
        distances = both.matrix(np.where(np.isfinite(known), known, through))
        n_unmatched = hubs.n_unmatched(Edges.of(distances))
    return distances, n_at_first
