"""The paper's scaling on many cells: a few passes over a sample, and a model in between.

Between passes the heavy entries are exact, and each row's tail is carried along by its moments. A
row is summed again only when the cells around it have moved too far for that.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from dsscanpy._core.affinity.one_bandwidth import sampled_tail
from dsscanpy._core.affinity.one_bandwidth.moments import Moments
from dsscanpy._core.affinity.one_bandwidth.split_rows import HEAVY_SHARE, LastPass, SplitRows, Tuner
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import in_place
from dsscanpy._core.search import brute_force
from dsscanpy._core.search.ranking import Ranking
from dsscanpy._core.sparse.edges import Edges

if TYPE_CHECKING:
    from dsscanpy._core.affinity.one_bandwidth.kernel import Kernel
    from dsscanpy._core.geometry.distances import PartitionedCloud
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.types import Array

# The values below are all empirical.
# Sampled sums have errors of their own. With the worst row within this share, nearly all are well
# within those, and going on would only fit the sample.
TOLERANCE = 0.15
# The median row's sum must be within this share.
_USUAL_ERROR = 0.02
# The log of the median perplexity must be this close to its aim.
_PERPLEXITY_TOLERANCE = 0.04
# In the rough passes, it need only be this close.
_ROUGH_PERPLEXITY = 0.1
# A solve makes at most this many passes.
_MOST_PASSES = 30
# At most this many of them are rough, and sum only a row's own list whole.
_MOST_ROUGH_PASSES = 8
# The model takes at most this many steps between two passes.
_MOST_STEPS = 3
# The bandwidth is changed at most this often.
_MOST_TUNINGS = 20
# A row's doubt is the share by which its sum would be off, had its tail's entries all moved one
# way. Most of that cancels, so a row is summed again only above this.
_DOUBTFUL = 0.5
# Rough passes go on while the median row is in more doubt than this.
_ROUGH_DOUBT = 0.7
# If the quartiles of the noise are fewer bandwidths apart than this, the tolerances shrink in step.
_UNEVEN = 0.7
# They shrink to no less than this share.
_LEAST_LEEWAY = 0.1
# A rough pass allows this many times the usual error.
_ROUGH_LEEWAY = 10
# This share of a row's own step adds to its doubt, so that a long one is checked by a pass.
_OWN_DOUBT = 0.25
# A tail grows with this power of its row's factor. It is near 1 because the last rows move alone,
# but at 1, rows that move alike would swing for ever.
_TAIL_SLOPE = 1.3
# A pass finds an entry with this share of its row heavy, even if the row is `TOLERANCE` short.
_GROWN = 1.25 * HEAVY_SHARE
# This many still neighbours are added to each row's own, so that a few alone do not move its tail.
_UNMOVED = 4
# Narrowing rows whose log weights have less variance would only resolve float32's rounding.
_FLAT = 1e-4
# A cell whose potential is this many bandwidths above the usual may have its partners in any list.
_FAR = 50
# Up to this many such cells are compared with all cells, which adds a few percent to a pass.
_MOST_FAR = 256
# That search fetches this many partners for each.
_PARTNERS = 4
# One neighbour that moves by more bandwidths than this says nothing of a row's tail.
_WILD = 3


def solve(cells: DistinctCells, kernel: Kernel, edges: Edges, perplexity: float | None) -> LastPass:
    """Start from `kernel` and its heavy `edges`. With a `perplexity`, the bandwidth is tuned."""
    model, rows, passes = _Model(cells, kernel, edges), np.arange(cells.n), 0
    del edges  # The model may replace them.
    tuner = Tuner(perplexity, _ROUGH_PERPLEXITY, _MOST_TUNINGS, _FLAT)
    while passes < _MOST_ROUGH_PASSES and np.median(model.doubt) > _ROUGH_DOUBT:
        model.sum_again(rows, rough=True)
        model.settle(tuner, rough=True)
        passes += 1
    tuner.tolerance = _PERPLEXITY_TOLERANCE
    while True:
        model.sum_again(rows, rough=False)
        split, settled = model.settle(tuner, rough=False)
        passes += 1
        bearable = _DOUBTFUL * _leeway(split)
        doubtful = model.doubt.max() > bearable
        if (settled and not doubtful) or passes == _MOST_PASSES:
            break
        # Rows that are nearly in doubt come along, or each small step would tip a few more over.
        rows = np.flatnonzero(model.doubt >= min(bearable * 2 / 3, model.doubt.max()))
        del split  # It holds the edges, which the next pass may replace.
    residual = max(split.residual, model.doubt.max() if doubtful else 0)
    return LastPass(split.moved(_last_step(split.rows), 1), split.rows, residual, passes)


def _leeway(split: SplitRows) -> float:
    """A factor on the tolerances, under 1 where the usual errors would disorder an even noise."""
    _, potential, bandwidth = split.kernel
    noise = potential[split.some] / bandwidth + split.sample.renyi_entropy(2) / 2
    return float(np.clip(np.ptp(np.quantile(noise, [0.25, 0.75])) / _UNEVEN, _LEAST_LEEWAY, 1))


def _last_step(rows: Moments) -> Array:
    """What is left of each row's error. A wide bandwidth would magnify it in the noise."""
    level = np.median(rows.log_sum)
    partner = np.exp(rows.log_largest - rows.log_sum)  # It takes its own part of the step.
    return -level / 2 - (rows.log_sum - level) / (1 + partner)


class _Model:
    """The heavy entries, each row's tail, and the `doubt` that it has gathered since its pass."""

    def __init__(self, cells: DistinctCells, kernel: Kernel, edges: Edges) -> None:
        self.cells, self.kernel, self.edges = cells, kernel, edges
        self._weigh()
        self.tail = Moments.empty(cells.n)
        self.doubt = np.full(cells.n, np.inf)

    def _is_single(self) -> bool:
        """Whether the passes are in float32, which then also suffices for the heavy entries."""
        cloud = self.cells.resolving(self.kernel.potential, self.kernel.bandwidth)
        return cast("PartitionedCloud", cloud).precision == np.float32

    def _weigh(self) -> None:
        geometry, (_, potential, bandwidth) = self.cells.geometry, self.kernel
        if self._is_single():
            self.log_weights = geometry.costs(self.edges, potential, potential)
            self.log_weights /= -bandwidth
        else:
            self.log_weights = self.kernel.on(self.edges, geometry.on(self.edges))

    def sum_again(self, rows: Array, *, rough: bool) -> None:
        """Pass over `rows`. What is found heavy joins the edges, and leaves both rows' tails."""
        tails = self._summed(rows, rough=rough)
        if rough:
            return
        extra = Edges.between(tails.rows, tails.columns, self.cells.n)
        if len(extra := extra.union(self._missed_by_far_cells(rows))):
            self._join(extra.symmetric())

    def _missed_by_far_cells(self, rows: Array) -> Edges:
        """Heavy entries outside the pattern, by an exact search for the farthest `rows`."""
        (_, potential, bandwidth), n = self.kernel, self.cells.n
        far = rows[potential[rows] > np.median(potential) + _FAR * bandwidth]
        far = far[np.argsort(potential[far])[-_MOST_FAR:]]
        ranking = Ranking.of(potential, bandwidth)
        columns, scores, _ = brute_force.some_rows(self.cells.geometry, ranking, _PARTNERS, far)
        heavy = -2 * scores > np.log(HEAVY_SHARE)
        for place, row in enumerate(far):
            heavy[place] &= ~np.isin(columns[place], self.edges.part(slice(row, row + 1)).indices)
        return Edges.between(far[np.nonzero(heavy)[0]], columns[heavy], n)

    def _summed(self, rows: Array, *, rough: bool) -> sampled_tail.Tails:
        self.doubt[rows] = 0
        problem = self.cells, self.kernel, self.edges, 2, rows
        return sampled_tail.of_rows(*problem, rough=rough, into=self.tail)

    def _join(self, extra: Edges) -> None:
        del self.log_weights
        self.edges = self.edges.union(extra)
        self._weigh()
        self._summed(np.flatnonzero(extra.degree), rough=False)

    def settle(self, tuner: Tuner, *, rough: bool) -> tuple[SplitRows, bool]:
        """Take a few steps on the model, and say whether they solved it."""
        steps = 0
        while True:
            split = SplitRows(self.kernel, self.edges, self.log_weights, self.tail)
            factor, leeway = tuner.factor(split.sample), _ROUGH_LEEWAY if rough else _leeway(split)
            settled = (
                factor == 1
                and (rough or split.residual <= TOLERANCE)
                and np.median(np.abs(split.sample.log_sum)) < _USUAL_ERROR * leeway
            )
            if settled or (steps := steps + 1) > _MOST_STEPS:
                # An entry that was light at its row's pass may have grown, and must be fetched.
                if not rough:
                    grown = self.tail.log_largest - split.rows.log_sum > np.log(_GROWN)
                    self.doubt[grown] += 2 * _DOUBTFUL
                return split, settled
            wanted, hasty = TOLERANCE * min(leeway / 3, 1), rough or factor != 1
            self._move(split, split.step(wanted, _TAIL_SLOPE, rough=hasty), factor)
            del split

    def _move(self, split: SplitRows, step: Array, factor: float) -> None:
        old, self.kernel = self.kernel, split.moved(step, factor)
        change = (self.kernel.potential - old.potential) / self.kernel.bandwidth
        edges, usual = self.edges, float(np.median(change[split.some]))

        def follow(rows: slice) -> None:
            mean, square = around = np.empty((2, rows.stop - rows.start))
            _carry(rows.start, rows.stop, edges.indptr, edges.indices, self.log_weights, 1 / factor,
                   change, usual, around)  # fmt: skip
            tail, spread = self.tail.part(rows), np.sqrt(np.maximum(square - mean**2, 0))
            share = np.exp(tail.log_sum - split.rows.log_sum[rows])
            self.tail.put(rows, tail.rescaled(1 / factor, change[rows] + usual + mean))
            self.doubt[rows] += share * (spread + 2 * abs(np.log(factor)))
            self.doubt[rows] += _OWN_DOUBT * np.abs(step[rows])

        workers.run_local(follow, edges.long_spans)
        if self.log_weights.dtype != np.float64 and not self._is_single():
            self._weigh()


@in_place
def _carry(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    log_weights: Array,
    scale: float,
    change: Array,
    usual: float,
    around: Array,
) -> None:
    """Move the weights. `around` gets the neighbours' mean unusual change, and its square's."""
    for i in range(start, stop):
        total, square = 0.0, 0.0
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            other = change[np.uint64(indices[at])]
            log_weights[at] = scale * log_weights[at] + (change[i] + other)
            odd = min(max(other - usual, -_WILD), _WILD)
            total, square = total + odd, square + odd * odd
        count = indptr[i + 1] - indptr[i] + _UNMOVED
        around[0, i - start], around[1, i - start] = total / count, square / count
