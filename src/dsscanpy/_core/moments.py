"""Row sums of the one-bandwidth kernel: its heaviest entries exactly, and the tail by tiles.

Without lists the tail covers every pair. With lists it covers the nearest lists whole and a
weighted sample of the others, which makes a pass linear in the cells.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsscanpy._core import workers
from dsscanpy._core.edges import Edges
from dsscanpy._core.partition import Lists
from dsscanpy._core.space import Points, Space
from dsscanpy._core.types import Array, vectorised

_WHOLE_CELLS = 1_200  # about this many of the nearest cells are never sampled
_DECAY = 1.7  # beyond them, the sampled share falls with this power of the rank
_FARTHEST_SAMPLE = 256  # but never below this many cells of the whole
_LISTS_PER_TASK = 8
_NO_MASS = -1e300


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


class Kernel(NamedTuple):
    """`log W_ij = (row_potential_i + potential_j - D_ij) / bandwidth`."""

    row_potential: Array
    potential: Array
    bandwidth: float

    def on(self, edges: Edges, distances: Array) -> Array:
        """The log weights along `edges`."""
        by_row, by_column = self.row_potential / self.bandwidth, self.potential / self.bandwidth
        return edges.shifted(distances, by_row, by_column, -1 / self.bandwidth)


def of_edges(edges: Edges, log_weights: Array, s: float) -> Moments:
    """The moments of the entries in the pattern."""

    def summarise(rows: slice) -> Array:
        part = edges.part(rows)
        values = log_weights[edges.entries(rows)]
        largest = part.row_maxima(values)
        return _summarise(values - np.repeat(largest, part.degree), part.indptr, largest, None, s)

    return Moments(*np.concatenate(list(workers.map_local(summarise, edges.spans)), axis=1))


def of_tail(space: Space, kernel: Kernel, edges: Edges, s: float) -> Moments:
    """The moments of the entries outside the pattern and off the diagonal."""
    if isinstance(space, Points) and space.lists is not None:
        homes = workers.spans(len(space.lists), _LISTS_PER_TASK)
        bounds = space.row_lists.offsets
        parts = ((h, edges.part(slice(bounds[h.start], bounds[h.stop]))) for h in homes)
        blocks = workers.map_blocks(_sampled_tail, parts, space, kernel, s)
    else:
        parts = ((rows, edges.part(rows)) for rows in space.tasks())
        blocks = workers.map_blocks(_whole_tail, parts, space, kernel, s)
    return Moments(*np.concatenate(list(blocks), axis=1))


def _whole_tail(task: tuple[slice, Edges], space: Space, kernel: Kernel, s: float) -> Array:
    rows, edges = task
    return np.concatenate(_tail(space, kernel, s, rows, edges, rows.start, None, None), axis=1)


def _sampled_tail(task: tuple[slice, Edges], space: Points, kernel: Kernel, s: float) -> Array:
    homes, edges = task
    row_lists = space.row_lists
    first_row = int(row_lists.offsets[homes.start])
    blocks = [np.empty((len(Moments._fields), 0))]
    for home in range(homes.start, homes.stop):
        rows = row_lists.span(home)
        if rows.stop > rows.start:
            sample = _sample(space.lists or row_lists, home)
            blocks += _tail(space, kernel, s, rows, edges, first_row, *sample)
    return np.concatenate(blocks, axis=1)


def _sample(lists: Lists, home: int) -> tuple[Array, Array]:
    """Columns for the rows of list `home`, and how many cells each stands for."""
    sizes, order = np.diff(lists.offsets), lists.by_distance(home)
    closer = np.empty(len(lists))
    closer[order] = np.cumsum(sizes[order]) - sizes[order]
    rate = np.minimum(1, (_WHOLE_CELLS / np.maximum(closer, 1)) ** _DECAY)
    rate = np.maximum(rate, _FARTHEST_SAMPLE / lists.offsets[-1])
    generator = np.random.default_rng(home)  # the same sample in every pass
    taken = np.minimum(sizes, (rate * sizes + generator.random(len(lists))).astype(np.int64))
    holder = np.repeat(np.arange(len(lists)), taken)
    place = np.arange(len(holder)) - np.repeat(np.cumsum(taken) - taken, taken)
    skip = (generator.random(len(lists)) * (sizes - taken + 1)).astype(np.int64)
    stands_for = np.where(rate * sizes >= 1, sizes / np.maximum(taken, 1), 1 / rate)
    return (lists.offsets[holder] + skip[holder] + place).astype(np.int32), stands_for[holder]


def _tail(
    space: Space,
    kernel: Kernel,
    s: float,
    rows: slice,
    edges: Edges,
    first_row: int,
    columns: Array | None,
    stands_for: Array | None,
) -> list[Array]:
    blocks = []
    for tile in space.tiles(rows, columns):
        dtype = tile.cross.dtype
        n_rows, width = tile.cross.shape
        exponents = np.empty_like(tile.cross)
        column_term = (tile.column_term - kernel.potential[tile.columns]).astype(dtype)
        own = np.arange(tile.rows.start, tile.rows.stop) if space.square else np.full(n_rows, -1)
        skipped = edges.indptr[tile.rows.start - first_row : tile.rows.stop - first_row + 1]
        _costs(tile.cross, column_term, tile.columns, own, skipped, edges.indices, exponents)
        lowest = exponents.min(axis=1)
        empty = np.isinf(lowest)
        lowest[empty] = 0
        _below(exponents, lowest, dtype.type(1 / kernel.bandwidth))
        largest = (kernel.row_potential[tile.rows] - tile.row_term - lowest) / kernel.bandwidth
        largest[empty] = _NO_MASS / max(s, 1)
        weights = None if stands_for is None else stands_for.astype(dtype)
        bounds = np.arange(n_rows + 1) * width
        blocks.append(_summarise(exponents.ravel(), bounds, largest, weights, s))
    return blocks


def _summarise(
    exponents: Array, bounds: Array, largest: Array, stands_for: Array | None, s: float
) -> Array:
    """Moments of rows whose log weights are `largest + exponents`."""
    # Squares of the smallest weights must stay normal numbers: denormals are very slow.
    floor = -40 if exponents.dtype == np.float32 else -300
    powers = None if s == 2 else np.exp(np.maximum(s * exponents, floor))
    np.maximum(exponents, floor, out=exponents)
    weights = np.exp(exponents)
    if stands_for is None:
        stands_for = np.ones(np.diff(bounds).max(), dtype=exponents.dtype)
    total, first, second, power = _sums(exponents, weights, bounds, stands_for)
    if powers is not None:
        power = _sums(exponents, powers, bounds, stands_for)[0]
    mean = first / total
    variance = np.maximum(second / total - mean**2, 0)
    return np.stack(
        [largest + np.log(total), largest + mean, variance, s * largest + np.log(power), largest]
    )


@vectorised
def _costs(
    cross: Array,
    column_term: Array,
    columns: Array,
    own: Array,
    indptr: Array,
    indices: Array,
    out: Array,
) -> None:
    """Write `cross + column_term`, and infinity on the diagonal and in the pattern."""
    m = len(columns)
    for r in range(len(cross)):
        line, target = cross[r], out[r]
        for j in range(m):
            target[j] = line[j] + column_term[j]
        for at in range(indptr[r] - 1, indptr[r + 1]):
            column = own[r] if at < indptr[r] else indices[at]
            low, size = 0, m
            while size > 1:
                half = size >> 1
                low += half * (columns[low + half] <= column)
                size -= half
            if columns[low] == column:
                target[low] = np.inf


@vectorised
def _below(costs: Array, lowest: Array, inverse_bandwidth: float) -> None:
    for r in range(len(costs)):
        line, best = costs[r], lowest[r]
        for j in range(len(line)):
            line[j] = (best - line[j]) * inverse_bandwidth


@vectorised
def _sums(exponents: Array, weights: Array, bounds: Array, stands_for: Array) -> Array:
    out = np.empty((4, len(bounds) - 1))
    for r in range(len(bounds) - 1):
        z, w = exponents[bounds[r] : bounds[r + 1]], weights[bounds[r] : bounds[r + 1]]
        total = first = second = squares = weights.dtype.type(0)
        for j in range(len(z)):
            mass = w[j] * stands_for[j]
            total += mass
            first += mass * z[j]
            second += mass * z[j] * z[j]
            squares += mass * w[j]
        out[0, r], out[1, r], out[2, r], out[3, r] = total, first, second, squares
    return out
