"""Search in the lists of the partition that are nearest to each row."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core.geometry import panels
from dsscanpy._core.geometry.panels import ROWS, Panel
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import in_place
from dsscanpy._core.search import brute_force, probes
from dsscanpy._core.search.probes import Homes, Task, Visits
from dsscanpy._core.search.ranking import BestColumns, Ranking
from dsscanpy._core.search.shortlists import Shortlists, offer, stacked
from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from dsscanpy._core.geometry.distances import PartitionedCloud
    from dsscanpy._core.geometry.held import Outline
    from dsscanpy._core.plan import Limits

# This many rows measure the recall to about 1%.
_CALIBRATION_ROWS = 256
# Scanpy's search reaches about this recall at 100,000 cells.
_WANTED_RECALL = 0.985
# A wide search aims at this. The edges that other rows find then add to it.
_WIDE_RECALL = 0.79


def heaviest(cloud: PartitionedCloud, ranking: Ranking, k: int, count: int) -> BestColumns:
    """The `k` best columns of each row in the `count` lists that are nearest to it."""
    tasks = probes.tasks(cloud, np.arange(cloud.shape[0]), count)
    blocks = workers.map_blocks(_scan_rows, tasks, cloud.outline, ranking, k, count)
    columns, scores = stacked(blocks, cloud.shape[0], k, cloud.precision)
    short = np.flatnonzero(columns[:, -1] < 0)
    columns[short], scores[short], _ = brute_force.some_rows(cloud, ranking, k, short)
    return BestColumns(columns, scores)


def calibrated(
    cloud: PartitionedCloud, ranking: Ranking, k: int, limits: Limits, *, wide: bool
) -> tuple[int, float]:
    """How many lists to scan, and the recall that gives, from an exact search of a few rows."""
    n_rows, lists = cloud.shape[0], cloud.lists
    size = cloud.n / len(lists)
    fewest = max(limits.fewest_scanned, 4 * k) / size
    most = max(
        fewest, limits.most_scanned / size, limits.affordable_pairs / max(n_rows, cloud.n) / size
    )
    widest = max(most, limits.widest_scan / size) if wide else most
    needed = _needed(cloud, ranking, max(1, k // 3), probes.around(cloud, int(widest)))
    wanted, least = np.quantile(needed, [_WANTED_RECALL, _WIDE_RECALL])
    count = int(min(max(np.clip(wanted, fewest, most), min(least, widest)), len(lists)))
    return max(1, count), float((needed <= count).mean())


def _needed(cloud: PartitionedCloud, ranking: Ranking, k: int, around: Array) -> Array:
    """For the `k` best entries of a few rows, how many lists a row scans until it finds each."""
    rows = np.unique(np.linspace(0, cloud.shape[0] - 1, _CALIBRATION_ROWS).astype(np.int64))
    truth, homes = brute_force.some_rows(cloud, ranking, k, rows)[0], Homes.of(cloud, rows, around)
    near, scores = probes.nearest(cloud.outline, homes, cloud.row_points[rows], around.shape[1])
    near = homes.known[np.take_along_axis(near, np.argsort(scores), axis=1)]
    holds = cloud.lists.holding(truth)[:, :, None] == near[:, None]
    return np.where(holds.any(axis=2), holds.argmax(axis=2) + 1, len(cloud.lists) + 1)


def _scan_rows(
    task: Task, cloud: Outline, ranking: Ranking, k: int, count: int
) -> tuple[Array, Array]:
    """Search for the rows of a few lists, with one panel for each list that they probe."""
    rows, sources, lists = task.homes.rows, task.sources, cloud.lists
    shortlists = Shortlists.empty(len(rows), k, cloud.precision)
    chosen = probes.nearest(cloud, task.homes, sources, count)[0]
    own = rows if cloud.square else np.full(len(rows), -1)
    potential, width = ranking.row_potential[rows], ranking.row_bandwidth[rows]
    width = width.astype(cloud.precision)
    panel = Panel.with_room(lists.longest, sources, cloud.precision)
    # A row's own list goes first: the bar that it sets spares the row most later entries.
    for wave in (chosen[:, :1], chosen[:, 1:]):
        for visits, part, start in Visits.of(wave, task.homes.known).by_part(
            task.held, lists.offsets
        ):
            _scan(
                shortlists, panel, visits, sources, potential, width, own, part, start,
                ranking.potential, ranking.bandwidth, lists.offsets, lists.centres,
                np.empty(lists.longest, np.int32), np.ones_like(panel.column_term),
            )  # fmt: skip
    return shortlists.best()


@in_place
def _scan(
    shortlists: Shortlists,
    panel: Panel,
    visits: Visits,
    sources: Array,
    row_potential: Array,
    row_width: Array,
    own: Array,
    points: Array,
    start: int,
    potential: Array,
    bandwidth: Array,
    offsets: Array,
    centres: Array,
    room: Array,
    widths: Array,
) -> None:
    for k in range(len(visits.probed)):
        probed = visits.probed[k]
        members, origin = room[: offsets[probed + 1] - offsets[probed]], centres[probed]
        for j in range(len(members)):
            members[j], widths[j] = offsets[probed] + j, bandwidth[offsets[probed] + j]
        panels.pack(panel, points, start, members, origin, potential)
        for first in range(visits.starts[k], visits.starts[k + 1], ROWS):
            few = visits.rows[first : min(first + ROWS, visits.starts[k + 1])]
            panels.multiply(panel, len(members), sources, few, origin, row_potential)
            for r in range(len(few)):
                row = np.int64(few[r])
                offer(shortlists, row, panel.lines[r], panel.row_term[r], row_width[row], widths,
                      members, own[row])  # fmt: skip
