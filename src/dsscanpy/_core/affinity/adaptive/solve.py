"""The first stage: find each cell's potential and bandwidth, and the strength of the depth term.

The search ranks entries by their weights, and the weights are solved on the entries that it found.
So the two take turns, until the choice of entries is sound.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core import search
from dsscanpy._core.affinity import audit, initial_potential
from dsscanpy._core.affinity.adaptive import depth_term
from dsscanpy._core.affinity.adaptive.sweeps import Rows
from dsscanpy._core.search import shared_neighbors
from dsscanpy._core.search.ranking import Ranking
from dsscanpy._core.sparse.edges import Edges

if TYPE_CHECKING:
    from dsscanpy._core.affinity.interface import KernelRequest
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.types import Array

# A bandwidth may fall this many times below its start. Ties would otherwise take it to 0.
NARROWING = 100
# The initial spread, taken as a bandwidth, gives rows of about this perplexity.
_START_PERPLEXITY = 15
# All pairs are searched at most this often. Ordinary data takes two or three rounds.
_MOST_ROUNDS = 8
# The lists are searched again at most this often. Only heavy tails need that, once or twice.
_MOST_LIST_ROUNDS = 3
# A potential that moves by less than this share of its bandwidth hardly changes a row's choice.
_SETTLED = 0.5
# A search is sound from this recall on. One search of ordinary data gives over 0.98 (empirical).
_SOUND_RECALL = 0.96
# On the right edges, the sweeps would have mended a log row sum of this size.
_ASTRAY = 0.3
# This share of the rows may be left for the final sweeps to mend.
_FEW = 0.01
# So many sweeps follow each search (empirical).
_ROUND_SWEEPS = 12
# So many more follow once the depth term is switched on (empirical).
_FINAL_SWEEPS = 10
# The last sweeps leave the bandwidths alone, and only mend the row sums (empirical).
_BALANCING_SWEEPS = 3


@dataclass(frozen=True)
class Solution:
    """The kernel's numbers, and its nearly balanced log weights on the edges that were found."""

    potential: Array
    bandwidth: Array
    perplexity: float
    depth_repulsion: float
    # There are as many as modalities with a depth. The solve heeds only the first.
    contrasts: list[Array]
    edges: Edges
    log_weights: Array
    recall: float
    sweeps: int
    tied: bool


def solve(cells: DistinctCells, request: KernelRequest) -> Solution:
    """Give every row a sum of 1 and the same perplexity, on its heaviest entries."""
    n_neighbors = request.n_neighbors
    perplexity = request.perplexity or max(2, min(max(n_neighbors, 3), (cells.n - 1) / 2))
    start = initial_potential.estimate(cells.geometry)
    rows, recall, rounds = _search_and_sweep(cells, start, perplexity)
    contrasts = []
    if request.depths:
        weights = rows.edges.matrix(rows.log_weights())
        np.exp(weights.data, out=weights.data)
        depths = depth_term.uncorrelated(request.depths)
        contrasts = [depth_term.local_contrast(depth, weights) for depth in depths]
        rows.set_contrast(contrasts[0])
        del weights
    rows.sweep(_FINAL_SWEEPS)
    rows.sweep(_BALANCING_SWEEPS, adapt=False)
    # Further entries only fill the lists of neighbours. In the solve they would narrow the rows.
    if n_neighbors > n_candidates(perplexity):
        ranking = Ranking.of(rows.potential, rows.bandwidth)
        columns = search.heaviest(cells, ranking, n_neighbors, cells.plan.edge_search).columns
        edges = Edges.directed(columns, cells.n).union(rows.edges).symmetric()
        rows.move_to(edges, cells.geometry.costs(edges, rows.origin, rows.origin))
    return Solution(
        potential=rows.potential,
        bandwidth=rows.bandwidth,
        perplexity=float(perplexity),
        depth_repulsion=rows.repulsion,
        contrasts=contrasts,
        edges=rows.edges,
        log_weights=rows.log_weights(last=True),
        recall=recall,
        sweeps=rounds * _ROUND_SWEEPS + _FINAL_SWEEPS + _BALANCING_SWEEPS,
        tied=start.tied,
    )


def n_candidates(perplexity: float) -> int:
    """How many entries of each row are searched for. They hold over 95% of it (empirical)."""
    return max(20, int(3 * perplexity))


def _search_and_sweep(
    cells: DistinctCells, start: initial_potential.Start, perplexity: float
) -> tuple[Rows, float, int]:
    """Return the rows after the last round, the recall of its search, and the number of rounds."""
    bandwidth = start.spread * np.sqrt(perplexity / _START_PERPLEXITY)
    first = ranking = Ranking.of(start.potential - bandwidth * np.log(perplexity) / 2, bandwidth)
    lowest, k, heavy = bandwidth / NARROWING, n_candidates(perplexity), None
    rounds = 0
    while True:
        rounds, potential = rounds + 1, ranking.potential
        edges, expected = _found(cells, ranking, k)
        # Tied rows would all move to the same new columns, so the last round's heavy edges stay.
        edges = edges if heavy is None else edges.union(heavy)
        costs = cells.geometry.costs(edges, potential, potential)
        rows = Rows(edges, costs, ranking, perplexity, lowest)
        astray = np.abs(rows.sweep(_ROUND_SWEEPS)) > _ASTRAY
        ranking = Ranking.of(rows.potential, rows.bandwidth)
        # Only the start shows ties as ties. The sweeps break them by which edges were chosen.
        recall = audit.recall(cells, first if start.tied else ranking, edges, int(perplexity))
        sound = bool(recall >= np.fmin(_SOUND_RECALL, expected) and astray.mean() < _FEW)
        moved = np.abs(ranking.potential - potential) / ranking.bandwidth
        if rounds == _MOST_ROUNDS or _is_last_round(cells, rounds, moved, sound=sound):
            return rows, recall, rounds
        heavy = edges.where(rows.log_weights(last=True) > -np.log(4 * perplexity))
        del rows, edges, costs


def _found(cells: DistinctCells, ranking: Ranking, k: int) -> tuple[Edges, float]:
    """Symmetric edges with each row's `k` heaviest, and the recall that the search expects."""
    best = search.heaviest(cells, ranking, k, cells.plan.edge_search, wide=True)
    close = shared_neighbors.Close.of(best) if best.recall < _SOUND_RECALL else None
    edges, expected = Edges.directed(best.columns, cells.n), best.recall
    del best
    edges = edges.symmetric()
    if close is not None:
        edges = edges.union(shared_neighbors.missing(cells, ranking, close, edges))
    return edges, expected


def _is_last_round(cells: DistinctCells, rounds: int, moved: Array, *, sound: bool) -> bool:
    """Lists are searched again only if the start misled, and all pairs until the rows settle."""
    if cells.plan.search != "all pairs":
        return sound or rounds > _MOST_LIST_ROUNDS
    return sound and rounds > 1 and float(np.quantile(moved, 1 - _FEW)) < _SETTLED
