"""Rows of the one-bandwidth kernel as heavy entries and a tail, and one step towards unit sums."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core.affinity.one_bandwidth import moments
from dsscanpy._core.affinity.one_bandwidth.kernel import Kernel
from dsscanpy._core.plan import limits
from dsscanpy._core.sparse.balance import balance
from dsscanpy._core.sparse.edges import LOG_HUGE, Edges

if TYPE_CHECKING:
    from dsscanpy._core.affinity.one_bandwidth.moments import Moments
    from dsscanpy._core.types import Array

# An entry with this share of its row cannot stand in the tail as a mere number.
HEAVY_SHARE = 0.05
# A step solves to this share of the residual. The tail moves about as much in a pass (empirical).
_INNER_TOLERANCE = 0.03
# Ties hold the entropy above its aim at any bandwidth, so narrowing must gain at least this much.
_LEAST_GAIN = 0.05
# It is given up after this range of the log bandwidth without a gain, a factor of about 400,000.
_MOST_IN_VAIN = 13


class LastPass(NamedTuple):
    """Where a solver ended: the kernel, the moments of its rows, and the worst error of a sum."""

    kernel: Kernel
    rows: Moments
    residual: float
    passes: int


class SplitRows:
    """Under `kernel`, the entries along `edges`, and the moments of whole rows and of `some`."""

    def __init__(self, kernel: Kernel, edges: Edges, log_weights: Array, tail: Moments) -> None:
        self.kernel, self.edges, self.tail = kernel, edges, tail
        self.log_weights = log_weights
        self.rows = moments.of_edges(edges, self.log_weights, 2, tail)
        self.some = slice(None, None, 1 + edges.n // limits().median_rows)
        self.sample = self.rows.part(self.some)
        extremes = np.array([self.rows.log_sum.min(), self.rows.log_sum.max()])
        self.residual = float(np.abs(np.expm1(np.minimum(extremes, LOG_HUGE))).max())

    def step(self, tolerance: float, slope: float, *, rough: bool) -> Array:
        """The change of the potentials, in bandwidths, by Newton's method.

        `slope` is the power of a row's factor by which its tail grows: 1 if the row moves alone,
        and 2 if all move alike.
        """
        level = float(np.median(self.sample.log_sum))  # A common factor is known exactly.
        # Far from the answer, power 2 is safe: it bounds the tail from above.
        power = 2.0 if np.median(np.abs(self.sample.log_sum - level)) > 0.5 else slope
        wanted = max(_INNER_TOLERANCE * min(self.residual, 1), tolerance)
        log_tail = self.tail.log_sum + level * (power / 2 - 1)
        problem = self.edges, self.log_weights, wanted, log_tail, power
        return balance(*problem, rough=rough, start=-level / 2)[0]

    def moved(self, step: Array, factor: float) -> Kernel:
        """Take `step`, and scale the bandwidth by `factor`, for which the potentials make up."""
        _, potential, bandwidth = self.kernel
        potential = potential + bandwidth * (step - (factor - 1) * self.rows.entropy / 2)
        return Kernel(potential, potential, bandwidth * factor)


class Tuner:
    """Newton steps on the log bandwidth: a row's entropy grows at the rate of `Var(log W)`."""

    def __init__(
        self, perplexity: float | None, tolerance: float, most_steps: int, flat: float = 0
    ) -> None:
        self.perplexity, self.tolerance, self.most_steps = perplexity, tolerance, most_steps
        self.flat = flat  # Under this variance, no narrower bandwidth is tried at all.
        self.steps, self.last, self.limit = 0, 0.0, 1.5
        self.best_miss, self.in_vain, self.gave_up = -np.inf, 0.0, False

    def factor(self, rows: Moments) -> float:
        """The next factor on the bandwidth. It is 1 if that is right, or is no longer sought."""
        if self.perplexity is None or self.gave_up:
            return 1.0
        miss = np.log(self.perplexity) - np.median(rows.entropy)
        if abs(miss) < self.tolerance or self.steps == self.most_steps:
            return 1.0
        slope = float(np.median(rows.variance))
        if miss < 0 and slope < self.flat:
            return 1.0
        if miss > self.best_miss + _LEAST_GAIN or miss > 0:
            self.best_miss, self.in_vain = miss, 0.0
        elif self.in_vain > _MOST_IN_VAIN:  # Go back to the last gain, away from rounding errors.
            self.gave_up = True
            return float(np.exp(self.in_vain))
        if miss * self.last < 0:
            self.limit = min(self.limit, max(abs(self.last), 0.1) / 1.5)
        self.last = float(np.clip(miss / max(slope, 1e-3), -self.limit, self.limit))
        self.steps += 1
        self.in_vain -= self.last
        return float(np.exp(self.last))
