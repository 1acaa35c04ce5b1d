"""The third stage: drop the light edges, and balance the rest within the range that UMAP keeps."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from dsscanpy._core.affinity import neighbor_lists
from dsscanpy._core.affinity.adaptive.solve import Solution
from dsscanpy._core.affinity.interface import TOLERANCE, StoredWeights
from dsscanpy._core.geometry import copies
from dsscanpy._core.geometry.order import CellOrder
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import in_place
from dsscanpy._core.sparse import hubs
from dsscanpy._core.sparse.balance import balanced
from dsscanpy._core.sparse.edges import LOG_TINY, Edges
from dsscanpy._core.types import Array, Csr

# UMAP drops edges under 1/200 of the heaviest, and scanpy before 1.12.1 lets it do so in place.
_UMAP_RANGE = 199
# No weight is more than this many times a row's typical one, so that no pair sets that range.
_HEAVIEST = 7.5
# The range reaches this far above the heaviest weight, to leave room for what balancing adds.
_HEADROOM = 1.2
# No weight with a log this low counts, and it is still a normal float32.
_LOG_NEGLIGIBLE = -60
# Sinkhorn's symmetric step has the power 0.5. This longer one, with momentum, is 3 times as fast.
_SWEEP_POWER = 1.05
# Each step repeats this share of the one before.
_MOMENTUM = 0.33
# Where a log row sum is larger than this, only the plain step is safe.
_LINEAR = 0.1
# Only a row's unclamped weight follows its scale, so its step is divided by that share. The share
# is taken to be at least this.
_LEAST_FREE = 0.2
# Rows at the edge of a clamp could then swing for ever, so after this many sweeps it is left out.
_BOLD_SWEEPS = 60
# Balancing gives up after this many sweeps. Ordinary graphs take some dozens.
_MOST_SWEEPS = 600
# Rows that do not settle get more edges at most this often. Only exact ties have needed it twice.
_MOST_WIDENINGS = 3


class _Balanced(NamedTuple):
    weights: Csr
    kept_mass: float


def log_floor(solution: Solution) -> float:
    """The lightest log weight of the kernel that UMAP would keep."""
    heaviest = float(np.exp(min(0, solution.log_weights.max())))
    high = min(_cap(solution.perplexity), _HEADROOM * heaviest)
    return float(np.float32(np.log(high / _UMAP_RANGE)))


def prune(
    solution: Solution,
    floor: float,
    order: CellOrder,
    n_neighbors: int,
    kernels_own: tuple[float, Array] | None,
) -> StoredWeights:
    """Store the log weights from `floor` up: between rows, or between cells if there are copies.

    The mass that was kept and the lists follow from those, unless `kernels_own` gives them.
    """
    edges, log_weights = solution.edges, solution.log_weights
    weights, mass = _for_umap(edges, log_weights, order, n_neighbors, solution.perplexity, floor)
    if kernels_own:
        return StoredWeights(weights, *kernels_own)
    unpruned = partial(_unpruned, edges, log_weights, order, n_neighbors)
    return StoredWeights(weights, mass, neighbor_lists.heaviest(weights, n_neighbors, unpruned))


def mass_and_lists(
    solution: Solution, floor: float, order: CellOrder, n_neighbors: int
) -> tuple[float, Array]:
    """The kernel's mass from `floor` up, and each row's neighbours by its weights."""
    edges, own = solution.edges, solution.log_weights
    mass = min(1, float(np.exp(own[own >= floor]).sum(dtype=float)) / edges.n)
    unpruned = partial(_unpruned, edges, own, order, n_neighbors)
    if order.n_copied:
        return mass, neighbor_lists.heaviest(unpruned(), n_neighbors)
    places, keep = edges.largest(own, n_neighbors - 1), np.zeros(len(edges), dtype=bool)
    keep[places[places >= 0]] = True
    edges, kept = edges.with_values(keep, own)
    weights = edges.matrix(np.exp(np.clip(kept, _LOG_NEGLIGIBLE, 0, out=kept), out=kept))
    return mass, neighbor_lists.heaviest(weights, n_neighbors, unpruned)


def _cap(perplexity: float) -> float:
    return min(1, _HEAVIEST / perplexity)


def _fewest_edges(n_neighbors: int, perplexity: float) -> int:
    """How many edges each row keeps, however light. More than the perplexity would widen it."""
    return min(n_neighbors - 1, max(2, int(np.ceil(perplexity)) - 1))


def _for_umap(
    edges: Edges,
    log_weights: Array,
    order: CellOrder,
    n_neighbors: int,
    perplexity: float,
    floor: float,
) -> _Balanced:
    """Keep the log weights from `floor` up, and raise each row's heaviest few to it."""
    k, cap = _fewest_edges(n_neighbors, perplexity), _cap(perplexity)
    high = _UMAP_RANGE * float(np.exp(floor))
    if order.n_copied:
        return _settled(_unpruned(edges, log_weights, order, n_neighbors), high, cap, k)
    return _pruned(edges, log_weights, high, k) or _loosened(
        edges.matrix(np.exp(np.clip(log_weights, _LOG_NEGLIGIBLE, 0, dtype=np.float64))), cap, k
    )


def _unpruned(edges: Edges, log_weights: Array, order: CellOrder, n_neighbors: int) -> Csr:
    weights = edges.matrix(np.exp(np.clip(log_weights, LOG_TINY, 0, dtype=np.float64)))
    return copies.spread(weights, order, n_neighbors) if order.n_copied else weights


def _settled(weights: Csr, high: float, cap: float, k: int) -> _Balanced:
    weights.data = np.maximum(weights.data, np.exp(_LOG_NEGLIGIBLE))
    log_weights = np.log(weights.data).astype(np.float32)
    return _pruned(Edges.of(weights), log_weights, high, k) or _loosened(weights, cap, k)


def _loosened(weights: Csr, cap: float, k: int) -> _Balanced:
    """Store rows that do not settle, as in nearly closed sets or around shared hubs."""
    # New edges reach this far on both sides, so that they alone could fill a row.
    reach = max(2, (k + 2) // 2)
    for attempt in range(_MOST_WIDENINGS + 1):
        if attempt or hubs.n_unmatched(Edges.of(weights)):
            extra = hubs.relief(weights, reach).edges
            weights = weights + extra.matrix(np.full(len(extra), 0.5 / reach))
        free = balanced(weights, TOLERANCE / 10)
        free.data = np.maximum(free.data, 1e-30).astype(np.float32)
        high = min(cap, _HEADROOM * float(free.data.max()))
        if stored := _pruned(Edges.of(free), np.log(free.data), high, k):
            return stored
    return _Balanced(free, 1.0)


def _pruned(edges: Edges, log_weights: Array, high: float, k: int) -> _Balanced | None:
    """Prune, then rebalance with the weights held within UMAP's range; None if that fails."""
    low = high / _UMAP_RANGE
    threshold = np.full(edges.n, np.log(low), dtype=np.float32)
    short = np.flatnonzero(edges.row_sums(log_weights >= threshold[0]) < k)
    rows = edges.matrix(log_weights)[short]
    places = Edges.of(rows).largest(rows.data, k)
    threshold[short] = np.min(rows.data[places], axis=1, where=places >= 0, initial=np.inf)
    edges, kept = edges.with_values(edges.reaching(log_weights, threshold), log_weights)
    weights = np.exp(np.clip(kept, _LOG_NEGLIGIBLE, 0, out=kept), out=kept)
    sums, scale = np.empty(edges.n), np.ones(edges.n)

    def clamp(rows: slice, out: Array) -> None:
        _clamped(rows.start, rows.stop, edges.indptr, edges.indices, weights, scale, low, high,
                 out, sums, free)  # fmt: skip

    def advance(rows: slice, least_free: float) -> float:
        clamp(rows, weights[:0])
        return _rescale(
            scale[rows], step[rows], sums[rows], free[rows], least_free, following[rows]
        )

    step, free, following = np.zeros(edges.n), np.empty(edges.n), np.empty(edges.n)
    for sweep in range(_MOST_SWEEPS):
        least_free = _LEAST_FREE if sweep < _BOLD_SWEEPS else 1.0
        if max(workers.map_local(advance, edges.long_spans, least_free)) <= TOLERANCE:
            kept_mass = min(1, float(weights.sum(dtype=np.float64)) / edges.n)
            workers.run_local(clamp, edges.long_spans, weights)
            return _Balanced(edges.matrix(weights), kept_mass)
        scale, following = following, scale
    return None


@in_place
def _rescale(
    scale: Array, step: Array, sums: Array, free: Array, least_free: float, following: Array
) -> float:
    """Write the `following` scale, and return the largest error of a sum; NaN counts as endless."""
    worst = 0.0
    for i in range(len(scale)):
        worst = max(worst, abs(sums[i] - 1) if sums[i] == sums[i] else np.inf)
        error = np.log(sums[i])
        pull = error / max(free[i] / sums[i], least_free)
        step[i] = _MOMENTUM * step[i] - _SWEEP_POWER * pull if abs(error) < _LINEAR else -pull / 2
        following[i] = min(max(scale[i] * np.exp(step[i]), 1e-30), 1e30)
    return worst


@in_place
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
    free: Array,
) -> None:
    for i in range(start, stop):
        total, unclamped = 0.0, 0.0
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            weight = weights[at] * (scale[i] * scale[np.uint64(indices[at])])
            unclamped += weight * ((low < weight) & (weight < high))
            weight = min(max(weight, low), high)
            if len(out):
                out[at] = weight
            total += weight
        sums[i], free[i] = total, unclamped
