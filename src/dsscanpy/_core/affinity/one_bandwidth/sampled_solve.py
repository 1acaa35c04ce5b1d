"""The paper's scaling on many cells: a few passes over a sample, and a model in between.

Between passes the heavy entries are exact, and each row's tail is carried along by its moments. A
row is summed again only when the cells around it have moved too far for that.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core.affinity.one_bandwidth import sampled_tail
from dsscanpy._core.affinity.one_bandwidth.moments import Moments
from dsscanpy._core.affinity.one_bandwidth.split_rows import HEAVY_SHARE, LastPass, SplitRows, Tuner
from dsscanpy._core.search import brute_force
from dsscanpy._core.search.ranking import Ranking
from dsscanpy._core.sparse.edges import Edges

if TYPE_CHECKING:
    from dsscanpy._core.affinity.one_bandwidth.kernel import Kernel
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.types import Array

# Sampled sums have errors of their own. With the worst row within 15%, nearly all are well within
# those, and going on would only fit the sample. All values here are empirical.
TOLERANCE, _USUAL_ERROR = 0.15, 0.02
_PERPLEXITY_TOLERANCE, _ROUGH_PERPLEXITY = 0.04, 0.1  # of its log
_MOST_PASSES, _MOST_ROUGH_PASSES, _MOST_STEPS, _MOST_TUNINGS = 30, 8, 3, 20
# The share by which a row's sum would be off, had its tail's entries all moved one way. Most of
# that cancels. Rough passes go on while the median row is in more doubt than the second.
_DOUBTFUL, _ROUGH_DOUBT = 0.5, 0.7
_UNEVEN, _LEAST_LEEWAY = 0.7, 0.1  # bandwidths between the quartiles of the noise; a share
_ROUGH_LEEWAY = 10  # times the usual error, in a pass that sums only a row's own list whole
_OWN_DOUBT = 0.25  # of a row's own step, so that a long one is checked by a pass
# Near 1, because the last rows move alone; at 1, rows that move alike would swing for ever.
_TAIL_SLOPE = 1.3
_GROWN = 1.25 * HEAVY_SHARE  # a pass then finds it heavy, even in a row that is `TOLERANCE` short
_UNMOVED = 4  # neighbours added to each row's own, so that a few alone do not move its tail
_FLAT = 1e-4  # variance of log weights: narrowing such rows would only resolve float32's rounding
# A cell whose potential is this many bandwidths above the usual may have its partners in any list.
# So many of them are compared with all cells, which adds a few percent to a pass.
_FAR, _MOST_FAR, _PARTNERS = 50, 256, 4
_WILD = 3  # bandwidths; one neighbour that moves further says nothing of a row's tail


def solve(cells: DistinctCells, kernel: Kernel, edges: Edges, perplexity: float | None) -> LastPass:
    """From this `kernel` and its heavy `edges`. With a `perplexity`, the bandwidth is tuned."""
    model, rows, passes = _Model(cells, kernel, edges), np.arange(cells.n), 0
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
        del split  # it holds the edges, which the next pass may replace
    residual = max(split.residual, model.doubt.max() if doubtful else 0)
    return LastPass(split.moved(_last_step(split.rows), 1), split.rows, residual, passes)


def _leeway(split: SplitRows) -> float:
    """Under 1 where the cells' noise is so even that the usual errors would disorder it."""
    noise = split.kernel.potential / split.kernel.bandwidth + split.rows.renyi_entropy(2) / 2
    return float(np.clip(np.ptp(np.quantile(noise, [0.25, 0.75])) / _UNEVEN, _LEAST_LEEWAY, 1))


def _last_step(rows: Moments) -> Array:
    """What is left of each row's error. A wide bandwidth would magnify it in the noise."""
    level = np.median(rows.log_sum)
    partner = np.exp(rows.log_largest - rows.log_sum)  # which takes its own part of the step
    return -level / 2 - (rows.log_sum - level) / (1 + partner)


class _Model:
    """The heavy entries, each row's tail, and the `doubt` that it has gathered since its pass."""

    def __init__(self, cells: DistinctCells, kernel: Kernel, edges: Edges) -> None:
        self.cells, self.kernel, self.edges = cells, kernel, edges
        self.distances = cells.geometry.on(edges)
        self.tail = Moments(*np.zeros((len(Moments._fields), cells.n)))
        self.doubt = np.full(cells.n, np.inf)

    def sum_again(self, rows: Array, *, rough: bool) -> None:
        """A pass over `rows`. What it finds heavy joins the edges, and leaves both rows' tails."""
        found = self._summed(rows, rough=rough)
        if rough:
            return
        heavy = found.log_weights > np.log(HEAVY_SHARE)  # the rows' sums are near 1 by now
        extra = Edges.between(rows[np.nonzero(heavy)[0]], found.columns[heavy], self.cells.n)
        if len(extra := extra.union(self._missed_by_far_cells())):
            self._join(extra.symmetric())

    def _missed_by_far_cells(self) -> Edges:
        """Heavy entries outside the pattern, by an exact search for the farthest cells."""
        (_, potential, bandwidth), n = self.kernel, self.cells.n
        far = np.flatnonzero(potential > np.median(potential) + _FAR * bandwidth)
        far = far[np.argsort(potential[far])[-_MOST_FAR:]]
        ranking = Ranking.of(potential, bandwidth)
        columns, scores, _ = brute_force.some_rows(self.cells.geometry, ranking, _PARTNERS, far)
        heavy = -2 * scores > np.log(HEAVY_SHARE)
        for place, row in enumerate(far):
            heavy[place] &= ~np.isin(columns[place], self.edges.part(slice(row, row + 1)).indices)
        return Edges.between(far[np.nonzero(heavy)[0]], columns[heavy], n)

    def _summed(self, rows: Array, *, rough: bool) -> sampled_tail.Tails:
        found = sampled_tail.of_rows(self.cells, self.kernel, self.edges, 2, rows, rough=rough)
        for known, new in zip(self.tail, found.moments, strict=True):
            known[rows] = new
        self.doubt[rows] = 0
        return found

    def _join(self, extra: Edges) -> None:
        joined = self.edges.matrix(self.distances) + extra.matrix(self.cells.geometry.on(extra))
        self.edges, self.distances = Edges.of(joined), joined.data
        self._summed(np.flatnonzero(extra.degree), rough=False)

    def settle(self, tuner: Tuner, *, rough: bool) -> tuple[SplitRows, bool]:
        """A few steps on the model, and whether they solved it."""
        for steps in range(_MOST_STEPS + 1):
            split = SplitRows(self.kernel, self.edges, self.distances, self.tail)
            factor, leeway = tuner.factor(split.rows), _ROUGH_LEEWAY if rough else _leeway(split)
            settled = (
                factor == 1
                and (rough or split.residual <= TOLERANCE)
                and np.median(split.errors) < _USUAL_ERROR * leeway
            )
            if settled or steps == _MOST_STEPS:
                break
            step = split.step(
                TOLERANCE * min(leeway / 3, 1), _TAIL_SLOPE, rough=rough or factor != 1
            )
            self._move(split, step, factor)
        del split.log_weights
        # An entry that was light at its row's pass may have grown since, and must be fetched.
        if not rough:
            grown = self.tail.log_largest - split.rows.log_sum > np.log(_GROWN)
            self.doubt[grown] += 2 * _DOUBTFUL
        return split, settled

    def _move(self, split: SplitRows, step: Array, factor: float) -> None:
        old, self.kernel = self.kernel, split.moved(step, factor)
        change = (self.kernel.potential - old.potential) / self.kernel.bandwidth
        usual = np.median(change)
        odd = np.clip(change - usual, -_WILD, _WILD)
        ones = np.broadcast_to(1.0, len(self.edges))
        count = self.edges.degree + _UNMOVED
        mean, square = (self.edges.times(ones, odd**power) / count for power in (1, 2))
        share = np.exp(self.tail.log_sum - split.rows.log_sum)
        self.tail = self.tail.rescaled(1 / factor, change + usual + mean)
        spread = np.sqrt(np.maximum(square - mean**2, 0))
        self.doubt += share * (spread + 2 * abs(np.log(factor))) + _OWN_DOUBT * np.abs(step)
