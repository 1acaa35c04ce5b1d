"""Finding the one bandwidth at which the median row has a wanted perplexity."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from dsscanpy._core.affinity.moments import Moments


class Tuner:
    """Newton steps on the log bandwidth: a row's entropy grows at the rate of `Var(log W)`."""

    def __init__(
        self, perplexity: float | None, tolerance: float, most_steps: int, flat: float = 0
    ) -> None:
        self.perplexity, self.tolerance, self.most_steps = perplexity, tolerance, most_steps
        self.flat = flat  # a variance under which no narrower bandwidth is tried at all
        self.steps, self.last, self.limit = 0, 0.0, 1.5

    def factor(self, rows: Moments) -> float:
        """By which to change the bandwidth; 1 if it is right, or if no perplexity is wanted."""
        if self.perplexity is None:
            return 1.0
        miss = np.log(self.perplexity) - np.median(rows.entropy)
        if abs(miss) < self.tolerance or self.steps == self.most_steps:
            return 1.0
        slope = float(np.median(rows.variance))
        # Tied rows are flat at any bandwidth.
        if miss < 0 and (slope < self.flat or (slope < 1e-9 and self.steps > 8)):
            return 1.0
        if miss * self.last < 0:
            self.limit = min(self.limit, max(abs(self.last), 0.1) / 1.5)
        self.last = float(np.clip(miss / max(slope, 1e-3), -self.limit, self.limit))
        self.steps += 1
        return float(np.exp(self.last))
