"""The sums over a row of weights from which its entropies follow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsscanpy._core.runtime import simd, workers
from dsscanpy._core.runtime.compilation import in_place, inner
from dsscanpy._core.runtime.simd import LANES, item, load
from dsscanpy._core.sparse.edges import LOG_TINY, Edges
from dsscanpy._core.types import Array, Index

# This is the log of an empty sum. It is finite, so that the difference of two is no NaN.
_NO_MASS = -1e100
# Terms whose logs lie this far below a row's largest are lost in rounding, so they are skipped.
_LOST = 36


class Moments(NamedTuple):
    """Per row, with `z = log W`: the log of `ΣW`, the weighted mean of `z` and of its square."""

    log_sum: Array
    mean: Array
    variance: Array
    # This is log Σ W^s.
    log_power_sum: Array
    log_largest: Array

    @classmethod
    def empty(cls, n: int) -> Moments:
        """Make room for `n` rows."""
        return cls(*(np.zeros(n) for _ in cls._fields))

    def part(self, rows: slice | Array) -> Moments:
        """Cut out these rows."""
        return Moments(*(field[rows] for field in self))

    def put(self, rows: slice | Array, new: Moments) -> None:
        """Overwrite these rows."""
        for field, values in zip(self, new, strict=True):
            field[rows] = values

    @property
    def entropy(self) -> Array:
        """The log of the row's perplexity."""
        return self.log_sum - self.mean

    def renyi_entropy(self, s: float) -> Array:
        """`log(Σ W^s) / (1 - s)` of the row scaled to sum 1, for the `s` that was summed."""
        if abs(s - 1) < 1e-3:  # The quotient is 0/0 here, so its expansion is used.
            return self.entropy - (s - 1) * self.variance / 2
        return (self.log_power_sum - s * self.log_sum) / (1 - s)

    def rescaled(self, factor: float, shift: Array) -> Moments:
        """The moments of `factor × z + shift`, for `s = 2`, as if `z` were normal."""
        extra, rise = factor - 1, self.log_largest - self.mean
        drift = np.minimum(extra * self.variance, rise)
        among_squares = self.mean + np.minimum(self.variance, rise)
        return Moments(
            np.maximum(self.log_sum + extra * (self.mean + drift / 2), factor * self.log_largest)
            + shift,
            factor * (self.mean + drift) + shift,
            factor**2 * self.variance,
            self.log_power_sum + 2 * (extra * among_squares + shift),
            factor * self.log_largest + shift,
        )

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


def of_edges(edges: Edges, log_weights: Array, s: float, rest: Moments | None = None) -> Moments:
    """The moments of the entries in the pattern, together with those of the `rest`."""
    out, room = Moments.empty(edges.n), simd.padded(int(edges.degree.max()))

    def fill(rows: slice) -> None:
        indptr, sums = edges.indptr[rows.start : rows.stop + 1], no_sums(rows.stop - rows.start)
        _add_edges(indptr, log_weights, float(s), sums, np.empty(room), np.ones(room))
        own = of_sums(sums, s)
        out.put(rows, own if rest is None else own.plus(rest.part(rows)))

    workers.run_local(fill, edges.long_spans)
    return out


def no_sums(n: int) -> Array:
    """For each of `n` rows, its largest `z`, and four sums that are taken relative to that."""
    sums = np.zeros((n, 5))
    sums[:, 0] = _NO_MASS
    return sums


def of_sums(sums: Array, s: float) -> Moments:
    """The moments of all that `add` has put into `sums`."""
    largest, total, first, second, power = sums.T
    total, power = (np.where(total > 0, value, 1) for value in (total, power))
    mean = first / total
    variance = np.maximum(second / total - mean**2, 0)
    return Moments(
        largest + np.log(total), largest + mean, variance, s * largest + np.log(power), largest + 0
    )


@in_place
def _add_edges(
    indptr: Array, log_weights: Array, s: float, sums: Array, costs: Array, ones: Array
) -> None:
    for i in range(len(sums)):
        size = np.int64(indptr[i + 1] - indptr[i])
        for k in range(-(-size // LANES) * LANES):
            costs[k] = -log_weights[indptr[i] + k] if k < size else np.inf
        add(costs, size, ones, 0.0, 1.0, s, sums[i])


@inner
def add(
    costs: Array,
    n: Index,
    stands_for: Array,
    offset: float,
    bandwidth: float,
    s: float,
    sums: Array,
) -> float:
    """Add to a row's `sums` `n` log weights `-(costs + offset) / bandwidth`; return the largest.

    `costs` are padded to whole lanes with infinity.
    """
    lanes = simd.filled(costs, np.inf)
    for at in range(0, n, LANES):
        lanes = simd.minimum(lanes, load(costs, at))
    lowest, inverse = simd.least(lanes), 1 / bandwidth
    largest = -(lowest + offset) * inverse
    if (sums[0] - largest) * min(s, 1) > _LOST:
        return largest
    total = first = second = power = simd.filled(costs, 0)
    for at in range(0, n, LANES):
        unbounded = (lowest - load(costs, at)) * inverse
        z = simd.floored(unbounded)
        weight = simd.exp(z)
        mass = weight * load(stands_for, at)
        total, first, second = total + mass, first + mass * z, second + mass * z * z
        if s == 2:
            power += mass * weight
        else:
            power += simd.exp(simd.floored(unbounded * s)) * load(stands_for, at)
    new = simd.total(total), simd.total(first), simd.total(second), simd.total(power)
    old = sums[1], sums[2], sums[3], sums[4]
    a, b, c, d = np.float64(new[0]), np.float64(new[1]), np.float64(new[2]), np.float64(new[3])
    higher, lower = ((a, b, c, d), old) if largest > sums[0] else (old, (a, b, c, d))
    apart = abs(largest - sums[0])
    gap, power_gap = max(-apart, LOG_TINY), max(-s * apart, LOG_TINY)
    factor = np.exp(gap)
    sums[0], sums[1] = max(largest, sums[0]), higher[0] + factor * lower[0]
    sums[2] = higher[1] + factor * (lower[1] + gap * lower[0])
    sums[3] = higher[2] + factor * (lower[2] + gap * (2 * lower[1] + gap * lower[0]))
    sums[4] = higher[3] + (factor * factor if s == 2 else np.exp(power_gap)) * lower[3]
    return largest


@inner
def leave_out(costs: Array, columns: Array, unwanted: Array) -> None:
    """Make the `costs` of those sorted `columns` infinite that are `unwanted`."""
    for column in unwanted:
        if not item(columns, 0) <= column <= item(columns, len(columns) - 1):
            continue
        place, size = 0, len(columns)
        while size > 1:  # There is no branch on the data, so that the searches overlap.
            half = size >> 1
            place, size = place + half * (item(columns, place + half) <= column), size - half
        if item(columns, place) == column:
            costs[place] = np.inf
