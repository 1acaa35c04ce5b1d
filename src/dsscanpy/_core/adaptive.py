"""The adaptive affinity: one bandwidth per cell, unit row sums, rows of equal perplexity.

`log W_ij = (f_i + f_j - D_ij) / e_ij - κ r_i r_j`, with `e_ij = (e_i + e_j) / 2`. The last term
is present where depth is known; `depth.py` explains it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core import search, start, workers
from dsscanpy._core.depth import local_contrast
from dsscanpy._core.edges import Edges, siblings
from dsscanpy._core.search import Found, Ranking
from dsscanpy._core.simd import exp_nonpositive
from dsscanpy._core.space import Graph, Space
from dsscanpy._core.types import Array, compiled, vectorised

if TYPE_CHECKING:
    from collections.abc import Callable

_FLOOR = 0.05  # of the neighbours' bandwidth, below which a cell's own no longer matters
_CEILING = 4.0  # times the candidates' bandwidth: a distant group narrows instead of leaking
_NARROWEST = 1 / 3  # of the perplexity, so that a lone outlier does not close a pair
_MOST_ROUNDS = 8
_SECOND_SEARCH_CELLS = 50_000  # above, the search is most of the time, and one must do
_POTENTIAL, _BANDWIDTH, _CONTRAST, _LOG_BANDWIDTH = range(4)


@dataclass(frozen=True)
class Affinity:
    """Nearly balanced log weights on candidate edges, and the parameters behind them."""

    edges: Edges
    log_weights: Array
    potential: Array
    bandwidth: Array
    depth_repulsion: float
    sweeps: int
    recall: float


def candidates(perplexity: float) -> int:
    """How many entries of each row are searched for."""
    return max(20, int(3 * perplexity))


def solve(
    space: Space,
    perplexity: float,
    n_neighbors: int,
    depth: Array | None,
    find: Callable[[Space, Ranking, int], Found] = search.heaviest,
) -> Affinity:
    """Alternate choosing each row's heaviest entries with solving on them.

    `depth` is the part of each cell's log depth that its position does not explain.
    """
    potential, bandwidth = start.start(space)
    bandwidth = bandwidth * np.sqrt(perplexity / 15)
    potential = potential - bandwidth * np.log(perplexity) / 2
    lowest = bandwidth / 100
    heavy, sweeps = None, 0
    for round_number in range(_MOST_ROUNDS):
        ranking = Ranking.of(potential, bandwidth)
        columns, _, recall = find(space, ranking, max(candidates(perplexity), n_neighbors))
        edges = Edges.directed(columns, space.n)
        del columns, _
        # Tied rows would all move to the same new columns: last round's heavy edges stay.
        edges = (edges if heavy is None else edges.union(heavy)).symmetric()
        rows = _relax(space, edges, ranking, perplexity, lowest)
        moved = np.abs(rows.potential - potential) / rows.bandwidth
        potential, bandwidth, sweeps = rows.potential, rows.bandwidth, sweeps + rows.sweeps
        if space.lists is None:
            done = round_number > 0 and float(np.quantile(moved, 0.99)) < 0.5
        else:
            done = round_number > 0 or space.n > _SECOND_SEARCH_CELLS
        if done:
            break
        heavy = rows.edges.where(rows.log_weights() > -np.log(4 * perplexity))
    before = rows.sweeps
    if depth is not None:
        weights = rows.edges.matrix(np.exp(rows.log_weights()))
        rows.cells[:, _CONTRAST] = local_contrast(depth, weights)
        del weights
    rows.sweep(10)
    rows.sweep(3, adapt=False)
    sweeps += rows.sweeps - before
    return Affinity(
        rows.edges,
        rows.log_weights(),
        rows.potential,
        rows.bandwidth,
        rows.repulsion,
        sweeps,
        recall,
    )


def extend(
    edges: Edges, distances: Array, potential: Array, bandwidth: Array, perplexity: float
) -> Array:
    """The log weights along `edges` from new cells to solved ones; each is solved alone."""
    costs = edges.shifted(distances, np.zeros(edges.n), -potential)
    best = -edges.row_maxima(-costs)
    around = edges.row_sums(bandwidth[edges.indices]) / edges.degree
    rows = _Rows(
        edges, distances, Ranking(best, around, potential, bandwidth), perplexity, around / 100
    )
    rows.sweep(20)
    return rows.log_weights()


def _relax(space: Space, edges: Edges, first: Ranking, perplexity: float, lowest: Array) -> _Rows:
    """Sweep on `edges`, widening the rows that cannot reach a sum of 1 on them."""
    for _ in range(4):
        rows = _Rows(edges, space.on(edges), first, perplexity, lowest)
        starved = np.flatnonzero(rows.sweep(12) < -0.3)
        if len(starved) < 2 or isinstance(space, Graph):
            break
        hubs = edges.indices[edges.largest(rows.log_weights(), 1)[starved, 0]]
        extra = siblings(edges, starved, hubs, int(perplexity))
        if len(extra) < 4 * perplexity:  # a few stragglers, which the final scaling settles
            break
        edges = edges.union(extra)
    return rows


class _Rows:
    """The state of the sweeps. Potentials are kept relative to their start, to suit float32."""

    def __init__(
        self, edges: Edges, distances: Array, first: Ranking, perplexity: float, lowest: Array
    ) -> None:
        self.edges, self.origin = edges, first.row_potential
        self.costs = np.empty(len(edges), dtype=np.float32)

        def reduce(rows: slice) -> None:
            part = edges.part(rows)
            shift = (
                np.repeat(first.row_potential[rows], part.degree) + first.potential[part.indices]
            )
            self.costs[edges.entries(rows)] = distances[edges.entries(rows)] - shift

        workers.run_local(reduce, edges.spans)
        self.cells = _table(first.row_bandwidth)
        square = first.row_potential is first.potential
        self.columns = self.cells if square else _table(first.bandwidth)
        self.share = 0.5 if square else 1.0  # where columns move too, each side corrects half
        target = np.log(np.minimum(perplexity, np.maximum(0.75 * edges.degree, 1)))
        narrowest = np.minimum(target, np.log(max(3, _NARROWEST * perplexity)))
        self.limits = np.column_stack(
            [target, narrowest, lowest, np.full(edges.n, _CEILING)]
        ).astype(np.float32)
        self.repulsion, self.sweeps = 0.0, 0

    @property
    def potential(self) -> Array:
        return self.origin + self.cells[:, _POTENTIAL]

    @property
    def bandwidth(self) -> Array:
        return self.cells[:, _BANDWIDTH].astype(np.float64)

    def log_weights(self) -> Array:
        out, edges = np.empty(len(self.edges), dtype=np.float32), self.edges

        def fill(rows: slice) -> None:
            _exponents(rows.start, rows.stop, edges.indptr, edges.indices, self.costs, self.cells,
                       self.columns, self.repulsion, out[edges.entries(rows)])  # fmt: skip

        workers.run_local(fill, edges.spans)
        return out

    def sweep(self, times: int, *, adapt: bool = True) -> Array:
        """Update all rows at once, `times` times; return the last log row sums seen."""
        edges, log_sums, updated = self.edges, np.empty(self.edges.n), self.cells.copy()

        def update(rows: slice) -> tuple[float, float]:
            return _sweep(rows.start, rows.stop, edges.indptr, edges.indices, self.costs,
                          self.cells, self.columns, self.repulsion, self.limits, adapt,
                          self.share, updated, log_sums)  # fmt: skip

        for _ in range(times):
            attraction, slope = np.sum(list(workers.map_local(update, edges.spans)), axis=0)
            self.cells[:] = updated
            if adapt and slope > 0:
                self.repulsion = float(np.clip(self.repulsion + 0.7 * attraction / slope, 0, 2))
        self.sweeps += times
        return log_sums


def _table(bandwidth: Array) -> Array:
    """Per cell, in one cache line: potential, bandwidth, depth contrast, log bandwidth."""
    table = np.zeros((len(bandwidth), 4), dtype=np.float32)
    table[:, _BANDWIDTH], table[:, _LOG_BANDWIDTH] = bandwidth, np.log(bandwidth)
    return table


@compiled
def _exponents(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    costs: Array,
    cells: Array,
    columns: Array,
    repulsion: float,
    out: Array,
) -> None:
    first, kappa = np.uint64(indptr[start]), np.float32(repulsion)
    for i in range(start, stop):
        f, e, r = cells[i, _POTENTIAL], cells[i, _BANDWIDTH], cells[i, _CONTRAST]
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = np.uint64(indices[at])
            gain = np.float32(2) * ((f + columns[j, _POTENTIAL]) - costs[at])
            out[at - first] = gain / (e + columns[j, _BANDWIDTH]) - kappa * (
                r * columns[j, _CONTRAST]
            )


@vectorised
def _sweep(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    costs: Array,
    cells: Array,
    columns: Array,
    repulsion: float,
    limits: Array,
    adapt: bool,  # noqa: FBT001
    share: float,
    updated: Array,
    log_sums: Array,
) -> tuple[float, float]:
    """One damped step for each row. Returns `Σ W_ij r_i r_j`, and how fast repulsion lowers it."""
    first = np.uint64(indptr[start])
    exponents = np.empty(indptr[stop] - indptr[start], np.float32)
    weights = np.empty_like(exponents)
    _exponents(start, stop, indptr, indices, costs, cells, columns, repulsion, exponents)
    for i in range(start, stop):
        begin, end = np.uint64(indptr[i]) - first, np.uint64(indptr[i + 1]) - first
        largest = exponents[begin]
        for at in range(begin, end):
            largest = exponents[at] if exponents[at] > largest else largest
        for at in range(begin, end):
            exponents[at] -= largest
        log_sums[i] = largest
    for k in range(len(weights)):
        exponents[k] = exponents[k] if exponents[k] > -40 else np.float32(-40)
        weights[k] = exp_nonpositive(exponents[k])

    attraction = slope = 0.0
    for i in range(start, stop):
        total = mean = square = around = log_around = other = other_square = np.float32(0)
        inverse, own = np.float32(0), cells[i, _BANDWIDTH]
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j, z, w = np.uint64(indices[at]), exponents[at - first], weights[at - first]
            total, mean, square = total + w, mean + w * z, square + w * z * z
            around += w * columns[j, _BANDWIDTH]
            inverse += w / (own + columns[j, _BANDWIDTH])
            log_around += columns[j, _LOG_BANDWIDTH]
            other += w * columns[j, _CONTRAST]
            other_square += w * columns[j, _CONTRAST] * columns[j, _CONTRAST]
        mean, around, other = mean / total, around / total, other / total
        log_around /= np.float32(indptr[i + 1] - indptr[i])
        log_sums[i] += np.log(total)
        entropy = np.log(total) - mean
        new = own
        if adapt:  # entropy grows with log bandwidth at the rate Var(z)
            target, narrowest, lowest, ceiling = (
                limits[i, 0],
                limits[i, 1],
                limits[i, 2],
                limits[i, 3],
            )
            rate = 0.7 / np.maximum(square / total - mean * mean, 0.3)
            step = min(rate * (target - entropy), np.log(ceiling / own) + log_around)
            step = min(max(step, rate * (narrowest - entropy), -0.5), 0.5)
            new = np.float32(max(own * np.exp(step), min(max(_FLOOR * around, lowest), 1.5 * own)))
        pair = total / inverse / 2  # the harmonic mean of e_ij: narrow edges answer fastest
        updated[i, _POTENTIAL] = (
            cells[i, _POTENTIAL] - share * pair * log_sums[i] - (new - own) * entropy / 2
        )
        updated[i, _BANDWIDTH], updated[i, _LOG_BANDWIDTH] = new, np.log(new)
        attraction += cells[i, _CONTRAST] * other
        slope += cells[i, _CONTRAST] ** 2 * (other_square / total - other * other)
    return attraction, slope
