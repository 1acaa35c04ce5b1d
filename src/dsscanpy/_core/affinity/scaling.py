"""Solving the paper's problem: one bandwidth, a zero diagonal, unit row sums.

`log W_ij = (f_i + f_j - D_ij) / ε`. Each iteration makes one pass over the pairs, then solves the
hard, sparse part of the problem (the heaviest entries, with their nearly closed pairs) by Newton's
method while the rest of each row stands in as one number.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core.affinity import initial_potential, moments, row_sums
from dsscanpy._core.affinity.kernel import Kernel
from dsscanpy._core.affinity.moments import Moments
from dsscanpy._core.geometry.distances import GivenEdges
from dsscanpy._core.runtime import progress
from dsscanpy._core.sparse.balance import balance
from dsscanpy._core.sparse.edges import LOG_HUGE, Edges
from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from collections.abc import Callable

    from dsscanpy._core.geometry.distinct_cells import DistinctCells


class _Effort(NamedTuple):
    """How far a solve is taken."""

    least_tolerance: float  # for the worst row's sum
    perplexity_tolerance: float  # for the log of the median row's
    passes: int
    missed_share: float  # of a row in one entry of its tail, above which rows are searched again
    patience: int  # passes before such a search


_HEAVY_SHARE = 0.05  # of a row: an entry this heavy cannot stand in the tail as a mere number
# Sampled sums have errors of their own. With the worst row within 15%, nearly all are well within
# those, and going on would only fit the sample. All values are empirical.
_EFFORT = {
    "all pairs": _Effort(0, 2e-3, 100, _HEAVY_SHARE, 0),
    "sampled": _Effort(0.15, 5e-2, 40, 0.25, 4),
}
_DEFAULT_PERPLEXITY = 100  # the density then has a sampling error of about a tenth
LEAST_PERPLEXITY = 1.5  # at 1 the bandwidth would be zero
_FLAT_TOLERANCE = 0.01  # of row sums, where only their median entropy is wanted
_RESOLUTION = 1e-15  # of a potential: a smaller bandwidth weighs nothing but rounding errors
_INNER_TOLERANCE = 0.03  # of the residual; the tail moves by about as much in a pass (empirical)
_LINEAR_BELOW = 0.3  # a residual under which steps are linear enough to extrapolate (empirical)
_REMEMBERED_STEPS = 5  # for extrapolating; more gained nothing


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
    perplexity: float  # of the median row
    wanted_perplexity: float  # NaN if the bandwidth was given, or if ties rule it out

    @property
    def kernel(self) -> Kernel:
        """The kernel between the solved cells."""
        return Kernel(self.potential, self.potential, self.bandwidth)

    def converted(self, convert: Callable[[Array], Array]) -> Scaling:
        """With `convert` applied to the cells' numbers."""
        return replace(self, potential=convert(self.potential), entropy=convert(self.entropy))


def default_perplexity(n: int) -> float:
    """The median row perplexity that an automatic bandwidth aims at."""
    return float(np.clip(n / 5, 2, _DEFAULT_PERPLEXITY))


def widest_perplexity(cells: DistinctCells) -> float:
    """The largest to aim at: half that of flat rows, which only an infinite bandwidth gives."""
    if not isinstance(cells.geometry, GivenEdges):
        return max(2, (cells.n - 1) / 2)
    edges = Edges.of(cells.geometry.distances)
    shift = balance(edges, flat := np.zeros(len(edges)), _FLAT_TOLERANCE, rough=True)[0]
    entropy = moments.of_edges(edges, edges.shifted(flat, shift, shift), 2).entropy
    return max(LEAST_PERPLEXITY, float(np.exp(np.median(entropy))) / 2)


@progress.part(0.9, passes=7)
def solve(
    cells: DistinctCells, bandwidth: float | None, perplexity: float | None, tolerance: float
) -> Scaling:
    """Scale at `bandwidth`, or else at the one that gives this median row perplexity."""
    row_sums.require_room(cells.n)
    effort = _EFFORT[cells.plan.row_sums]
    tolerance = max(tolerance, effort.least_tolerance)
    potential, spread, tied = initial_potential.estimate(cells.geometry)
    tuner = None
    if bandwidth is None:
        target = min(perplexity or default_perplexity(cells.n), widest_perplexity(cells))
        tuner = _Tuner(np.log(target), effort.perplexity_tolerance, effort.passes // 2)
        bandwidth = float(np.median(spread))
    else:
        _refuse_unresolved(bandwidth, potential, spread)
    edges, distances = row_sums.heavy_edges(cells, Kernel(potential, potential, bandwidth))
    mixer = _Anderson()
    for iteration in range(1, effort.passes + 1):
        kernel = Kernel(potential, potential, bandwidth)
        log_weights = kernel.on(edges, distances)
        tail = row_sums.of_tail(cells, kernel, edges, 2)
        rows = moments.of_edges(edges, log_weights, 2).plus(tail)
        residual = float(np.abs(np.expm1(np.minimum(rows.log_sum, LOG_HUGE))).max())
        factor = 1.0 if tuner is None else tuner.factor(rows)
        if (residual <= tolerance and factor == 1) or iteration == effort.passes:
            break
        level = float(np.median(rows.log_sum))  # a common factor is known exactly
        log_weights -= level
        # Power 2 bounds the tail from above, so it cannot overshoot; 1.5 is its typical slope.
        power = 2.0 if np.median(np.abs(rows.log_sum - level)) > 0.5 else 1.5
        wanted = max(_INNER_TOLERANCE * min(residual, 1), tolerance / 10)
        step, _ = balance(
            edges, log_weights, wanted, tail.log_sum - level, power, rough=factor != 1
        )
        step -= level / 2
        del log_weights
        if factor == 1 and residual < _LINEAR_BELOW:
            step = mixer.mix(potential / bandwidth, step, residual)
        else:
            mixer = _Anderson()
        potential = potential + bandwidth * (step - (factor - 1) * rows.entropy / 2)
        bandwidth *= factor
        missed = np.exp(tail.log_largest - rows.log_sum)  # a heavy entry in the tail
        if missed.max() > effort.missed_share and iteration > effort.patience:
            worst = np.argsort(-missed)[: np.count_nonzero(missed > _HEAVY_SHARE)]
            edges = row_sums.with_missed(
                cells, Kernel(potential, potential, bandwidth), edges, worst
            )
            distances = cells.geometry.on(edges)
            mixer = _Anderson()
    return Scaling(
        bandwidth=bandwidth,
        potential=potential,
        entropy=rows.renyi_entropy(2),
        residual=residual,
        iterations=iteration,
        converged=residual <= tolerance,
        all_pairs=cells.plan.row_sums == "all pairs",
        perplexity=float(np.exp(np.median(rows.entropy))),
        wanted_perplexity=np.nan if tuner is None or tied else float(np.exp(tuner.target)),
    )


def _refuse_unresolved(bandwidth: float, potential: Array, spread: Array) -> None:
    if bandwidth < _RESOLUTION * np.median(np.abs(potential)):
        msg = (
            f"`bandwidth={bandwidth:.3g}` is below the rounding error of the squared distances, so "
            f"no scaling can be found. About {np.median(spread):.1g} suits these cells; "
            "`bandwidth='global'` chooses one."
        )
        raise ValueError(msg)


class _Tuner:
    """Newton steps on the log bandwidth: a row's entropy grows at the rate of `Var(log W)`."""

    def __init__(self, target: float, tolerance: float, most_steps: int) -> None:
        self.target, self.tolerance, self.most_steps = target, tolerance, most_steps
        self.steps, self.last, self.limit = 0, 0.0, 1.5

    def factor(self, rows: Moments) -> float:
        miss = self.target - np.median(rows.entropy)
        if abs(miss) < self.tolerance or self.steps == self.most_steps:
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
        self.history = [*self.history[1 - _REMEMBERED_STEPS :], (position + step, step)]
        if len(self.history) == 1:
            return step
        arrivals, steps = (np.diff(np.stack(x, axis=1)) for x in zip(*self.history, strict=True))
        correction = arrivals @ np.linalg.lstsq(steps, step, rcond=1e-8)[0]
        return step - correction if np.abs(correction).max() < 1 else step
