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
from dsscanpy._core.simd import exp_nonpositive, lowest_exponent, smallest
from dsscanpy._core.space import Points, Space
from dsscanpy._core.types import Array, vectorised

_WHOLE_CELLS = 1_000  # about this many of the nearest cells are never sampled
_DECAY = 1.7  # beyond them, the sampled share falls with this power of the rank
_FARTHEST_SAMPLE = 256  # but never below this many cells of the whole
_LISTS_PER_TASK = 8
_NO_MASS = -1e100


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
    out = np.empty((edges.n, len(Moments._fields)))
    workers.run_local(
        lambda rows: _edge_moments(
            edges.indptr[rows.start : rows.stop + 1], log_weights, float(s), out[rows]
        ),
        edges.spans,
    )
    return Moments(*out.T)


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
    return Moments(*np.concatenate(list(blocks)).T)


def _whole_tail(task: tuple[slice, Edges], space: Space, kernel: Kernel, s: float) -> Array:
    rows, edges = task
    return np.concatenate(_tail(space, kernel, s, rows, edges, rows.start, None, None))


def _sampled_tail(task: tuple[slice, Edges], space: Points, kernel: Kernel, s: float) -> Array:
    homes, edges = task
    row_lists = space.row_lists
    first_row = int(row_lists.offsets[homes.start])
    blocks = [np.empty((0, len(Moments._fields)))]
    for home in range(homes.start, homes.stop):
        rows = row_lists.span(home)
        if rows.stop > rows.start:
            sample = _sample(space.lists or row_lists, home)
            blocks += _tail(space, kernel, s, rows, edges, first_row, *sample)
    return np.concatenate(blocks)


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
    return (lists.offsets[holder] + skip[holder] + place).astype(np.int32), stands_for[
        holder
    ].astype(np.float32)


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
        dtype, part = tile.cross.dtype, tile.rows
        weights = (
            np.ones(len(tile.columns), dtype)
            if stands_for is None
            else stands_for.astype(dtype, copy=False)
        )
        by_row = tile.row_term - kernel.row_potential[part]
        indptr = edges.indptr[part.start - first_row : part.stop - first_row + 1]
        blocks.append(
            _tile_moments(
                tile.cross, by_row, tile.column_term, kernel.potential, kernel.bandwidth,
                tile.columns, weights, part.start if space.square else -1, indptr, edges.indices,
                float(s),
            )
        )  # fmt: skip
    return blocks


@vectorised
def _edge_moments(indptr: Array, log_weights: Array, s: float, out: Array) -> None:
    longest = np.diff(indptr).max()
    costs, ones = np.empty(longest), np.ones(longest)
    for i in range(len(out)):
        size = indptr[i + 1] - indptr[i]
        for k in range(size):
            costs[k] = -log_weights[indptr[i] + k]
        _row(costs[:size], ones, 0.0, 1.0, s, out[i])


@vectorised
def _tile_moments(
    cross: Array,
    row_term: Array,
    column_term: Array,
    potential: Array,
    bandwidth: float,
    columns: Array,
    stands_for: Array,
    first_own: int,
    indptr: Array,
    indices: Array,
    s: float,
) -> Array:
    """Leaves out the pattern and, unless `first_own` is -1, the diagonal."""
    m, out = len(columns), np.empty((len(cross), 5))
    shift, costs = np.empty(m, cross.dtype), np.empty(m, cross.dtype)
    for j in range(m):
        shift[j] = column_term[j] - potential[columns[j]]
    skipped = np.empty(np.diff(indptr).max() + 1, np.int32)
    places = np.empty(len(skipped), np.int32)
    for r in range(len(cross)):
        line, count = cross[r], indptr[r + 1] - indptr[r] + 1
        for j in range(m):
            costs[j] = line[j] + shift[j]
        for k in range(count):
            skipped[k] = (
                indices[indptr[r] + k] if k < count - 1 else first_own + r * (first_own >= 0)
            )
            places[k] = 0
        size = m
        while size > 1:  # the row's binary searches run side by side, so their loads overlap
            half = size >> 1
            for k in range(count):
                places[k] += half * (columns[np.uint64(places[k] + half)] <= skipped[k])
            size -= half
        for k in range(count):
            if columns[places[k]] == skipped[k]:
                costs[places[k]] = np.inf
        _row(costs, stands_for, row_term[r], bandwidth, s, out[r])
    return out


@vectorised
def _row(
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
