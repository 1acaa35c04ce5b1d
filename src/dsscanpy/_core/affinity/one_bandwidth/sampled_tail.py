"""The tails of the one-bandwidth kernel's rows, from a bounded number of entries in each.

A row sums the lists that are nearest to it whole, and a weighted sample of all the others. The
same pass notices heavy entries that the pattern lacks. Only the choice of the sample, in which each
list looks at each other list, grows faster than the cells do.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from dsscanpy._core.affinity.one_bandwidth import moments
from dsscanpy._core.affinity.one_bandwidth.kernel import Kernel
from dsscanpy._core.affinity.one_bandwidth.moments import Moments, add, leave_out
from dsscanpy._core.geometry import panels
from dsscanpy._core.geometry.panels import ROWS, Panel
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import in_place, inner
from dsscanpy._core.search import probes
from dsscanpy._core.search.probes import Homes, Visits
from dsscanpy._core.search.shortlists import Shortlists, offer
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Index

if TYPE_CHECKING:
    from dsscanpy._core.geometry.distances import PartitionedCloud
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.geometry.partition import Lists
    from dsscanpy._core.plan import Limits

# One pass notices up to this many heavy entries of a tail.
_NOTICED = 4
# It notices none that is lighter than this.
_LIGHTEST = 0.01
# The sample is even out to this many times the cells that are summed whole, since any list that
# near holds some row's mass.
_EVEN_SAMPLE = 3
# Beyond, the sampled share falls with this power of the rank. Above 1, the sample is bounded.
_DECAY = 1.7


class Tails(NamedTuple):
    """The moments of some rows' tails, and their heaviest entries, padded with -1."""

    moments: Moments
    columns: Array
    log_weights: Array


class _Summing(NamedTuple):
    """A task's rows, numbered from 0, and what has been summed of them."""

    points: Array
    potential: Array
    # This is each row's column on the diagonal, or -1.
    own: Array
    # These two are the pattern, which is left out of the sums.
    indptr: Array
    indices: Array
    bandwidth: float
    s: float
    sums: Array
    # Its scores are `-log(W) / 2`.
    heavy: Shortlists


def of_rows(
    cells: DistinctCells,
    kernel: Kernel,
    edges: Edges,
    s: float,
    rows: Array | None = None,
    *,
    rough: bool = False,
) -> Tails:
    """Sum the tails of these sorted `rows`, or all. If `rough`, only a row's own list is whole."""
    cloud = cast("PartitionedCloud", cells.resolving(kernel.potential, kernel.bandwidth))
    limits, lists = cells.plan.limits, cloud.lists
    count = (
        1 if rough else int(np.clip(limits.unsampled_cells * len(lists) / cloud.n, 1, len(lists)))
    )
    rows = np.arange(edges.n) if rows is None else rows
    tasks = [(run, edges.of_rows(run)) for run in probes.tasks(cloud, rows, count)]
    blocks = workers.map_blocks(_of_task, tasks, cloud, kernel, float(s), count, limits)
    sums, columns, scores = map(np.concatenate, zip(*blocks, strict=True))
    return Tails(moments.of_sums(sums, s), columns, -2 * scores)


def _of_task(
    task: tuple[Array, Edges],
    cloud: PartitionedCloud,
    kernel: Kernel,
    s: float,
    count: int,
    limits: Limits,
) -> tuple[Array, Array, Array]:
    (rows, edges), lists, dtype = task, cloud.lists, cloud.precision
    homes, heavy = Homes.of(cloud, rows, count), Shortlists.empty(len(rows), _NOTICED, dtype)
    heavy.bar[:] = -np.log(_LIGHTEST) / 2
    summing = _Summing(
        homes.points, kernel.row_potential[rows],
        rows.astype(np.int64) if cloud.square else np.full(len(rows), -1),
        edges.indptr.astype(np.int64), edges.indices.astype(np.int32, copy=False),
        float(kernel.bandwidth), s, moments.no_sums(len(rows)), heavy,
    )  # fmt: skip
    chosen, sample = probes.nearest(cloud, homes, count)[0], _Sample.of(lists, homes.near, limits)
    room = int(sample.taken.sum(axis=1).max())
    panel = Panel.with_room(room, cloud.points, dtype)
    _sum_samples(
        summing, panel, homes, chosen, sample, cloud.points, kernel.potential, lists.centres,
        np.arange(len(rows), dtype=np.int32), np.empty(room, np.int32),
        np.zeros(len(lists) + 1, np.int64), np.zeros_like(panel.column_term),
        np.full_like(panel.column_term, kernel.bandwidth),
    )  # fmt: skip
    panel = Panel.with_room(lists.longest, cloud.points, dtype)
    ones = np.ones_like(panel.column_term)
    _sum_lists(summing, panel, Visits.of(chosen, len(lists)), cloud.points, kernel.potential,
               lists.offsets, lists.centres, np.empty(lists.longest, np.int32),
               summing.indptr.copy(), ones, np.full_like(ones, kernel.bandwidth))  # fmt: skip
    return summing.sums, *heavy.best()


class _Sample(NamedTuple):
    """For each home and list: how many cells are taken, from which on, and for how many each."""

    taken: Array
    first: Array
    stands_for: Array

    @classmethod
    def of(cls, lists: Lists, near: Array, limits: Limits) -> _Sample:
        """Draw the same in every pass. Lists are in random order, so a run is a fair sample."""
        sizes, even = np.diff(lists.offsets), _EVEN_SAMPLE * limits.unsampled_cells
        closer = np.cumsum(sizes[near], axis=1) - sizes[near]
        rate = np.zeros((len(near), len(lists)))
        near_rate = limits.near_sample / even * (even / np.maximum(closer, even)) ** _DECAY
        np.put_along_axis(rate, near, near_rate, axis=1)
        rate = np.minimum(np.maximum(rate, limits.farthest_sample / lists.offsets[-1]), 1)
        draws = np.stack([np.random.default_rng(k).random((2, len(lists))) for k in near[:, 0]], 1)
        taken = np.minimum(sizes, (rate * sizes + draws[0]).astype(np.int64))
        # The own list is summed whole anyway. With one cell of it, no sample is empty.
        taken[np.arange(len(near)), near[:, 0]] = 1
        first = lists.offsets[:-1] + (draws[1] * (sizes - taken + 1)).astype(np.int64)
        return cls(taken, first, np.where(rate * sizes >= 1, sizes / taken.clip(1), 1 / rate))


@in_place
def _sum_samples(
    summing: _Summing,
    panel: Panel,
    homes: Homes,
    chosen: Array,
    sample: _Sample,
    points: Array,
    potential: Array,
    centres: Array,
    places: Array,
    room: Array,
    starts: Array,
    stands_for: Array,
    widths: Array,
) -> None:
    for k in range(len(homes.near)):
        for other in range(len(centres)):
            starts[other + 1] = starts[other] + sample.taken[k, other]
            for at in range(starts[other], starts[other + 1]):
                room[at] = sample.first[k, other] + at - starts[other]
                stands_for[at] = sample.stands_for[k, other]
        columns, origin = room[: starts[-1]], centres[homes.near[k, 0]]
        panels.pack(panel, points, columns, origin, potential)
        for first in range(homes.starts[k], homes.starts[k + 1], ROWS):
            few = places[first : min(first + ROWS, homes.starts[k + 1])]
            panels.multiply(panel, len(columns), summing.points, few, origin, summing.potential)
            for r in range(len(few)):
                row, line = first + r, panel.lines[r]
                for whole in chosen[row]:
                    for at in range(starts[whole], starts[whole + 1]):
                        line[at] = np.inf
                pattern = summing.indices[summing.indptr[row] : summing.indptr[row + 1]]
                leave_out(line, columns, pattern)
                _take(summing, row, line, panel.row_term[r], columns, stands_for, widths)


@in_place
def _sum_lists(
    summing: _Summing,
    panel: Panel,
    visits: Visits,
    points: Array,
    potential: Array,
    offsets: Array,
    centres: Array,
    room: Array,
    cursor: Array,
    ones: Array,
    widths: Array,
) -> None:
    """Lists are visited in order, so each row's `cursor` runs through its pattern once."""
    for k in range(len(visits.probed)):
        begin, end = offsets[visits.probed[k]], offsets[visits.probed[k] + 1]
        members, origin = room[: end - begin], centres[visits.probed[k]]
        for j in range(len(members)):
            members[j] = begin + j
        panels.pack(panel, points, members, origin, potential)
        for first in range(visits.starts[k], visits.starts[k + 1], ROWS):
            few = visits.rows[first : min(first + ROWS, visits.starts[k + 1])]
            panels.multiply(panel, len(members), summing.points, few, origin, summing.potential)
            for r in range(len(few)):
                row, line = np.int64(few[r]), panel.lines[r]
                while cursor[row] < summing.indptr[row + 1] and summing.indices[cursor[row]] < end:
                    if summing.indices[cursor[row]] >= begin:
                        line[summing.indices[cursor[row]] - begin] = np.inf
                    cursor[row] += 1
                if begin <= summing.own[row] < end:
                    line[summing.own[row] - begin] = np.inf
                _take(summing, row, line, panel.row_term[r], members, ones, widths)


@inner
def _take(
    summing: _Summing,
    row: Index,
    line: Array,
    term: float,
    columns: Array,
    stands_for: Array,
    widths: Array,
) -> None:
    bandwidth, sums = summing.bandwidth, summing.sums[row]
    largest = add(line, len(columns), stands_for, np.float64(term), bandwidth, summing.s, sums)
    if largest > -2 * summing.heavy.bar[row]:
        offer(summing.heavy, row, line, term, widths[0], widths, columns, np.int64(-1))
