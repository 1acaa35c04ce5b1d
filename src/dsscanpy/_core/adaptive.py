"""The adaptive affinity: one bandwidth per cell, unit row sums, rows of equal perplexity.

`log W_ij = (f_i + f_j - D_ij) / e_ij - κ r_i r_j`, with `e_ij = (e_i + e_j) / 2`. The last term
is present where depth is known; `depth.py` explains it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core import search, workers
from dsscanpy._core.depth import local_contrast
from dsscanpy._core.edges import Edges, siblings
from dsscanpy._core.search import Found, Ranking
from dsscanpy._core.space import Graph, Space
from dsscanpy._core.types import Array, compiled, vectorised

if TYPE_CHECKING:
    from collections.abc import Callable

_FLOOR = 0.05  # of the neighbours' bandwidth, below which a cell's own no longer matters
_CEILING = 4.0  # times the candidates' bandwidth: a distant group narrows instead of leaking
_NARROWEST = 1 / 3  # of the perplexity, so that a lone outlier does not close a pair
_MOST_ROUNDS = 8
_POTENTIAL, _BANDWIDTH, _CONTRAST = range(3)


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
    potential, bandwidth = search.start(space)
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
        if space.lists is not None or (round_number > 0 and np.quantile(moved, 0.99) < 0.5):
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
    """The log weights along `edges` from new cells to solved ones, with each new cell solved alone."""
    costs = edges.shifted(distances, np.zeros(edges.n), -potential)
    best = -edges.row_maxima(-costs)
    around = edges.row_sums(bandwidth[edges.indices]) / edges.degree
    rows = _Rows(
        edges, distances, Ranking(best, around, potential, bandwidth), perplexity, around / 100
    )
    rows.sweep(20)
    return rows.log_weights()


def _relax(space: Space, edges: Edges, start: Ranking, perplexity: float, lowest: Array) -> _Rows:
    """Sweep on `edges`, widening the rows that cannot reach a sum of 1 on them."""
    for _ in range(4):
        rows = _Rows(edges, space.on(edges), start, perplexity, lowest)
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
        self, edges: Edges, distances: Array, start: Ranking, perplexity: float, lowest: Array
    ) -> None:
        self.edges, self.origin, self.lowest = edges, start.row_potential, lowest
        self.costs = np.empty(len(edges), dtype=np.float32)

        def reduce(rows: slice) -> None:
            part = edges.part(rows)
            shift = (
                np.repeat(start.row_potential[rows], part.degree) + start.potential[part.indices]
            )
            self.costs[edges.entries(rows)] = distances[edges.entries(rows)] - shift

        workers.run_local(reduce, edges.spans)
        self.cells = _table(start.row_bandwidth)
        self.square = start.row_potential is start.potential
        self.columns = self.cells if self.square else _table(start.bandwidth)
        self.target = np.log(np.minimum(perplexity, np.maximum(0.75 * edges.degree, 1)))
        self.narrowest = np.minimum(self.target, np.log(max(3, _NARROWEST * perplexity)))
        self.repulsion, self.sweeps = 0.0, 0

    @property
    def potential(self) -> Array:
        return self.origin + self.cells[:, _POTENTIAL]

    @property
    def bandwidth(self) -> Array:
        return self.cells[:, _BANDWIDTH].astype(np.float64)

    def log_weights(self) -> Array:
        out = np.empty(len(self.edges), dtype=np.float32)
        workers.run_local(
            lambda r: self._exponents(r, out[self.edges.entries(r)]), self.edges.spans
        )
        return out

    def sweep(self, times: int, *, adapt: bool = True) -> Array:
        """Update all rows at once, `times` times; return the last log row sums seen."""
        log_sums = np.empty(self.edges.n)
        for _ in range(times):
            updated = self.cells.copy()
            self.columns[:, -1] = np.log(self.columns[:, _BANDWIDTH])
            blocks = workers.map_local(self._update, self.edges.spans, updated, log_sums, adapt)
            attraction, slope = np.sum(list(blocks), axis=0)
            self.cells[:] = updated
            if adapt and slope > 0:
                self.repulsion = float(np.clip(self.repulsion + 0.7 * attraction / slope, 0, 2))
        self.sweeps += times
        return log_sums

    def _exponents(self, rows: slice, out: Array, largest: Array | None = None) -> None:
        indptr = self.edges.indptr[rows.start : rows.stop + 1]
        _exponents(indptr, self.edges.indices, self.costs, self.cells[rows], self.columns,
                   np.float32(self.repulsion), out)  # fmt: skip
        if largest is not None:
            _subtract_largest(indptr, out, largest)

    def _update(self, rows: slice, updated: Array, log_sums: Array, adapt: bool) -> Array:  # noqa: FBT001
        entries = self.edges.entries(rows)
        exponents = np.empty(entries.stop - entries.start, dtype=np.float32)
        largest = np.empty(rows.stop - rows.start, dtype=np.float32)
        self._exponents(rows, exponents, largest)
        indptr = self.edges.indptr[rows.start : rows.stop + 1]
        total, mean, square, around, log_around, other, other_square = _row_means(
            indptr, self.edges.indices, self.columns, exponents, np.exp(exponents)
        )
        log_sums[rows] = np.log(total) + largest
        entropy = np.log(total) - mean
        own = self.cells[rows, _BANDWIDTH].astype(np.float64)
        change = np.zeros(len(own))
        if adapt:
            rate = 0.7 / np.maximum(square - mean**2, 0.3)
            step = np.minimum(
                rate * (self.target[rows] - entropy), np.log(_CEILING / own) + log_around
            )
            step = np.clip(np.maximum(step, rate * (self.narrowest[rows] - entropy)), -0.5, 0.5)
            floor = np.maximum(_FLOOR * around, self.lowest[rows])
            change = np.maximum(own * np.exp(step), np.minimum(floor, 1.5 * own)) - own
        # Where the columns move too, each side of an edge makes half of the correction.
        pair = np.minimum((own + around) / 2, 2 * np.sqrt(own * np.exp(log_around)) + own)
        share = 0.5 if self.square else 1.0
        updated[rows, _POTENTIAL] -= share * pair * log_sums[rows] + change * entropy / 2
        updated[rows, _BANDWIDTH] = own + change
        contrast = self.cells[rows, _CONTRAST]
        return np.array([contrast @ other, contrast**2 @ (other_square - other**2)])


def _table(bandwidth: Array) -> Array:
    """Per cell, in one cache line: potential, bandwidth, depth contrast, log bandwidth."""
    table = np.zeros((len(bandwidth), 4), dtype=np.float32)
    table[:, _BANDWIDTH] = bandwidth
    return table


@compiled
def _exponents(
    indptr: Array,
    indices: Array,
    costs: Array,
    cells: Array,
    columns: Array,
    repulsion: float,
    out: Array,
) -> None:
    first = np.uint64(indptr[0])
    for i in range(len(cells)):
        f, e, r = cells[i, 0], cells[i, 1], cells[i, 2]
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = np.uint64(indices[at])
            gain = np.float32(2) * ((f + columns[j, 0]) - costs[at])
            out[at - first] = gain / (e + columns[j, 1]) - repulsion * (r * columns[j, 2])


@compiled
def _subtract_largest(indptr: Array, values: Array, largest: Array) -> None:
    for i in range(len(largest)):
        row = values[indptr[i] - indptr[0] : indptr[i + 1] - indptr[0]]
        best = row[0]
        for k in range(len(row)):
            best = row[k] if row[k] > best else best  # noqa: FURB136  (max() compiles to a branch)
        for k in range(len(row)):
            row[k] = max(row[k] - best, np.float32(-40))
        largest[i] = best


@vectorised
def _row_means(
    indptr: Array, indices: Array, columns: Array, exponents: Array, weights: Array
) -> Array:
    """Per row: Σw; the weighted means of z, z² and e; the plain mean of log e; those of r, r²."""
    out = np.empty((7, len(indptr) - 1))
    first = np.uint64(indptr[0])
    for i in range(len(indptr) - 1):
        total = mean = square = around = log_around = other = other_square = np.float32(0)
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j, z, w = np.uint64(indices[at]), exponents[at - first], weights[at - first]
            total += w
            mean += w * z
            square += w * z * z
            around += w * columns[j, 1]
            log_around += columns[j, 3]
            other += w * columns[j, 2]
            other_square += w * columns[j, 2] * columns[j, 2]
        out[0, i], out[1, i], out[2, i] = total, mean / total, square / total
        out[3, i], out[4, i] = around / total, log_around / (indptr[i + 1] - indptr[i])
        out[5, i], out[6, i] = other / total, other_square / total
    return out
