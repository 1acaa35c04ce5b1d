"""Each row's best entries so far, as a heap whose worst score sits at index 0."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core.runtime.compilation import compiled, vectorised
from dsscanpy._core.search.ranking import FAR_WIDER, LAST
from dsscanpy._core.types import Array

if TYPE_CHECKING:
    from collections.abc import Iterable

    from dsscanpy._core.geometry.distances import Tile
    from dsscanpy._core.search.ranking import Ranking


def empty(n: int, k: int, dtype: type | np.dtype) -> tuple[Array, Array]:
    """The columns and scores of `n` heaps with room for `k` entries."""
    return np.full((n, k), -1, dtype=np.int32), np.full((n, k), np.inf, dtype=dtype)


def stacked(
    blocks: Iterable[tuple[Array, Array]], n: int, k: int, dtype: type | np.dtype
) -> tuple[Array, Array]:
    """Join blocks of rows as they arrive, without holding them all."""
    columns, scores, done = np.empty((n, k), np.int32), np.empty((n, k), dtype), 0
    for block_columns, block_scores in blocks:
        rows = slice(done, done + len(block_columns))
        columns[rows], scores[rows] = block_columns, block_scores
        done = rows.stop
    return columns, scores


def offer_tile(
    tile: Tile, ranking: Ranking, own: Array, columns: Array, scores: Array, first_row: int
) -> None:
    """Offer a tile to the heaps of the rows from `first_row` on; `own` is each one's diagonal."""
    dtype = tile.cross.dtype
    offer(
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


@vectorised
def offer(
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
    """Offer entries to the heaps at `places`. Most fail, so they are tested eight at a time."""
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
                    if column_width[j] > FAR_WIDER * width:
                        score = max(score, np.float32(0)) + np.float32(LAST)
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
