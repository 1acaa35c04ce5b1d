"""The adaptive affinity: one bandwidth per cell, unit row sums, rows of equal perplexity.

`log W_ij = (f_i + f_j - D_ij) / e_ij - κ r_i r_j`, with `e_ij = (e_i + e_j) / 2`. The last term
is present where depth is known; `depth.py` explains it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core import search
from dsscanpy._core.affinity import audit, initial_potential, pruning
from dsscanpy._core.affinity.adaptive import even_rows
from dsscanpy._core.affinity.adaptive.depth_term import local_contrast
from dsscanpy._core.affinity.adaptive.sweeps import Rows
from dsscanpy._core.affinity.interface import Affinity, Candidates, KernelRequest
from dsscanpy._core.affinity.pruning import StoredWeights
from dsscanpy._core.search.ranking import Ranking
from dsscanpy._core.sparse.edges import Edges

if TYPE_CHECKING:
    from collections.abc import Callable

    from dsscanpy._core.affinity.new_cells import Links, NewCells
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.types import Array, Csr

_START_PERPLEXITY = 15  # what the initial spread gives as a bandwidth
_NARROWING = 100  # a bandwidth may fall this many times below its start; ties would take it to 0
_MOST_ROUNDS = 8  # of searching all pairs; ordinary data takes two or three
_SETTLED = 0.5  # of its bandwidth: a potential that moves less changes a row's choice little
_MOST_LIST_ROUNDS = 3  # after the first; ordinary data takes none, and heavy tails one or two
_SOUND_RECALL = 0.96  # ordinary data is above 0.98 after one search of the lists (empirical)
_ASTRAY = 0.3  # a log row sum that the sweeps would have mended on the right edges
_FEW = 0.01  # of the rows: so few are left to the final sweeps
# Sweeps, all empirical: on new edges, then with the depth term, then for the row sums alone.
_ROUND_SWEEPS, _FINAL_SWEEPS, _BALANCING_SWEEPS = 12, 10, 3
_NEW_CELL_SWEEPS = 20  # their start is rougher, and no later balancing follows


@dataclass(frozen=True)
class Adaptive(Affinity):
    """`f`, `e` and `κ`, for rows of this perplexity."""

    potential: Array
    bandwidth: Array
    perplexity: float
    depth_repulsion: float
    sweeps: int
    evened: bool = False  # the stored rows are then wider than `perplexity`, where noise ranks them
    tied: bool = False  # rows are then flat at any bandwidth, and no perplexity can be asked

    @classmethod
    def solve(cls, cells: DistinctCells, request: KernelRequest) -> tuple[Adaptive, Candidates]:
        """Alternate choosing each row's heaviest entries with solving on them."""
        n_neighbors, plan = request.n_neighbors, cells.plan
        perplexity = request.perplexity or max(2, min(max(n_neighbors, 3), (cells.n - 1) / 2))
        potential, bandwidth, tied = initial_potential.estimate(cells.geometry)
        bandwidth = bandwidth * np.sqrt(perplexity / _START_PERPLEXITY)
        potential = potential - bandwidth * np.log(perplexity) / 2
        lowest, k = bandwidth / _NARROWING, _candidates(perplexity)
        start, heavy, sweeps = Ranking.of(potential, bandwidth), None, 0
        for round_number in range(_MOST_ROUNDS):
            ranking = Ranking.of(potential, bandwidth)
            columns, _, expected = search.heaviest(cells, ranking, k, plan.edge_search)
            edges = Edges.directed(columns, cells.n)
            del columns, _
            # Tied rows would all move to the same new columns: last round's heavy edges stay.
            edges = (edges if heavy is None else edges.union(heavy)).symmetric()
            costs = cells.geometry.costs(edges, potential, potential)
            rows = Rows(edges, costs, ranking, perplexity, lowest)
            astray = np.abs(rows.sweep(_ROUND_SWEEPS)) > _ASTRAY
            moved = np.abs(rows.potential - potential) / rows.bandwidth
            potential, bandwidth, sweeps = rows.potential, rows.bandwidth, sweeps + _ROUND_SWEEPS
            # Only the start shows ties as ties: the sweeps break them by which edges were chosen.
            judge = start if tied else Ranking.of(potential, bandwidth)
            recall = audit.recall(cells, judge, edges, int(perplexity))
            # The search chose by the start. Where that misled it, it chooses again.
            sound = recall >= np.fmin(_SOUND_RECALL, expected) and astray.mean() < _FEW
            # All pairs are cheap enough to be searched until the choice no longer changes.
            settled = round_number > 0 and float(np.quantile(moved, 1 - _FEW)) < _SETTLED
            if (
                (settled and sound)
                if plan.search == "all pairs"
                else (sound or round_number == _MOST_LIST_ROUNDS)
            ):
                break
            heavy = rows.edges.where(rows.log_weights() > -np.log(4 * perplexity))
        contrast = None
        if request.depth is not None:
            weights = rows.edges.matrix(np.exp(rows.log_weights()))
            rows.set_contrast(contrast := local_contrast(request.depth, weights))
            del weights
        rows.sweep(_FINAL_SWEEPS)
        rows.sweep(_BALANCING_SWEEPS, adapt=False)
        sweeps += _FINAL_SWEEPS + _BALANCING_SWEEPS
        even = request.noisy and request.perplexity is None and perplexity <= even_rows.WIDEST
        solved = cls(
            rows.potential, rows.bandwidth, float(perplexity), rows.repulsion, sweeps, even, tied
        )
        if n_neighbors > k:  # these only fill the lists; in the solve they would narrow the rows
            ranking = Ranking.of(rows.potential, rows.bandwidth)
            columns = search.heaviest(cells, ranking, n_neighbors, plan.edge_search).columns
            edges = Edges.directed(columns, cells.n).union(rows.edges).symmetric()
            rows.move_to(edges, cells.geometry.costs(edges, rows.origin, rows.origin))
        edges, log_weights = rows.edges, rows.log_weights()
        del rows, costs
        floor = pruning.log_floor(log_weights, perplexity)
        evened = even_rows.evened(edges, log_weights, floor, perplexity, contrast) if even else None
        return solved, Candidates(edges, log_weights, recall, floor, evened)

    def store(self, found: Candidates, cells: DistinctCells, n_neighbors: int) -> StoredWeights:
        edges, log_weights, _, floor, evened = found
        to_store = log_weights if evened is None else evened
        stored = pruning.for_umap(edges, to_store, cells.order, n_neighbors, self.perplexity, floor)
        if evened is None:
            return stored
        mass = float(np.exp(log_weights[log_weights >= floor]).sum(dtype=float)) / cells.n
        ranked = pruning.heaviest(edges, log_weights, cells.order, n_neighbors)
        return StoredWeights(stored.weights, min(1, mass), ranked=ranked)

    def extend(self, new: NewCells, n_neighbors: int) -> tuple[Links, Csr]:
        """Each new cell is solved alone."""
        # A wide row lowers a cell's potential without making it any less of a neighbour.
        ranked = self.potential + self.bandwidth * np.log(self.perplexity) / 2
        # A solved row also got the edges of the cells that chose it: about a third more.
        edges, distances = links = new.link(
            ranked, float(np.quantile(self.bandwidth, 0.01)), _candidates(self.perplexity) * 4 // 3
        )
        costs = edges.shifted(distances, np.zeros(edges.n), -self.potential)
        around = edges.row_sums(self.bandwidth[edges.indices]) / edges.degree
        first = Ranking(-edges.row_maxima(-costs), around, self.potential, self.bandwidth)
        costs = edges.shifted(costs, -first.row_potential, np.zeros(len(ranked))).astype(np.float32)
        rows = Rows(edges, costs, first, self.perplexity, around / _NARROWING, new_cells=True)
        rows.sweep(_NEW_CELL_SWEEPS)
        return links, edges.softmax(rows.log_weights())

    def perplexities(self, stored: StoredWeights, cells: DistinctCells) -> tuple[float, float]:
        order = cells.order
        # Copies add edges to each other, so their rows are wider or narrower by design.
        alone = np.flatnonzero(order.to_caller(np.bincount(order.row_of_cell)) == 1)
        judged = len(alone) > order.n_cells / 2 and not self.tied
        rows = alone if judged else np.arange(order.n_cells)
        reached = audit.median_perplexity(stored.weights, rows)
        aim = max(self.perplexity, reached) if self.evened else self.perplexity
        return reached, aim if judged else np.nan

    def converted(self, convert: Callable[[Array], Array]) -> Adaptive:
        return replace(self, potential=convert(self.potential), bandwidth=convert(self.bandwidth))

    @property
    def cell_bandwidth(self) -> Array:
        return self.bandwidth

    @property
    def iterations(self) -> int:
        return self.sweeps


def _candidates(perplexity: float) -> int:
    """How many entries of each row are searched for: they hold over 95% of it (empirical)."""
    return max(20, int(3 * perplexity))
