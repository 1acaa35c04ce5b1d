"""Finding each row's heaviest entries, ranked by `(D_ij - f_i - f_j) / (e_i + e_j)`.

Plain nearest neighbours would be the quiet cells; the potential `f` takes each cell's noise out
of the ranking.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core import workers
from dsscanpy._core.space import Points, Space, Tile
from dsscanpy._core.types import Array, compiled, vectorised

if TYPE_CHECKING:
    from collections.abc import Iterable

    from dsscanpy._core.partition import Lists

_LISTS_PER_TASK = 24
_LISTS_CONSIDERED = 256
_CALIBRATION_ROWS = 256
_WANTED_RECALL = 0.985
_FEWEST_SCANNED = 2_500
_MOST_SCANNED = 5_000
_AFFORDABLE_PAIRS = 500_000_000  # below 100,000 cells, hard data may scan more than the above


class Ranking(NamedTuple):
    """Potential `f` and bandwidth `e` of the rows, and of the columns."""

    row_potential: Array
    row_bandwidth: Array
    potential: Array
    bandwidth: Array

    @classmethod
    def of(cls, potential: Array, bandwidth: Array | None = None) -> Ranking:
        """For a square space. Without bandwidths, scores are `D_ij - f_i - f_j`."""
        bandwidth = np.full(len(potential), 0.5) if bandwidth is None else bandwidth
        return cls(potential, bandwidth, potential, bandwidth)

    @classmethod
    def for_new_cells(cls, n_rows: int, potential: Array) -> Ranking:
        """For rows whose own potential is not known yet: scores are `D_ij - f_j`."""
        halves = np.full(len(potential), 0.5)
        return cls(np.zeros(n_rows), np.full(n_rows, 0.5), potential, halves)


class Found(NamedTuple):
    """Each row's best columns in no order, padded with -1, and their scores."""

    columns: Array
    scores: Array
    recall: float = 1.0


def heaviest(space: Space, ranking: Ranking, k: int, *, exhaustive: bool = False) -> Found:
    """The `k` best columns of each row; approximate where the space has lists."""
    k = min(k, space.n - space.square)
    if space.lists is None or not isinstance(space, Points):
        blocks = workers.map_blocks(_scan_all, space.tasks(), space, ranking, k)
        return Found(*_stack(blocks, space, k))
    if exhaustive:
        probes, recall = len(space.lists), 1.0
    else:
        probes, recall = _calibrate(space, space.lists, ranking, k)
    columns, scores = _scan_lists(space, ranking, k, probes)
    short = np.flatnonzero(columns.min(axis=1) < 0)
    columns[short], scores[short] = exactly(space, ranking, k, short)
    return Found(columns, scores, recall)


def exactly(space: Points, ranking: Ranking, k: int, rows: Array) -> tuple[Array, Array]:
    """Search all columns, for a few chosen rows."""
    own = rows if space.square else np.full(len(rows), -1)
    columns, scores = _empty(len(rows), k, space.points.dtype)

    def scan(part: slice) -> None:
        chosen = rows[part]
        view = Points(space.points, queries=space.row_points[chosen])
        ranks = Ranking(ranking[0][chosen], ranking[1][chosen], *ranking[2:])
        for block in workers.spans(space.n, 4096):
            targets = np.arange(block.start, block.stop, dtype=np.int32)
            for tile in view.tiles(slice(0, len(chosen)), targets):
                _offer_tile(tile, ranks, own[part], columns[part], scores[part], 0)

    workers.run_local(scan, workers.spans(len(rows), 128))
    return columns, scores


def _empty(n: int, k: int, dtype: np.dtype) -> tuple[Array, Array]:
    return np.full((n, k), -1, dtype=np.int32), np.full((n, k), np.inf, dtype=dtype)


def _stack(blocks: Iterable[tuple[Array, Array]], space: Space, k: int) -> tuple[Array, Array]:
    dtype = space.points.dtype if isinstance(space, Points) else np.float64
    columns, scores = np.empty((space.shape[0], k), np.int32), np.empty((space.shape[0], k), dtype)
    done = 0
    for block_columns, block_scores in blocks:
        rows = slice(done, done + len(block_columns))
        columns[rows], scores[rows] = block_columns, block_scores
        done = rows.stop
    return columns, scores


def _scan_all(rows: slice, space: Space, ranking: Ranking, k: int) -> tuple[Array, Array]:
    columns, scores = _empty(rows.stop - rows.start, k, np.dtype(np.float64))
    own = np.arange(rows.start, rows.stop) if space.square else np.full(len(columns), -1)
    for tile in space.tiles(rows):
        _offer_tile(tile, ranking, own, columns, scores, rows.start)
    return columns, scores


def _offer_tile(
    tile: Tile, ranking: Ranking, own: Array, columns: Array, scores: Array, first_row: int
) -> None:
    dtype = tile.cross.dtype
    _offer(
        tile.cross,
        (tile.row_term - ranking.row_potential[tile.rows]).astype(dtype),
        ranking.row_bandwidth[tile.rows].astype(dtype),
        (tile.column_term - ranking.potential[tile.columns]).astype(dtype),
        ranking.bandwidth[tile.columns].astype(dtype),
        tile.columns,
        np.arange(tile.rows.start, tile.rows.stop) - first_row,
        own,
        columns,
        scores,
    )


def _calibrate(space: Points, lists: Lists, ranking: Ranking, k: int) -> tuple[int, float]:
    """How many lists to scan, and the recall that gives, from an exact search of a few rows."""
    n_rows = space.shape[0]
    rows = np.unique(np.linspace(0, n_rows - 1, _CALIBRATION_ROWS).astype(np.int64))
    truth = exactly(space, ranking, max(1, k // 3), rows)[0]
    home = np.searchsorted(space.row_lists.offsets, rows, side="right") - 1
    holder = np.searchsorted(lists.offsets, truth, side="right") - 1
    needed = np.empty(truth.shape, dtype=np.int64)
    for r, row in enumerate(rows):
        probes = _probes(space.row_points[row : row + 1], lists, home[r], _LISTS_CONSIDERED)[0]
        rank = np.full(len(lists), len(lists))
        rank[probes] = np.arange(len(probes))
        needed[r] = rank[holder[r]] + 1
    size = space.n / len(lists)
    fewest = max(_FEWEST_SCANNED, 4 * k) / size
    most = max(fewest, _MOST_SCANNED / size, _AFFORDABLE_PAIRS / max(n_rows, space.n) / size)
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
    best = np.argpartition(scores, count, axis=1)[:, :count]
    order = np.argsort(np.take_along_axis(scores, best, axis=1), axis=1)
    return near[np.take_along_axis(best, order, axis=1)]


def _scan_lists(space: Points, ranking: Ranking, k: int, probes: int) -> tuple[Array, Array]:
    per_task = int(np.clip(_LISTS_PER_TASK * 32 // probes, 1, _LISTS_PER_TASK))
    tasks = workers.spans(len(space.row_lists), per_task)
    return _stack(workers.map_blocks(_scan_homes, tasks, space, ranking, k, probes), space, k)


def _scan_homes(
    homes: slice, space: Points, ranking: Ranking, k: int, count: int
) -> tuple[Array, Array]:
    """Search for the rows of a few lists, with one matrix product for each list they probe."""
    row_lists, lists = space.row_lists, space.lists or space.row_lists
    rows = slice(int(row_lists.offsets[homes.start]), int(row_lists.offsets[homes.stop]))
    columns, scores = _empty(rows.stop - rows.start, k, space.points.dtype)
    probes = np.concatenate(
        [
            _probes(space.row_points[row_lists.span(home)], lists, home, count)
            for home in range(homes.start, homes.stop)
        ]
    )
    own = np.arange(rows.start, rows.stop) if space.square else np.full(len(columns), -1)
    # The nearest lists go first: their tight thresholds spare the heaps most later entries.
    for wave in (probes[:, :1], probes[:, 1:]):
        order = np.argsort(wave.ravel())
        _scan_pairs(
            order // max(1, wave.shape[1]), wave.ravel()[order], space.row_points[rows],
            ranking.row_potential[rows], ranking.row_bandwidth[rows], space.points,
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
    begin = 0
    while begin < len(pair_lists):
        probed = pair_lists[begin]
        end = begin
        while end < len(pair_lists) and pair_lists[end] == probed:
            end += 1
        members = np.arange(offsets[probed], offsets[probed + 1]).astype(np.int32)
        targets, column_term, column_width = _gather(
            members.astype(np.int64), points, centres[probed], potential, bandwidth, -2.0
        )
        for first in range(begin, end, 256):
            places = pair_rows[first : min(first + 256, end)]
            block, row_term, row_width = _gather(
                places, sources, centres[probed], row_potential, row_bandwidth, 1.0
            )
            _offer(np.dot(block, targets.T), row_term, row_width, column_term, column_width,
                   members, places, own, columns, scores)  # fmt: skip
        begin = end


@vectorised
def _gather(
    chosen: Array, points: Array, origin: Array, potential: Array, bandwidth: Array, factor: float
) -> tuple[Array, Array, Array]:
    block = np.empty((len(chosen), len(origin)), dtype=np.float32)
    term, width = np.empty(len(chosen), np.float32), np.empty(len(chosen), np.float32)
    for r in range(len(chosen)):
        point, target, norm = points[chosen[r]], block[r], np.float32(0)
        for c in range(len(origin)):
            gap = point[c] - origin[c]
            target[c] = np.float32(factor) * gap
            norm += gap * gap
        term[r], width[r] = norm - potential[chosen[r]], bandwidth[chosen[r]]
    return block, term, width


@vectorised
def _offer(
    cross: Array,
    row_term: Array,
    row_width: Array,
    column_term: Array,
    column_width: Array,
    targets: Array,
    places: Array,
    own: Array,
    columns: Array,
    scores: Array,
) -> None:
    """Offer a tile's entries to the rows' heaps, whose worst score sits at index 0."""
    m = cross.shape[1]
    flags = np.zeros((m + 7) // 8 * 8, dtype=np.uint8)
    words = flags.view(np.uint64)
    for r in range(cross.shape[0]):
        place, line, term, width = places[r], cross[r], row_term[r], row_width[r]
        worst = scores[place, 0]
        for j in range(m):
            flags[j] = line[j] + column_term[j] + term < worst * (column_width[j] + width)
        for word in range(len(words)):
            if words[word] == 0:
                continue
            for j in range(8 * word, 8 * word + 8):
                if flags[j]:
                    score = (line[j] + column_term[j] + term) / (column_width[j] + width)
                    if score < scores[place, 0] and targets[j] != own[place]:
                        _replace_worst(scores, columns, place, score, targets[j])


@compiled
def _replace_worst(scores: Array, columns: Array, row: int, score: float, column: int) -> None:
    k, at = scores.shape[1], 0
    while 2 * at + 1 < k:
        left = 2 * at + 1
        child = left + int(scores[row, min(left + 1, k - 1)] > scores[row, left])
        if scores[row, child] <= score:
            break
        scores[row, at], columns[row, at] = scores[row, child], columns[row, child]
        at = child
    scores[row, at], columns[row, at] = score, column
