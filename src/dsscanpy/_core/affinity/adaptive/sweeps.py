"""Damped sweeps that give each row of the adaptive kernel a sum of 1 and its perplexity."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsscanpy._core.affinity.adaptive.depth_term import MOST_REPULSION
from dsscanpy._core.runtime import simd, workers
from dsscanpy._core.runtime.compilation import in_place
from dsscanpy._core.runtime.simd import LANES, item, load
from dsscanpy._core.search.ranking import Ranking
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array

# A new cell's bandwidth stays above this share of its neighbours', which cannot narrow with it.
_NEW_CELL_FLOOR = 0.05
# A bandwidth stops at this many times that of the cell's candidates, so that a small and distant
# group narrows its rows instead of leaking (empirical).
_CEILING = 3.0
# The ceiling leaves a row this share of its perplexity, so that a lone outlier closes no pair.
_NARROWEST = 1 / 3
# A perplexity is at most this share of a row's edges. All of them would need an endless bandwidth.
_WIDEST = 0.75
# A sweep takes this share of Newton's step, since the neighbours move at the same time (empirical).
_DAMPING = 0.7
# The slope of entropy on log bandwidth counts as at least this, for it vanishes in flat rows and
# in closed pairs.
_LEAST_SLOPE = 0.3
# That slope can be trusted for a step of this length in log bandwidth.
_LONGEST_STEP = 0.5
# A potential's faster step adds at most this many bandwidths, so no weight changes over e²-fold.
_BOLDEST = 0.5
# These are the columns of `_table`.
_POTENTIAL, _BANDWIDTH, _CONTRAST, _LOG_BANDWIDTH = range(4)


class Rows:
    """The state of the sweeps. Potentials are kept relative to their start, to suit float32.

    `costs` are `D_ij - f_i - f_j` at that start. With `new_cells`, the columns are solved cells,
    which stay as they are.
    """

    def __init__(
        self,
        edges: Edges,
        costs: Array,
        first: Ranking,
        perplexity: float,
        lowest: Array,
        *,
        new_cells: bool = False,
    ) -> None:
        self.edges, self.costs, self.origin = edges, costs, first.row_potential
        self.cells = _table(first.row_bandwidth)
        self.columns = _table(first.bandwidth) if new_cells else self.cells
        self.new_cells = new_cells
        # Where the columns move too, each side corrects half of an error.
        self.share = 1.0 if new_cells else 0.5
        target = np.log(np.minimum(perplexity, np.maximum(_WIDEST * edges.degree, 1)))
        narrowest = np.minimum(target, np.log(_least_perplexity(perplexity)))
        self.bounds = np.array([target, narrowest, lowest], dtype=np.float32)
        self.repulsion = 0.0

    @property
    def potential(self) -> Array:
        """Each row's `f`."""
        return self.origin + self.cells[:, _POTENTIAL]

    @property
    def bandwidth(self) -> Array:
        """Each row's `e`."""
        return self.cells[:, _BANDWIDTH].astype(np.float64)

    def set_contrast(self, contrast: Array) -> None:
        """Switch the depth term on, with each row's `r`."""
        self.cells[:, _CONTRAST] = contrast

    def move_to(self, edges: Edges, costs: Array) -> None:
        """Keep the solution, and read it on other edges."""
        self.edges, self.costs = edges, costs

    def log_weights(self, *, last: bool = False) -> Array:
        """`log W` along the edges. The `last` time, they take the place of the costs."""
        out, edges = self.costs if last else np.empty_like(self.costs), self.edges

        def fill(rows: slice) -> None:
            _exponents(rows.start, rows.stop, edges.indptr, edges.indices, self.costs, self.cells,
                       self.columns, self.repulsion, out[edges.entries(rows)])  # fmt: skip

        workers.run_local(fill, edges.spans)
        return out

    def sweep(self, times: int, *, adapt: bool = True) -> Array:
        """Update all rows at once, `times` times; return the last log row sums seen."""
        edges, log_sums, updated = self.edges, np.empty(self.edges.n), self.cells.copy()
        room = simd.padded(int(edges.degree.max()))

        def update(rows: slice) -> tuple[float, float]:
            seen = np.empty((len(_Seen._fields), rows.stop - rows.start), np.float32)
            _look(rows.start, rows.stop, edges.indptr, edges.indices, self.costs, self.cells,
                  self.columns, self.repulsion, np.zeros((4, room), np.float32), seen)  # fmt: skip
            return self._step(rows, _Seen(*seen), updated, log_sums, adapt=adapt)

        for _ in range(times):
            attraction, slope = np.sum(list(workers.map_local(update, edges.long_spans)), axis=0)
            self.cells[:] = updated
            if adapt and slope > 0:
                step = _DAMPING * attraction / slope
                self.repulsion = float(np.clip(self.repulsion + step, 0, MOST_REPULSION))
        return log_sums

    def _step(
        self, rows: slice, seen: _Seen, updated: Array, log_sums: Array, *, adapt: bool
    ) -> tuple[float, float]:
        """Take one damped step. Return `Σ W_ij r_i r_j`, and how fast repulsion lowers it."""
        potential, own, contrast, _ = self.cells[rows].T.copy()
        log_total = np.log(seen.total)
        log_sums[rows] = log_sum = seen.largest + log_total
        entropy, new = log_total - seen.mean, own
        if adapt:
            target, narrowest, lowest = self.bounds[:, rows]
            # Entropy grows with log bandwidth at the rate Var(z).
            rate = _DAMPING / np.maximum(seen.variance, _LEAST_SLOPE)
            step = np.minimum(rate * (target - entropy), _room_to_widen(own, seen))
            step = np.maximum(step, rate * (narrowest - entropy))
            if self.new_cells:
                floor = _NEW_CELL_FLOOR * (2 * seen.pair - own)
                lowest = np.minimum(np.maximum(floor, lowest), 1.5 * own)
            new = np.maximum(own * np.exp(step.clip(-_LONGEST_STEP, _LONGEST_STEP)), lowest)
        # With the first step, two cells share an edge's correction by their bandwidths, which
        # cannot overshoot. The second is faster where the neighbours are wider, and is bounded.
        safe, reach = own * log_sum / 2, self.share * seen.pair
        extra = np.clip(reach * log_sum - safe, -_BOLDEST * own, _BOLDEST * own)
        fall = safe + extra * (reach > own / 2)
        updated[rows, _POTENTIAL] = potential - fall - (new - own) * entropy / 2
        updated[rows, _BANDWIDTH], updated[rows, _LOG_BANDWIDTH] = new, np.log(new)
        return float(contrast @ seen.contrast), float(contrast**2 @ seen.contrast_variance)


class _Seen(NamedTuple):
    """What each row sees along its edges. Means are by weight, and `z` is from its largest."""

    largest: Array
    total: Array
    mean: Array
    variance: Array
    # This mean of e_ij is harmonic, since narrow edges answer fastest and wide ones hardly count.
    pair: Array
    # This mean of the other cells' log bandwidths is not weighted.
    log_around: Array
    contrast: Array
    contrast_variance: Array


def _room_to_widen(own: Array, seen: _Seen) -> Array:
    """How far each log bandwidth is below its ceiling."""
    return np.log(_CEILING / own) + seen.log_around


def _least_perplexity(perplexity: float) -> float:
    return max(3, _NARROWEST * perplexity)


def _table(bandwidth: Array) -> Array:
    """Keep each cell's potential, bandwidth, contrast and log bandwidth in one cache line."""
    table = np.zeros((len(bandwidth), 4), dtype=np.float32)
    table[:, _BANDWIDTH], table[:, _LOG_BANDWIDTH] = bandwidth, np.log(bandwidth)
    return table


@in_place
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


@in_place
def _look(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    costs: Array,
    cells: Array,
    columns: Array,
    repulsion: float,
    scratch: Array,
    seen: Array,
) -> None:
    """Fill `seen` with the fields of `_Seen`."""
    room = scratch.shape[1]
    for i in range(start, stop):
        first, size = np.int64(indptr[i]), np.int64(indptr[i + 1] - indptr[i])
        log_around = np.float32(0)
        for k in range(size):
            j = 4 * np.int64(item(indices, first + k))
            scratch[0, k] = (cells[i, _POTENTIAL] + item(columns, j)) - item(costs, first + k)
            scratch[1, k] = item(columns, j + _BANDWIDTH)
            scratch[2, k] = item(columns, j + _CONTRAST)
            log_around += item(columns, j + _LOG_BANDWIDTH)
        for k in range(size, -(-size // LANES) * LANES):
            scratch[0, k] = -np.inf
        lowest = simd.filled(scratch, np.inf)
        for at in range(0, size, LANES):
            inverse = 2 / (load(scratch, room + at) + cells[i, _BANDWIDTH])
            repelled = load(scratch, 2 * room + at) * (repulsion * cells[i, _CONTRAST])
            surprise = repelled - load(scratch, at) * inverse
            lowest = simd.minimum(lowest, surprise)
            simd.store(scratch, at, surprise)
            simd.store(scratch, 3 * room + at, inverse)
        least = simd.least(lowest)
        weight = mean = square = narrow = other = other_square = simd.filled(scratch, 0)
        for at in range(0, size, LANES):
            z, r = simd.floored(least - load(scratch, at)), load(scratch, 2 * room + at)
            w = simd.exp(z)
            weight, mean, square = weight + w, mean + w * z, square + w * z * z
            narrow += w * load(scratch, 3 * room + at)
            other, other_square = other + w * r, other_square + w * r * r
        total, row = simd.total(weight), i - start
        seen[0, row], seen[1, row] = -least, total
        seen[2, row] = z_mean = simd.total(mean) / total
        seen[3, row] = simd.total(square) / total - z_mean * z_mean
        seen[4, row], seen[5, row] = total / simd.total(narrow), log_around / size
        seen[6, row] = r_mean = simd.total(other) / total
        seen[7, row] = simd.total(other_square) / total - r_mean * r_mean
