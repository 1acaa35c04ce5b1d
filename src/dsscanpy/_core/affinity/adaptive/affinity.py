"""The adaptive affinity: one bandwidth per cell, unit row sums, rows of equal perplexity.

`log W_ij = (f_i + f_j - D_ij) / e_ij - κ r_i r_j`, with `e_ij = (e_i + e_j) / 2`. The last term
is present where depth is known; `depth_term.py` explains it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core.affinity import audit
from dsscanpy._core.affinity.adaptive import even, prune, solve
from dsscanpy._core.affinity.adaptive.sweeps import Rows
from dsscanpy._core.affinity.interface import Affinity, KernelRequest, StoredWeights
from dsscanpy._core.search.ranking import Ranking

if TYPE_CHECKING:
    from collections.abc import Callable

    from dsscanpy._core.affinity.new_cells import Links, NewCells
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.types import Array, Csr

# New cells get more sweeps than a round has, since their start is rougher and no balancing follows.
_NEW_CELL_SWEEPS = 20


@dataclass(frozen=True)
class Adaptive(Affinity):
    """The kernel's `f`, `e` and `κ`, for rows of this perplexity."""

    potential: Array
    bandwidth: Array
    perplexity: float
    depth_repulsion: float
    sweeps: int
    # If the rows were evened, those that noise ranks are stored wider than `perplexity`.
    evened: bool = False
    # If the distances are tied, rows are flat at any bandwidth, and no perplexity can be asked.
    tied: bool = False

    @classmethod
    def build(
        cls, cells: DistinctCells, request: KernelRequest
    ) -> tuple[Adaptive, StoredWeights, float]:
        """Solve the kernel, even out the rows that noise ranks, and prune."""
        solution = solve.solve(cells, request)
        cells.drop_coordinates()
        floor, evens = prune.log_floor(solution), even.applies(request, solution.perplexity)
        order, n_neighbors, kernels_own = cells.order, request.n_neighbors, None
        if evens:  # Even weights no longer say which neighbours are nearest.
            kernels_own = prune.mass_and_lists(solution, floor, order, n_neighbors)
            even.even(solution, floor)
        stored = prune.prune(solution, floor, order, n_neighbors, kernels_own)
        kernel, recall = cls._of(solution, evened=evens), solution.recall
        del solution
        return kernel, stored if order.n_copied else stored.to_caller(order), recall

    @classmethod
    def _of(cls, solution: solve.Solution, *, evened: bool) -> Adaptive:
        return cls(
            solution.potential,
            solution.bandwidth,
            solution.perplexity,
            solution.depth_repulsion,
            solution.sweeps,
            evened,
            solution.tied,
        )

    def extend(self, new: NewCells, n_neighbors: int) -> tuple[Links, Csr]:
        """Each new cell is solved alone."""
        # A wide row lowers a cell's potential without making it any less of a neighbour.
        ranked = self.potential + self.bandwidth * np.log(self.perplexity) / 2
        # A solved row also got the edges of the cells that chose it, which add about a third.
        k = solve.n_candidates(self.perplexity) * 4 // 3
        edges, distances = links = new.link(ranked, float(np.quantile(self.bandwidth, 0.01)), k)
        costs = edges.shifted(distances, np.zeros(edges.n), -self.potential)
        around = edges.row_sums(self.bandwidth[edges.indices]) / edges.degree
        first = Ranking(-edges.row_maxima(-costs), around, self.potential, self.bandwidth)
        costs = edges.shifted(costs, -first.row_potential, np.zeros(len(ranked))).astype(np.float32)
        rows = Rows(edges, costs, first, self.perplexity, around / solve.NARROWING, new_cells=True)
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
