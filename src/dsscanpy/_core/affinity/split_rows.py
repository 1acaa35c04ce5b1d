"""Rows of the one-bandwidth kernel as heavy entries and a tail, and one step towards unit sums."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core.affinity import moments
from dsscanpy._core.affinity.kernel import Kernel
from dsscanpy._core.sparse.balance import balance
from dsscanpy._core.sparse.edges import LOG_HUGE, Edges

if TYPE_CHECKING:
    from dsscanpy._core.affinity.moments import Moments
    from dsscanpy._core.types import Array

HEAVY_SHARE = 0.05  # of a row: an entry this heavy cannot stand in the tail as a mere number
_INNER_TOLERANCE = 0.03  # of the residual; the tail moves by about as much in a pass (empirical)


class Solved(NamedTuple):
    """Where a solver ended: the kernel, the moments of its rows, and the worst error of a sum."""

    kernel: Kernel
    rows: Moments
    residual: float
    passes: int


class SplitRows:
    """Under `kernel`, the entries along `edges`, and the moments of whole rows."""

    def __init__(self, kernel: Kernel, edges: Edges, distances: Array, tail: Moments) -> None:
        self.kernel, self.edges, self.tail = kernel, edges, tail
        self.log_weights = kernel.on(edges, distances)
        self.rows = moments.of_edges(edges, self.log_weights, 2).plus(tail)
        self.errors = np.abs(np.expm1(np.minimum(self.rows.log_sum, LOG_HUGE)))
        self.residual = float(self.errors.max())

    def step(self, tolerance: float, slope: float, *, rough: bool) -> Array:
        """The change of the potentials, in bandwidths, by Newton's method. Call it once.

        `slope` is the power of a row's factor by which its tail grows: 1 if the row moves alone,
        and 2 if all move alike.
        """
        level = float(np.median(self.rows.log_sum))  # a common factor is known exactly
        log_weights = self.log_weights
        del self.log_weights
        log_weights -= level
        # Far from the answer, power 2 is safe: it bounds the tail from above.
        power = 2.0 if np.median(np.abs(self.rows.log_sum - level)) > 0.5 else slope
        wanted = max(_INNER_TOLERANCE * min(self.residual, 1), tolerance)
        log_tail = self.tail.log_sum - level
        return balance(self.edges, log_weights, wanted, log_tail, power, rough=rough)[0] - level / 2

    def moved(self, step: Array, factor: float) -> Kernel:
        """After `step`, at `factor` times the bandwidth, for which the potentials make up."""
        _, potential, bandwidth = self.kernel
        potential = potential + bandwidth * (step - (factor - 1) * self.rows.entropy / 2)
        return Kernel(potential, potential, bandwidth * factor)
