"""Finding the one bandwidth at which the median row has a wanted perplexity."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from dsscanpy._core.affinity.moments import Moments

# Ties hold the entropy above its aim at any bandwidth. Narrowing is given up when it has gained
# less than the first over this range of the log bandwidth, which is about a factor of 400,000.
_LEAST_GAIN, _MOST_IN_VAIN = 0.05, 13


class Tuner:
    """Newton steps on the log bandwidth: a row's entropy grows at the rate of `Var(log W)`."""

    def __init__(
        self, perplexity: float | None, tolerance: float, most_steps: int, flat: float = 0
    ) -> None:
        self.perplexity, self.tolerance, self.most_steps = perplexity, tolerance, most_steps
        self.flat = flat  # a variance under which no narrower bandwidth is tried at all
        self.steps, self.last, self.limit = 0, 0.0, 1.5
        self.best_miss, self.in_vain, self.gave_up = -np.inf, 0.0, False

    def factor(self, rows: Moments) -> float:
        """By which to change the bandwidth; 1 if it is right, or if none is sought any more."""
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
        elif self.in_vain > _MOST_IN_VAIN:  # back to the last gain, and away from rounding errors
            self.gave_up = True
            return float(np.exp(self.in_vain))
        if miss * self.last < 0:
            self.limit = min(self.limit, max(abs(self.last), 0.1) / 1.5)
        self.last = float(np.clip(miss / max(slope, 1e-3), -self.limit, self.limit))
        self.steps += 1
        self.in_vain -= self.last
        return float(np.exp(self.last))
