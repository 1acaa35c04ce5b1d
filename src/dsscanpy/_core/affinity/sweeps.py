"""Damped sweeps that give each row of the adaptive kernel a sum of 1 and its perplexity."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.affinity.depth import MOST_REPULSION
from dsscanpy._core.runtime import progress, workers
from dsscanpy._core.runtime.compilation import compiled, vectorised
from dsscanpy._core.runtime.simd import exp_nonpositive
from dsscanpy._core.search.ranking import Ranking
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array

# The bounds on a bandwidth are empirical; `docs/scoreboard.md` shows the ceiling switched off.
_FLOOR = 0.05  # of the neighbours' bandwidth, below which a cell's own no longer matters
_CEILING = 3.0  # times the candidates' bandwidth: a distant group narrows instead of leaking
_NARROWEST = 1 / 3  # of the perplexity, so that a lone outlier does not close a pair
_WIDEST = 0.75  # of a row's edges; a perplexity near their number needs an infinite bandwidth
_DAMPING = 0.7  # of Newton's step, since the neighbours move at the same time (empirical)
_LEAST_SLOPE = 0.3  # of entropy on log bandwidth, which vanishes in flat rows and closed pairs
_LONGEST_STEP = 0.5  # in log bandwidth, as far as that slope can be trusted
_BOLDEST = 0.5  # bandwidths in a sweep; an edge to an equal then changes at most e²-fold
_POTENTIAL, _BANDWIDTH, _CONTRAST, _LOG_BANDWIDTH = range(4)  # the columns of `_table`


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
        self.share = 1.0 if new_cells else 0.5  # where columns move too, each side corrects half
        target = np.log(np.minimum(perplexity, np.maximum(_WIDEST * edges.degree, 1)))
        narrowest = np.minimum(target, np.log(max(3, _NARROWEST * perplexity)))
        self.bounds = np.column_stack(
            [target, narrowest, lowest, np.full(edges.n, _CEILING)]
        ).astype(np.float32)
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

    def log_weights(self) -> Array:
        """`log W` along the edges."""
        out, edges = np.empty(len(self.edges), dtype=np.float32), self.edges

        def fill(rows: slice) -> None:
            _exponents(rows.start, rows.stop, edges.indptr, edges.indices, self.costs, self.cells,
                       self.columns, self.repulsion, out[edges.entries(rows)])  # fmt: skip

        workers.run_local(fill, edges.spans)
        return out

    @progress.part(0.15, passes=12, local=True)
    def sweep(self, times: int, *, adapt: bool = True) -> Array:
        """Update all rows at once, `times` times; return the last log row sums seen."""
        edges, log_sums, updated = self.edges, np.empty(self.edges.n), self.cells.copy()

        def update(rows: slice) -> tuple[float, float]:
            return _sweep(rows.start, rows.stop, edges.indptr, edges.indices, self.costs,
                          self.cells, self.columns, self.repulsion, self.bounds, adapt,
                          self.share, updated, log_sums)  # fmt: skip

        for _ in range(times):
            attraction, slope = np.sum(list(workers.map_local(update, edges.spans)), axis=0)
            self.cells[:] = updated
            if adapt and slope > 0:
                step = _DAMPING * attraction / slope
                self.repulsion = float(np.clip(self.repulsion + step, 0, MOST_REPULSION))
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
    bounds: Array,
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
        total = mean = square = log_around = other = other_square = np.float32(0)
        inverse, own = np.float32(0), cells[i, _BANDWIDTH]
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j, z, w = np.uint64(indices[at]), exponents[at - first], weights[at - first]
            total, mean, square = total + w, mean + w * z, square + w * z * z
            inverse += w / (own + columns[j, _BANDWIDTH])
            log_around += columns[j, _LOG_BANDWIDTH]
            other += w * columns[j, _CONTRAST]
            other_square += w * columns[j, _CONTRAST] * columns[j, _CONTRAST]
        mean, other = mean / total, other / total
        # The harmonic mean of e_ij: narrow edges answer fastest, and an outlier's hardly count.
        pair = total / inverse / 2
        around = 2 * pair - own
        log_around /= np.float32(indptr[i + 1] - indptr[i])
        log_sums[i] += np.log(total)
        entropy = np.log(total) - mean
        new = own
        if adapt:  # entropy grows with log bandwidth at the rate Var(z)
            target, narrowest = bounds[i, 0], bounds[i, 1]
            lowest, ceiling = bounds[i, 2], bounds[i, 3]
            rate = _DAMPING / np.maximum(square / total - mean * mean, _LEAST_SLOPE)
            step = min(rate * (target - entropy), np.log(ceiling / own) + log_around)
            step = min(max(step, rate * (narrowest - entropy), -_LONGEST_STEP), _LONGEST_STEP)
            new = np.float32(max(own * np.exp(step), min(max(_FLOOR * around, lowest), 1.5 * own)))
        # With the first step, two cells share an edge's correction by their bandwidths, which
        # cannot overshoot. The second is faster where the neighbours are wider, and is bounded.
        safe = own * log_sums[i] / 2
        extra = min(max(share * pair * log_sums[i] - safe, -_BOLDEST * own), _BOLDEST * own)
        fall = safe + extra if share * pair > own / 2 else safe
        updated[i, _POTENTIAL] = cells[i, _POTENTIAL] - fall - (new - own) * entropy / 2
        updated[i, _BANDWIDTH], updated[i, _LOG_BANDWIDTH] = new, np.log(new)
        attraction += cells[i, _CONTRAST] * other
        slope += cells[i, _CONTRAST] ** 2 * (other_square / total - other * other)
    return attraction, slope
