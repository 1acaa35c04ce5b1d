"""From a solved affinity to the matrices that are stored: pruned, rebalanced, in cell order."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dsscanpy._core import search, workers
from dsscanpy._core.adaptive import Affinity
from dsscanpy._core.balance import balance
from dsscanpy._core.cells import Cells
from dsscanpy._core.edges import Edges, siblings
from dsscanpy._core.moments import Kernel
from dsscanpy._core.space import Graph, Space
from dsscanpy._core.types import Array, Csr, compiled

TOLERANCE = 1e-6
_UMAP_RANGE = 199  # UMAP drops edges under 1/200 of the heaviest, and older scanpy does so in place
_HEAVIEST = 7.5  # times a row's typical weight; the cap keeps one pair from setting that range
_MOST_SWEEPS = 600
_MOST_WIDENINGS = 3
_KEPT_MASS = 0.999
_STORED_ENTRIES = 20_000_000


@dataclass(frozen=True)
class Stored:
    """The weights between cells, and how much of each row's mass pruning kept, on average."""

    weights: Csr
    kept_mass: float

    @property
    def residual(self) -> float:
        """The largest error of a row sum."""
        return float(np.abs(Edges.of(self.weights).row_sums(self.weights.data) - 1).max())


def of_adaptive(affinity: Affinity, cells: Cells, n_neighbors: int, perplexity: float) -> Stored:
    """Keep the weights that UMAP keeps, raising each row's `n_neighbors - 1` heaviest to them."""
    edges, log_weights, copies = affinity.edges, affinity.log_weights, cells.copies
    if copies.n_involved:
        weights = edges.matrix(np.exp(np.clip(log_weights, -60, 0)))
        weights = copies.spread(weights, n_neighbors)
        edges, log_weights = Edges.of(weights), np.log(weights.data).astype(np.float32)
    cap = max(0.5 * bool(copies.n_involved), min(1, _HEAVIEST / perplexity))
    stored = _pruned(edges, log_weights, cap, n_neighbors - 1)
    if stored is None:  # slow sweeps mean nearly closed sets, which Newton's method settles
        start = edges.matrix(np.exp(np.maximum(log_weights, -60).astype(np.float64)))
        for _ in range(_MOST_WIDENINGS):
            free = _balanced(start, TOLERANCE / 10)
            free.data = np.maximum(free.data, 1e-30).astype(np.float32)
            if stored := _pruned(Edges.of(free), np.log(free.data), cap, n_neighbors - 1):
                break
            start = _widened(start, n_neighbors)
        stored = stored or Stored(free, 1.0)
    if copies.n_involved:
        return stored
    return Stored(copies.spread(stored.weights, n_neighbors), stored.kept_mass)


def of_scaling(kernel: Kernel, cells: Cells, n_neighbors: int, found: search.Found) -> Stored:
    """Keep, of each row's `found` entries, those that hold 99.9% of its mass."""
    log_weights = np.sort(found.scores / -kernel.bandwidth, axis=1)[:, ::-1]
    mass = np.cumsum(np.exp(np.clip(log_weights, -80, 0)), axis=1)
    last = np.clip((mass < _KEPT_MASS).sum(axis=1), n_neighbors - 2, mass.shape[1] - 1)
    lightest = log_weights[np.arange(len(last)), last]
    columns = np.where(found.scores / -kernel.bandwidth >= lightest[:, None], found.columns, -1)
    del log_weights, mass
    edges = Edges.directed(columns, cells.space.n).symmetric()
    weights = edges.exp(kernel.on(edges, cells.space.on(edges)))
    kept_mass = min(1, float(weights.sum()) / edges.n)
    matrix = _balanced(cells.copies.spread(edges.matrix(weights), n_neighbors), TOLERANCE / 2)
    matrix.data = np.maximum(matrix.data, np.finfo(np.float32).tiny).astype(np.float32)
    return Stored(matrix, kept_mass)


def stored_entries(n: int, n_neighbors: int) -> int:
    """The most entries that a row of a one-bandwidth graph chooses."""
    return max(n_neighbors - 1, int(np.clip(_STORED_ENTRIES / n, 64, 1500)))


def whole(kernel: Kernel, cells: Cells, n_neighbors: int) -> Csr:
    """Every entry of the scaled kernel, in float64."""
    weights = log_entries(cells.space, kernel)
    Edges.of(weights).exp(weights.data)
    if not cells.copies.n_involved:
        return weights
    return _balanced(cells.copies.spread(weights, n_neighbors), 1e-10)


def log_entries(space: Space, kernel: Kernel) -> Csr:
    """The log of the kernel on all pairs off the diagonal, for a space without lists."""
    n = space.n
    if isinstance(space, Graph):
        edges = Edges.of(space.distances)
        return edges.matrix(kernel.on(edges, space.on(edges)))
    index_type = np.int32 if n * (n - 1) < 2**31 else np.int64
    indices, data = np.empty((n, n - 1), dtype=index_type), np.empty((n, n - 1))

    def fill(rows: slice) -> None:
        for tile in space.tiles(rows):
            by_row = tile.row_term - kernel.row_potential[tile.rows]
            _off_diagonal(tile.rows.start, tile.cross, by_row, tile.column_term - kernel.potential,
                          kernel.bandwidth, data[tile.rows], indices[tile.rows])  # fmt: skip

    workers.run_local(fill, space.tasks())
    indptr = np.arange(n + 1, dtype=index_type) * (n - 1)
    return sparse.csr_matrix((data.ravel(), indices.ravel(), indptr), (n, n))


def neighbor_distances(weights: Csr, bandwidth: Array, k: int) -> Csr:
    """Each row's `k` heaviest neighbours, nearest first, at the distance `√(-e_ij log W_ij)`."""
    edges = Edges.of(weights)
    places = edges.largest(weights.data, k)
    columns, values = np.empty(places.shape, weights.indices.dtype), np.empty(places.shape)

    def fill(rows: slice) -> None:
        chosen = weights.indices[places[rows]]
        # A weight of 1 would give a zero, which readers take for a missing entry.
        surprise = np.maximum(-np.log(weights.data[places[rows]].astype(np.float64)), 1e-9)
        length = np.sqrt((bandwidth[rows, None] + bandwidth[chosen]) / 2 * surprise)
        order = np.argsort(length, axis=1, kind="stable")
        columns[rows] = np.take_along_axis(chosen, order, axis=1)
        values[rows] = np.take_along_axis(length, order, axis=1)

    workers.run_local(fill, workers.spans(edges.n, 8192))
    indptr = np.arange(edges.n + 1) * k
    return sparse.csr_matrix((values.ravel(), columns.ravel(), indptr), weights.shape)


def _pruned(edges: Edges, log_weights: Array, cap: float, k: int) -> Stored | None:
    """Prune, then rebalance with the weights held within UMAP's range; None if that fails."""
    high = min(cap, 1.2 * float(np.exp(min(0, log_weights.max()))))
    low = high / _UMAP_RANGE
    threshold = np.full(edges.n, np.log(low), dtype=np.float32)
    short = np.flatnonzero(edges.row_sums(log_weights >= threshold[0]) < k)
    rows = edges.matrix(log_weights)[short]
    places = Edges.of(rows).largest(rows.data, k)
    threshold[short] = np.min(rows.data[places], axis=1, where=places >= 0, initial=np.inf)
    keep = edges.reaching(log_weights, threshold)
    edges, weights = edges.where(keep), np.exp(np.clip(log_weights[keep], -60, 0))
    out, sums, scale = np.empty_like(weights), np.empty(edges.n), np.ones(edges.n)

    def evaluate(rows: slice) -> None:
        _clamped(rows.start, rows.stop, edges.indptr, edges.indices, weights, scale, low, high,
                 out, sums)  # fmt: skip

    for _ in range(_MOST_SWEEPS):
        workers.run_local(evaluate, edges.spans)
        if np.abs(sums - 1).max() <= TOLERANCE:
            return Stored(edges.matrix(out), min(1, float(weights.sum(dtype=np.float64)) / edges.n))
        np.clip(scale * sums**-0.7, 1e-30, 1e30, out=scale)
    return None


def _widened(weights: Csr, reach: int) -> Csr:
    """Link the rows that sweeps leave short. Ties cause this: such rows all chose the same hubs."""
    edges, scale = Edges.of(weights), np.ones(weights.shape[0])
    for _ in range(30):
        sums = scale * (weights @ scale)
        scale /= np.sqrt(sums)
    starved = np.flatnonzero(sums < 0.999)
    hubs = edges.indices[edges.largest(edges.degree[edges.indices], 1)[starved, 0]]
    extra = siblings(edges, starved, hubs, reach)
    return weights + extra.matrix(np.full(len(extra), 0.5 / reach))


def _balanced(weights: Csr, tolerance: float) -> Csr:
    edges, log_weights = Edges.of(weights), np.log(weights.data, dtype=np.float64)
    u = balance(edges, log_weights, tolerance)[0]
    return edges.matrix(edges.exp(edges.shifted(log_weights, u, u)))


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


@compiled
def _off_diagonal(
    first_row: int,
    cross: Array,
    row_term: Array,
    column_term: Array,
    bandwidth: float,
    exponents: Array,
    columns: Array,
) -> None:
    for r in range(len(cross)):
        for place in range(exponents.shape[1]):
            j = place + (place >= first_row + r)
            exponent = -(cross[r, j] + (row_term[r] + column_term[j])) / bandwidth
            exponents[r, place], columns[r, place] = exponent, j
