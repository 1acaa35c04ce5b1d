"""The paper's affinity: `log W_ij = (f_i + f_j - D_ij) / ε`, with one ε for all cells."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core import search
from dsscanpy._core.affinity import audit, neighbor_lists
from dsscanpy._core.affinity.interface import TOLERANCE, Affinity, KernelRequest, StoredWeights
from dsscanpy._core.affinity.one_bandwidth import scaling
from dsscanpy._core.affinity.one_bandwidth.kernel import Kernel, log_entries
from dsscanpy._core.geometry import copies
from dsscanpy._core.search.ranking import BestColumns, Ranking
from dsscanpy._core.sparse.balance import balanced
from dsscanpy._core.sparse.edges import Edges

if TYPE_CHECKING:
    from collections.abc import Callable

    from dsscanpy._core.affinity.new_cells import Links, NewCells
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.types import Array, Csr

# A row keeps this much of its mass. What is dropped moves no eigenvalue by more than about 0.001.
_KEPT_MASS = 0.999
# Rows around copies are balanced again to this, which is below any `tol` that float64 can meet.
_EXACT_TOLERANCE = 1e-10


class _Entries(NamedTuple):
    """Nearly balanced log weights on the edges that a search found, and that search's recall."""

    edges: Edges
    log_weights: Array
    recall: float


@dataclass(frozen=True)
class OneBandwidth(Affinity):
    """The graph of a solved scaling."""

    scaling: scaling.Scaling

    @classmethod
    def build(
        cls, cells: DistinctCells, request: KernelRequest
    ) -> tuple[OneBandwidth, StoredWeights, float]:
        solved, entries = cls._solve(cells, request)
        return solved, solved._store(entries, cells, request.n_neighbors), entries.recall

    @classmethod
    def _solve(cls, cells: DistinctCells, request: KernelRequest) -> tuple[OneBandwidth, _Entries]:
        k = cells.plan.entries_per_row(cells.n, request.n_neighbors)
        solved = scaling.solve(cells, request.bandwidth, request.perplexity, request.tolerance)
        if cells.plan.stores_all_pairs:
            return cls(solved), _every_entry(solved.kernel, cells)
        ranking = Ranking.of(solved.potential, solved.bandwidth)
        best = search.heaviest(cells, ranking, k, cells.plan.edge_search)
        edges = _holding_the_mass(best, request.n_neighbors)
        log_weights = solved.kernel.on(edges, cells.geometry.on(edges))
        whole = cells.plan.edge_search in ("all pairs", "all lists")
        recall = 1.0 if whole else audit.recall(cells, ranking, edges, request.n_neighbors)
        return cls(solved), _Entries(edges, log_weights, recall)

    def _store(self, entries: _Entries, cells: DistinctCells, n_neighbors: int) -> StoredWeights:
        weights = entries.edges.matrix(entries.edges.exp(entries.log_weights))
        if cells.plan.stores_all_pairs:
            matrix, kept_mass = _between_all_cells(weights, cells, n_neighbors), 1.0
        else:
            kept_mass = min(1, float(weights.data.sum()) / cells.n)
            matrix = balanced(copies.spread(weights, cells.order, n_neighbors), TOLERANCE / 2)
            matrix.data = np.maximum(matrix.data, np.finfo(np.float32).tiny).astype(np.float32)
        return StoredWeights(matrix, kept_mass, neighbor_lists.heaviest(matrix, n_neighbors))

    def whole(self, cells: DistinctCells, n_neighbors: int) -> Csr:
        """Every entry, in float64 and in the caller's order."""
        edges, log_weights, *_ = _every_entry(self.scaling.kernel, cells)
        return _between_all_cells(edges.matrix(edges.exp(log_weights)), cells, n_neighbors)

    def extend(self, new: NewCells, n_neighbors: int) -> tuple[Links, Csr]:
        k = new.cells.plan.entries_per_row(max(new.cells.geometry.shape), n_neighbors)
        links = new.link(self.scaling.potential, self.scaling.bandwidth, k)
        kernel = Kernel(np.zeros(links.edges.n), self.scaling.potential, self.scaling.bandwidth)
        return links, links.edges.softmax(kernel.on(*links))

    def perplexities(self, stored: StoredWeights, cells: DistinctCells) -> tuple[float, float]:
        """These are of whole rows, since the bandwidth is chosen on those, whatever is stored."""
        return self.scaling.perplexity, self.scaling.wanted_perplexity

    def converted(self, convert: Callable[[Array], Array]) -> OneBandwidth:
        return OneBandwidth(self.scaling.converted(convert))

    @property
    def cell_bandwidth(self) -> Array:
        return np.full(len(self.scaling.potential), self.scaling.bandwidth)

    @property
    def iterations(self) -> int:
        return self.scaling.iterations


def _every_entry(kernel: Kernel, cells: DistinctCells) -> _Entries:
    entries = log_entries(cells.geometry, kernel)
    return _Entries(Edges.of(entries), entries.data, 1.0)


def _between_all_cells(weights: Csr, cells: DistinctCells, n_neighbors: int) -> Csr:
    weights = copies.spread(weights, cells.order, n_neighbors)
    return balanced(weights, _EXACT_TOLERANCE) if cells.order.n_copied else weights


def _holding_the_mass(best: BestColumns, n_neighbors: int) -> Edges:
    """Of each row's entries, the heaviest that hold `_KEPT_MASS`, and at least its neighbours."""
    log_weights = np.sort(-2 * best.scores, axis=1)[:, ::-1]
    mass = np.cumsum(np.exp(np.clip(log_weights, -80, 0)), axis=1)
    last = np.clip((mass < _KEPT_MASS).sum(axis=1), n_neighbors - 2, mass.shape[1] - 1)
    lightest = log_weights[np.arange(len(last)), last]
    del log_weights, mass
    columns = np.where(-2 * best.scores >= lightest[:, None], best.columns, -1)
    return Edges.directed(columns, len(columns)).symmetric()
