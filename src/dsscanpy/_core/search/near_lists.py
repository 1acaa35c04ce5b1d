"""Search in the lists of the partition that are nearest to each row."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import compiled, vectorised
from dsscanpy._core.search import brute_force, heaps
from dsscanpy._core.search.heaps import offer
from dsscanpy._core.search.ranking import Found, Ranking
from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from dsscanpy._core.geometry.distances import PartitionedCloud
    from dsscanpy._core.geometry.partition import Lists
    from dsscanpy._core.plan import Limits

_LISTS_PER_TASK = 24  # neighbouring lists probe the same ones, which makes the products large
_LISTS_CONSIDERED = 256  # around a row's own: over ten times what the search can afford to scan
_CALIBRATION_ROWS = 256  # measure the recall to about 1%
_WANTED_RECALL = 0.985  # about what scanpy's search reaches at 100,000 cells


def heaviest(
    cloud: PartitionedCloud, ranking: Ranking, k: int, limits: Limits, *, exhaustive: bool
) -> Found:
    """The `k` best columns of each row in the nearest lists, or if `exhaustive` in all."""
    probes, recall = (
        (len(cloud.lists), 1.0) if exhaustive else _calibrate(cloud, ranking, k, limits)
    )
    per_task = int(np.clip(_LISTS_PER_TASK * 32 // probes, 1, _LISTS_PER_TASK))
    tasks = workers.spans(len(cloud.row_lists), per_task)
    blocks = workers.map_blocks(_scan_homes, tasks, cloud, ranking, k, probes)
    columns, scores = heaps.stacked(blocks, cloud.shape[0], k, cloud.precision)
    short = np.flatnonzero(columns.min(axis=1) < 0)
    columns[short], scores[short], _ = brute_force.some_rows(cloud, ranking, k, short)
    return Found(columns, scores, recall)


def _calibrate(
    cloud: PartitionedCloud, ranking: Ranking, k: int, limits: Limits
) -> tuple[int, float]:
    """How many lists to scan, and the recall that gives, from an exact search of a few rows."""
    n_rows, lists = cloud.shape[0], cloud.lists
    rows = np.unique(np.linspace(0, n_rows - 1, _CALIBRATION_ROWS).astype(np.int64))
    truth = brute_force.some_rows(cloud, ranking, max(1, k // 3), rows)[0]
    home = np.searchsorted(cloud.row_lists.offsets, rows, side="right") - 1
    holder = np.searchsorted(lists.offsets, truth, side="right") - 1
    needed = np.empty(truth.shape, dtype=np.int64)
    for r, row in enumerate(rows):
        probes = _probes(cloud.row_points[row : row + 1], lists, home[r], _LISTS_CONSIDERED)[0]
        rank = np.full(len(lists), len(lists))
        rank[probes] = np.arange(len(probes))
        needed[r] = rank[holder[r]] + 1
    size = cloud.n / len(lists)
    fewest = max(limits.fewest_scanned, 4 * k) / size
    most = max(
        fewest, limits.most_scanned / size, limits.affordable_pairs / max(n_rows, cloud.n) / size
    )
    count = int(min(np.clip(np.quantile(needed, _WANTED_RECALL), fewest, most), len(lists)))
    return count, float((needed <= count).mean())


def _probes(points: Array, lists: Lists, home: int, count: int) -> Array:
    """For each point the `count` lists to scan: its own, then by distance to their centres."""
    near = lists.by_distance(home)[: max(count, _LISTS_CONSIDERED)]
    centres = lists.centres[near] - lists.centres[home]
    scores = (points - lists.centres[home]) @ (-2 * centres.T)
    scores += np.einsum("ij,ij->i", centres, centres)
    scores[:, 0] = -np.inf
    if count >= len(near):
        return near[np.argsort(scores, axis=1)]
    return near[_smallest(scores, count)]


@compiled
def _smallest(scores: Array, count: int) -> Array:
    """Each row's `count` lowest columns, in order. Columns come roughly sorted, so few move."""
    out, best = np.empty((len(scores), count), np.int32), np.empty(count, scores.dtype)
    for i in range(len(scores)):
        row, columns = scores[i], out[i]
        for j in range(len(row)):
            if j < count or row[j] < best[-1]:
                at = min(j, count - 1)
                while at and row[j] < best[at - 1]:
                    best[at], columns[at] = best[at - 1], columns[at - 1]
                    at -= 1
                best[at], columns[at] = row[j], j
    return out


def _scan_homes(
    homes: slice, cloud: PartitionedCloud, ranking: Ranking, k: int, count: int
) -> tuple[Array, Array]:
    """Search for the rows of a few lists, with one matrix product for each list they probe."""
    row_lists, lists = cloud.row_lists, cloud.lists
    rows = slice(int(row_lists.offsets[homes.start]), int(row_lists.offsets[homes.stop]))
    columns, scores = heaps.empty(rows.stop - rows.start, k, cloud.precision)
    probes = np.concatenate(
        [
            _probes(cloud.row_points[row_lists.span(home)], lists, home, count)
            for home in range(homes.start, homes.stop)
        ]
    )
    own = np.arange(rows.start, rows.stop) if cloud.square else np.full(len(columns), -1)
    # The nearest lists go first: their tight thresholds spare the heaps most later entries.
    for wave in (probes[:, :1], probes[:, 1:]):
        order = np.argsort(wave.ravel())
        _scan_pairs(
            order // max(1, wave.shape[1]), wave.ravel()[order], cloud.row_points[rows],
            ranking.row_potential[rows], ranking.row_bandwidth[rows], cloud.points,
            ranking.potential, ranking.bandwidth, lists.offsets, lists.centres, own, columns,
            scores,
        )  # fmt: skip
    return columns, scores


@vectorised
def _scan_pairs(
    pair_rows: Array,
    pair_lists: Array,
    sources: Array,
    row_potential: Array,
    row_bandwidth: Array,
    points: Array,
    potential: Array,
    bandwidth: Array,
    offsets: Array,
    centres: Array,
    own: Array,
    columns: Array,
    scores: Array,
) -> None:
    begin, real = 0, scores.dtype.type
    while begin < len(pair_lists):
        probed = pair_lists[begin]
        end = begin
        while end < len(pair_lists) and pair_lists[end] == probed:
            end += 1
        members = np.arange(offsets[probed], offsets[probed + 1]).astype(np.int32)
        targets, column_term, column_width = _gather(
            members.astype(np.int64), points, centres[probed], potential, bandwidth, real(-2)
        )
        for first in range(begin, end, 256):
            places = pair_rows[first : min(first + 256, end)]
            block, row_term, row_width = _gather(
                places, sources, centres[probed], row_potential, row_bandwidth, real(1)
            )
            offer(np.dot(block, targets.T), row_term, row_width, column_term, column_width,
                  members, places, own, columns, scores)  # fmt: skip
        begin = end


@vectorised
def _gather(
    chosen: Array, points: Array, origin: Array, potential: Array, bandwidth: Array, factor: Any
) -> tuple[Array, Array, Array]:
    """The chosen points from `origin`, times `factor` and in its precision."""
    real = type(factor)
    block = np.empty((len(chosen), len(origin)), dtype=real)
    term, width = np.empty(len(chosen), real), np.empty(len(chosen), real)
    for r in range(len(chosen)):
        point, target, norm = points[chosen[r]], block[r], real(0)
        for c in range(len(origin)):
            gap = real(point[c] - origin[c])
            target[c] = factor * gap
            norm += gap * gap
        term[r], width[r] = norm - potential[chosen[r]], bandwidth[chosen[r]]
    return block, term, width
