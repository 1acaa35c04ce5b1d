"""The paper's affinity: one bandwidth, a zero diagonal, unit row sums.

`log W_ij = (f_i + f_j - D_ij) / ε`. Each iteration makes one pass over the pairs, then solves the
hard, sparse part of the problem (the heaviest entries, with their nearly closed pairs) by Newton's
method while the rest of each row stands in as one number.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dsscanpy._core import moments, search, start, workers
from dsscanpy._core.balance import balance
from dsscanpy._core.edges import Edges
from dsscanpy._core.moments import Kernel, Moments
from dsscanpy._core.space import Space
from dsscanpy._core.types import Array

HEAVY_ENTRIES = 32
SAMPLED_TOLERANCE = 0.15  # for the worst row; nearly all are then well within sampling error
_MOST_PASSES = 100
_MOST_SAMPLED_PASSES = 25
_MOST_BANDWIDTH_STEPS = 40


@dataclass(frozen=True)
class Scaling:
    """A solved one-bandwidth problem. `entropy` is each row's Rényi entropy of order 2."""

    bandwidth: float
    potential: Array
    entropy: Array
    residual: float
    iterations: int
    converged: bool
    all_pairs: bool

    @property
    def kernel(self) -> Kernel:
        """The kernel between the solved cells."""
        return Kernel(self.potential, self.potential, self.bandwidth)


def default_perplexity(n: int) -> float:
    """The median row perplexity that an automatic bandwidth aims at."""
    return float(np.clip(n / 5, 2, 100))


def solve(
    space: Space, bandwidth: float | None, perplexity: float | None, tolerance: float
) -> Scaling:
    """Scale at `bandwidth`, or else at the one that gives this median row perplexity."""
    all_pairs = space.lists is None
    tolerance = tolerance if all_pairs else max(tolerance, SAMPLED_TOLERANCE)
    potential, spread = start.start(space)
    tuner = None
    if bandwidth is None:
        target = perplexity or default_perplexity(space.n)
        tuner = _Tuner(np.log(target), 2e-3 if all_pairs else 5e-2)
        bandwidth = float(np.median(spread))
    edges, distances = heavy_edges(space, potential)
    mixer = _Anderson()
    passes = _MOST_PASSES if all_pairs else _MOST_SAMPLED_PASSES
    for iteration in range(1, passes + 1):
        kernel = Kernel(potential, potential, bandwidth)
        log_weights = kernel.on(edges, distances)
        tail = moments.of_tail(space, kernel, edges, 2)
        rows = moments.of_edges(edges, log_weights, 2).plus(tail)
        residual = float(np.abs(np.expm1(np.minimum(rows.log_sum, 50))).max())
        factor = 1.0 if tuner is None else tuner.factor(rows)
        if (residual <= tolerance and factor == 1) or iteration == passes:
            break
        level = float(np.median(rows.log_sum))  # a common factor is known exactly
        log_weights -= level
        # Power 2 bounds the tail from above, so it cannot overshoot; 1.5 is its typical slope.
        power = 2.0 if np.median(np.abs(rows.log_sum - level)) > 0.5 else 1.5
        wanted = max(0.03 * min(residual, 1), tolerance / 10)
        step = balance(edges, log_weights, wanted, tail.log_sum - level, power, rough=factor != 1)[
            0
        ]
        step -= level / 2
        del log_weights
        if factor == 1 and residual < 0.3:
            step = mixer.mix(potential / bandwidth, step, residual)
        else:
            mixer = _Anderson()
        potential = potential + bandwidth * (step - (factor - 1) * rows.entropy / 2)
        bandwidth *= factor
        missed = np.exp((tail.log_largest - rows.log_sum).max())  # a heavy entry in the tail
        if missed > 0.05 if all_pairs else missed > 0.5 and iteration > 5:
            edges, distances = heavy_edges(space, potential, edges)
            mixer = _Anderson()
    entropy = rows.renyi_entropy(2)
    return Scaling(
        bandwidth, potential, entropy, residual, iteration, residual <= tolerance, all_pairs
    )


def heavy_edges(space: Space, potential: Array, kept: Edges | None = None) -> tuple[Edges, Array]:
    """The symmetric pattern of each row's heaviest entries, and their squared distances."""
    found = search.heaviest(space, search.Ranking.of(potential), HEAVY_ENTRIES)
    edges = Edges.directed(found.columns, space.n).symmetric()
    edges = edges if kept is None else edges.union(kept)
    return edges, space.on(edges)


def row_moments(space: Space, kernel: Kernel, edges: Edges, distances: Array, s: float) -> Moments:
    """The moments of whole rows, given their heaviest entries."""
    heavy = moments.of_edges(edges, kernel.on(edges, distances), s)
    return heavy.plus(moments.of_tail(space, kernel, edges, s))


def entropy(space: Space, scaling: Scaling, s: float) -> Array:
    """Each row's Rényi entropy of order `s`."""
    with workers.stage("row entropies"):
        heavy = heavy_edges(space, scaling.potential)
        return row_moments(space, scaling.kernel, *heavy, s).renyi_entropy(s)


class _Tuner:
    """Newton steps on the log bandwidth: a row's entropy grows at the rate of `Var(log W)`."""

    def __init__(self, target: float, tolerance: float) -> None:
        self.target, self.tolerance = target, tolerance
        self.steps, self.last, self.limit = 0, 0.0, 1.5

    def factor(self, rows: Moments) -> float:
        miss = self.target - np.median(rows.entropy)
        if abs(miss) < self.tolerance or self.steps == _MOST_BANDWIDTH_STEPS:
            return 1.0
        slope = float(np.median(rows.variance))
        if slope < 1e-9 and miss < 0 and self.steps > 8:  # tied rows are flat at any bandwidth
            return 1.0
        if miss * self.last < 0:
            self.limit = min(self.limit, max(abs(self.last), 0.1) / 1.5)
        self.last = float(np.clip(miss / max(slope, 1e-3), -self.limit, self.limit))
        self.steps += 1
        return float(np.exp(self.last))


class _Anderson:
    """Extrapolates a fixed-point iteration from its last few steps."""

    def __init__(self) -> None:
        self.history: list[tuple[Array, Array]] = []
        self.residual = np.inf

    def mix(self, position: Array, step: Array, residual: float) -> Array:
        if residual > self.residual:
            self.history.clear()
        self.residual = residual
        self.history = [*self.history[-4:], (position + step, step)]
        if len(self.history) == 1:
            return step
        arrivals, steps = (np.diff(np.stack(x, axis=1)) for x in zip(*self.history, strict=True))
        correction = arrivals @ np.linalg.lstsq(steps, step, rcond=1e-8)[0]
        return step - correction if np.abs(correction).max() < 1 else step
