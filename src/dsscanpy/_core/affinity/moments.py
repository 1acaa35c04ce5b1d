"""The sums over a row of weights from which its entropies follow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import vectorised
from dsscanpy._core.runtime.simd import exp_nonpositive, lowest_exponent, smallest
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array

_NO_MASS = -1e100  # the log of an empty sum; finite, so that differences of two are no NaN


class Moments(NamedTuple):
    """Per row, with `z = log W`: the log of `ΣW`, the weighted mean of `z` and of its square."""

    log_sum: Array
    mean: Array
    variance: Array
    log_power_sum: Array  # log Σ W^s
    log_largest: Array

    @property
    def entropy(self) -> Array:
        """The log of the row's perplexity."""
        return self.log_sum - self.mean

    def renyi_entropy(self, s: float) -> Array:
        """`log(Σ W^s) / (1 - s)` of the row scaled to sum 1, for the `s` that was summed."""
        if abs(s - 1) < 1e-3:  # the quotient is 0/0 here; use its expansion
            return self.entropy - (s - 1) * self.variance / 2
        return (self.log_power_sum - s * self.log_sum) / (1 - s)

    def plus(self, other: Moments) -> Moments:
        """The moments of both sets of entries together."""
        log_sum = np.logaddexp(self.log_sum, other.log_sum)
        share = np.exp(other.log_sum - log_sum)
        gap = np.where(share > 0, other.mean - self.mean, 0)
        variance = (1 - share) * (self.variance + share * gap**2) + share * other.variance
        return Moments(
            log_sum,
            self.mean + share * gap,
            variance,
            np.logaddexp(self.log_power_sum, other.log_power_sum),
            np.maximum(self.log_largest, other.log_largest),
        )


def of_edges(edges: Edges, log_weights: Array, s: float) -> Moments:
    """The moments of the entries in the pattern."""
    out = np.empty((edges.n, len(Moments._fields)))
    workers.run_local(
        lambda rows: _edge_moments(
            edges.indptr[rows.start : rows.stop + 1], log_weights, float(s), out[rows]
        ),
        edges.spans,
    )
    return Moments(*out.T)


@vectorised
def _edge_moments(indptr: Array, log_weights: Array, s: float, out: Array) -> None:
    longest = np.diff(indptr).max()
    costs, ones = np.empty(longest), np.ones(longest)
    for i in range(len(out)):
        size = indptr[i + 1] - indptr[i]
        for k in range(size):
            costs[k] = -log_weights[indptr[i] + k]
        of_row(costs[:size], ones, 0.0, 1.0, s, out[i])


@vectorised
def of_row(
    costs: Array, stands_for: Array, offset: float, bandwidth: float, s: float, out: Array
) -> None:
    """Write the moments of one row, whose log weights are `-(costs + offset) / bandwidth`."""
    real = costs.dtype.type
    lowest = smallest(costs)
    if lowest == np.inf:
        out[0] = out[1] = out[3] = out[4] = _NO_MASS
        out[2] = 0
        return
    inverse, total, first, second, power = real(1 / bandwidth), real(0), real(0), real(0), real(0)
    floor = lowest_exponent(inverse)
    for j in range(len(costs)):
        z = (lowest - costs[j]) * inverse
        z = z if z > floor else floor
        weight = exp_nonpositive(z)
        mass = weight * stands_for[j]
        total, first, second = total + mass, first + mass * z, second + mass * z * z
        power += mass * weight
    if s != 2:
        power, inverse = real(0), real(s / bandwidth)
        for j in range(len(costs)):
            power += exp_nonpositive((lowest - costs[j]) * inverse) * stands_for[j]
    largest, mean = -(lowest + offset) / bandwidth, first / total
    out[0], out[1], out[2] = (
        largest + np.log(total),
        largest + mean,
        max(second / total - mean**2, 0),
    )
    out[3], out[4] = s * largest + np.log(power), largest
