"""The tails of the one-bandwidth kernel's rows, from a bounded number of entries in each.

A row sums the lists that are nearest to it whole, and a weighted sample of all the others. The
same pass notices heavy entries that the pattern lacks.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np

from dsscanpy._core.affinity.one_bandwidth import moments
from dsscanpy._core.affinity.one_bandwidth.kernel import Kernel
from dsscanpy._core.affinity.one_bandwidth.moments import Moments, add, leave_out
from dsscanpy._core.affinity.one_bandwidth.split_rows import HEAVY_SHARE
from dsscanpy._core.affinity.one_bandwidth.tail_sample import Sample
from dsscanpy._core.geometry import panels
from dsscanpy._core.geometry.panels import ROWS, Panel
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import in_place, inner
from dsscanpy._core.search import probes
from dsscanpy._core.search.probes import Homes, Task, Visits
from dsscanpy._core.search.shortlists import Shortlists, offer
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Index

if TYPE_CHECKING:
    from dsscanpy._core.geometry.distances import PartitionedCloud
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.geometry.held import Outline
    from dsscanpy._core.plan import Limits

# One pass notices up to this many heavy entries of a tail.
_NOTICED = 4


class Tails(NamedTuple):
    """The moments of some rows' tails, and a list of their heavy entries."""

    moments: Moments
    rows: Array
    columns: Array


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
    double: bool = False,
    into: Moments | None = None,
) -> Tails:
    """Sum the tails of these sorted `rows`, or all. If `rough`, only a row's own list is whole.

    If the plan sums all pairs, all lists are. They are then summed in float64 if `double` is set.
    Other rows keep the moments that they have in `into`.
    """
    cloud = cast("PartitionedCloud", cells.resolving(kernel.potential, kernel.bandwidth))
    cloud = cast("PartitionedCloud", cells.geometry).in_float64 if double else cloud
    limits, lists = cells.plan.limits, cloud.lists
    whole = cloud.n if cells.plan.row_sums == "all pairs" else limits.unsampled_cells
    count = 1 if rough else int(np.clip(whole * len(lists) / cloud.n, 1, len(lists)))
    runs = probes.tasks(cloud, np.arange(edges.n) if rows is None else rows, count)
    tasks = [(task, edges.of_rows(task.homes.rows)) for task in runs]
    blocks = workers.map_blocks(_of_task, tasks, cloud.outline, kernel, float(s), count, limits)
    out, noticed = Moments.empty(edges.n) if into is None else into, []
    for task, (found, columns) in zip(runs, blocks, strict=True):
        out.put(task.homes.rows, found)
        place, rank = np.nonzero(columns >= 0)
        noticed.append((task.homes.rows[place], columns[place, rank]))
    return Tails(out, *map(np.concatenate, zip(*noticed, strict=True)))


def _of_task(
    both: tuple[Task, Edges], cloud: Outline, kernel: Kernel, s: float, count: int, limits: Limits
) -> tuple[Moments, Array]:
    (task, edges), lists, dtype = both, cloud.lists, cloud.precision
    homes, rows, heavy = task.homes, task.homes.rows, Shortlists.empty(edges.n, _NOTICED, dtype)
    heavy.bar[:] = -np.log(HEAVY_SHARE) / 2  # The rows' sums are near 1 when this counts.
    summing = _Summing(
        task.sources, kernel.row_potential[rows],
        rows.astype(np.int64) if cloud.square else np.full(len(rows), -1),
        edges.indptr.astype(np.int64), edges.indices.astype(np.int32, copy=False),
        float(kernel.bandwidth), s, moments.no_sums(len(rows)), heavy,
    )  # fmt: skip
    chosen = probes.nearest(cloud, homes, summing.points, count)[0]
    if count < len(lists):
        sample = Sample.of(task, cloud, limits)
        panel = Panel.with_room(int(np.diff(sample.starts).max()), summing.points, dtype)
        _sum_samples(
            summing, panel, homes, chosen, sample, kernel.potential[sample.cells], lists.centres,
            np.arange(max(len(rows), len(sample.cells)), dtype=np.int32),
            np.zeros_like(panel.column_term), np.full_like(panel.column_term, kernel.bandwidth),
        )  # fmt: skip
    panel, cursor = Panel.with_room(lists.longest, summing.points, dtype), summing.indptr.copy()
    ones, room = np.ones_like(panel.column_term), np.empty(lists.longest, np.int32)
    widths = np.full_like(ones, kernel.bandwidth)
    for visits, part, start in Visits.of(chosen, homes.known).by_part(task.held, lists.offsets):
        _sum_lists(summing, panel, visits, part, start, kernel.potential, lists.offsets,
                   lists.centres, room, cursor, ones, widths)  # fmt: skip
    return moments.of_sums(summing.sums, s), heavy.best()[0]


@in_place
def _sum_samples(
    summing: _Summing,
    panel: Panel,
    homes: Homes,
    chosen: Array,
    sample: Sample,
    potential: Array,
    centres: Array,
    places: Array,
    stands_for: Array,
    widths: Array,
) -> None:
    for k in range(len(homes.near)):
        begin, end, spans = sample.starts[k], sample.starts[k + 1], sample.spans[k]
        for at in range(begin, end):
            stands_for[at - begin] = sample.stands_for[at]
        columns, origin = sample.cells[begin:end], centres[homes.known[homes.near[k, 0]]]
        panels.pack(panel, sample.points, np.int64(0), places[begin:end], origin, potential)
        for first in range(homes.starts[k], homes.starts[k + 1], ROWS):
            few = places[first : min(first + ROWS, homes.starts[k + 1])]
            panels.multiply(panel, len(columns), summing.points, few, origin, summing.potential)
            for r in range(len(few)):
                row, line = first + r, panel.lines[r]
                for whole in chosen[row]:
                    for at in range(spans[whole, 0], spans[whole, 1]):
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
    start: int,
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
        panels.pack(panel, points, start, members, origin, potential)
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
