"""The paper's scaling on all pairs.

Each iteration makes one pass over the pairs, then solves the hard, sparse part of the problem
(the heaviest entries, with their nearly closed pairs) while the rest of each row stands in as one
number.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core.affinity.one_bandwidth import row_sums
from dsscanpy._core.affinity.one_bandwidth.split_rows import HEAVY_SHARE, LastPass, SplitRows, Tuner

if TYPE_CHECKING:
    from dsscanpy._core.affinity.one_bandwidth.kernel import Kernel
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.sparse.edges import Edges
    from dsscanpy._core.types import Array

# A solve makes at most this many passes. Ordinary data take about ten.
_MOST_PASSES = 100
# The log of the median perplexity must be this close to its aim.
_PERPLEXITY_TOLERANCE = 2e-3
# For the errors that a pass leaves, a tail grows with this power of its row's factor (empirical).
_TAIL_SLOPE = 1.5
# Under this residual, steps are linear enough to extrapolate (empirical).
_LINEAR_BELOW = 0.3
# Passes are in float32, which is twice as fast, while they gain and leave a residual over this.
_HASTY_ABOVE = 1e-5
# The extrapolation uses this many steps. More gained nothing.
_REMEMBERED_STEPS = 5


def solve(
    cells: DistinctCells, kernel: Kernel, edges: Edges, perplexity: float | None, tolerance: float
) -> LastPass:
    """Start from `kernel` and its heavy `edges`. With a `perplexity`, the bandwidth is tuned."""
    tuner = Tuner(perplexity, _PERPLEXITY_TOLERANCE, _MOST_PASSES // 2)
    distances, mixer = cells.geometry.on(edges), _Anderson()
    hasty, last = cells.plan.partitioned, np.inf
    for passes in range(1, _MOST_PASSES + 1):
        tail = row_sums.of_tail(cells, kernel, edges, 2, hasty=hasty)
        split = SplitRows(kernel, edges, kernel.on(edges, distances), tail)
        factor = tuner.factor(split.rows)
        if (split.residual <= tolerance and factor == 1 and not hasty) or passes == _MOST_PASSES:
            break
        gains = max(_HASTY_ABOVE, tolerance) < split.residual < last
        hasty, last = hasty and (gains or factor != 1), split.residual
        step = split.step(tolerance / 10, _TAIL_SLOPE, rough=factor != 1)
        if factor == 1 and split.residual < _LINEAR_BELOW:
            step = mixer.mix(kernel.potential / kernel.bandwidth, step, split.residual)
        else:
            mixer = _Anderson()
        kernel = split.moved(step, factor)
        if (split.tail.log_largest - split.rows.log_sum).max() > np.log(HEAVY_SHARE):
            edges = edges.union(row_sums.heavy_edges(cells, kernel))
            distances, mixer = cells.geometry.on(edges), _Anderson()
    return LastPass(kernel, split.rows, split.residual, passes)


class _Anderson:
    """Extrapolates a fixed-point iteration from its last few steps."""

    def __init__(self) -> None:
        self.history: list[tuple[Array, Array]] = []
        self.residual = np.inf

    def mix(self, position: Array, step: Array, residual: float) -> Array:
        if residual > self.residual:
            self.history.clear()
        self.residual = residual
        self.history = [*self.history[1 - _REMEMBERED_STEPS :], (position + step, step)]
        if len(self.history) == 1:
            return step
        arrivals, steps = (np.diff(np.stack(x, axis=1)) for x in zip(*self.history, strict=True))
        correction = arrivals @ np.linalg.lstsq(steps, step, rcond=1e-8)[0]
        return step - correction if np.abs(correction).max() < 1 else step
