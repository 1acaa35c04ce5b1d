"""From an adaptive kernel's entries to the stored graph: pruned, rebalanced, and safe from UMAP."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsscanpy._core.geometry import copies
from dsscanpy._core.geometry.order import CellOrder
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.sparse import hubs
from dsscanpy._core.sparse.balance import balanced
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr

TOLERANCE = 1e-6  # of a stored row's sum: about what float32 weights can hold
_UMAP_RANGE = 199  # UMAP drops edges under 1/200 of the heaviest, and older scanpy does so in place
_HEAVIEST = 7.5  # times a row's typical weight; the cap keeps one pair from setting that range
_HEADROOM = 1.2  # over the heaviest weight, for what rebalancing adds to it
_LOG_NEGLIGIBLE = -60  # no weight this light counts, and it is still a normal float32
_SWEEP_POWER = 0.7  # Sinkhorn's symmetric step has 0.5; a longer one is faster (empirical)
_MOST_SWEEPS = 600  # ordinary graphs take some dozens
_MOST_WIDENINGS = 3  # one has sufficed in every test but those of many exact ties


@dataclass(frozen=True)
class StoredWeights:
    """The weights between cells, and how much of each row's mass pruning kept, on average."""

    weights: Csr
    kept_mass: float

    @property
    def residual(self) -> float:
        """The largest error of a row sum."""
        return float(np.abs(Edges.of(self.weights).row_sums(self.weights.data) - 1).max())


def for_umap(
    edges: Edges, log_weights: Array, order: CellOrder, n_neighbors: int, perplexity: float
) -> StoredWeights:
    """Keep the weights that UMAP keeps, raising each row's `n_neighbors - 1` heaviest to them."""
    if order.n_copied:
        weights = edges.matrix(np.exp(np.clip(log_weights, _LOG_NEGLIGIBLE, 0)))
        weights = copies.spread(weights, order, n_neighbors)
        edges, log_weights = Edges.of(weights), np.log(weights.data).astype(np.float32)
    cap = max(0.5 * bool(order.n_copied), min(1, _HEAVIEST / perplexity))
    stored = _pruned(edges, log_weights, cap, n_neighbors - 1)
    if stored is None:  # slow sweeps mean nearly closed sets, which Newton's method settles
        start = edges.matrix(np.exp(np.maximum(log_weights, _LOG_NEGLIGIBLE).astype(np.float64)))
        for _ in range(_MOST_WIDENINGS):
            free = balanced(start, TOLERANCE / 10)
            free.data = np.maximum(free.data, 1e-30).astype(np.float32)
            if stored := _pruned(Edges.of(free), np.log(free.data), cap, n_neighbors - 1):
                break
            extra = hubs.relief(start, n_neighbors).edges
            start = start + extra.matrix(np.full(len(extra), 0.5 / n_neighbors))
        stored = stored or StoredWeights(free, 1.0)
    if order.n_copied:
        return stored
    return StoredWeights(order.pairs_to_caller(stored.weights), stored.kept_mass)


def _pruned(edges: Edges, log_weights: Array, cap: float, k: int) -> StoredWeights | None:
    """Prune, then rebalance with the weights held within UMAP's range; None if that fails."""
    high = min(cap, _HEADROOM * float(np.exp(min(0, log_weights.max()))))
    low = high / _UMAP_RANGE
    threshold = np.full(edges.n, np.log(low), dtype=np.float32)
    short = np.flatnonzero(edges.row_sums(log_weights >= threshold[0]) < k)
    rows = edges.matrix(log_weights)[short]
    places = Edges.of(rows).largest(rows.data, k)
    threshold[short] = np.min(rows.data[places], axis=1, where=places >= 0, initial=np.inf)
    keep = edges.reaching(log_weights, threshold)
    edges, weights = edges.where(keep), np.exp(np.clip(log_weights[keep], _LOG_NEGLIGIBLE, 0))
    out, sums, scale = np.empty_like(weights), np.empty(edges.n), np.ones(edges.n)

    def evaluate(rows: slice) -> None:
        _clamped(rows.start, rows.stop, edges.indptr, edges.indices, weights, scale, low, high,
                 out, sums)  # fmt: skip

    for _ in range(_MOST_SWEEPS):
        workers.run_local(evaluate, edges.spans)
        if np.abs(sums - 1).max() <= TOLERANCE:
            kept_mass = min(1, float(weights.sum(dtype=np.float64)) / edges.n)
            return StoredWeights(edges.matrix(out), kept_mass)
        np.clip(scale * sums**-_SWEEP_POWER, 1e-30, 1e30, out=scale)
    return None


@compiled
def _clamped(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    weights: Array,
    scale: Array,
    low: float,
    high: float,
    out: Array,
    sums: Array,
) -> None:
    for i in range(start, stop):
        total = 0.0
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            weight = weights[at] * (scale[i] * scale[np.uint64(indices[at])])
            weight = min(max(weight, low), high)
            out[at] = weight
            total += weight
        sums[i] = total
