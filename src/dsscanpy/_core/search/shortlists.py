"""Each row's best entries so far, in no order.

An entry that beats the row's bar is appended. A full row is cut back to its better half, which
tightens the bar. That takes a few counts over lanes, where a heap would branch at every level.
`docs/hand_written.md` times both.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsscanpy._core.runtime import simd
from dsscanpy._core.runtime.compilation import in_place, inner
from dsscanpy._core.runtime.simd import LANES, below, bit_count, item, load, lowest_bit
from dsscanpy._core.search.ranking import FAR_WIDER, LAST
from dsscanpy._core.types import Array, Index

if TYPE_CHECKING:
    from collections.abc import Iterable

    from dsscanpy._core.geometry.distances import Tile
    from dsscanpy._core.search.ranking import Ranking

# The tests of this many columns fit one integer.
_WORD = 64


class Shortlists(NamedTuple):
    """Room in which each row gathers its `k` lowest scores."""

    columns: Array
    scores: Array
    filled: Array
    bar: Array
    k: int

    @classmethod
    def empty(cls, n: int, k: int, dtype: type | np.dtype) -> Shortlists:
        """Make room for `n` rows."""
        shape = (n, simd.padded(2 * k))
        return cls(
            np.full(shape, -1, np.int32),
            np.full(shape, np.inf, dtype),
            np.zeros(n, np.int64),
            np.full(n, np.inf, dtype),
            k,
        )

    def best(self) -> tuple[Array, Array]:
        """The `k` columns and scores of each row; -1 and infinity pad a row that found fewer."""
        _cut_all(self)
        return self.columns[:, : self.k].copy(), self.scores[:, : self.k].copy()

    def offer_tile(self, tile: Tile, ranking: Ranking, own: Array, first_row: int) -> None:
        """Offer a tile to the rows from `first_row` on; `own` is each one's diagonal."""
        dtype, room = self.scores.dtype, simd.padded(len(tile.columns))
        widths = np.ones(room, dtype)
        widths[: len(tile.columns)] = ranking.bandwidth[tile.columns]
        _offer_tile(
            self,
            tile.cross,
            (tile.row_term - ranking.row_potential[tile.rows]).astype(dtype),
            ranking.row_bandwidth[tile.rows].astype(dtype),
            (tile.column_term - ranking.potential[tile.columns]).astype(dtype),
            widths,
            tile.columns,
            tile.rows.start - first_row,
            own,
            np.full(room, np.inf, dtype),
        )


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


@in_place
def _offer_tile(
    lists: Shortlists,
    cross: Array,
    row_term: Array,
    row_width: Array,
    column_term: Array,
    widths: Array,
    targets: Array,
    first: int,
    own: Array,
    line: Array,
) -> None:
    for r in range(len(cross)):
        for j in range(len(targets)):
            line[j] = cross[r, j] + column_term[j]
        offer(lists, first + r, line, row_term[r], row_width[r], widths, targets, own[first + r])


@inner
def offer(
    lists: Shortlists,
    row: Index,
    line: Array,
    term: float,
    width: float,
    widths: Array,
    targets: Array,
    own: Index,
) -> None:
    """Offer `targets` at the scores `(line + term) / (widths + width)`, both padded to lanes."""
    columns, scores, count, bar = lists.columns, lists.scores, lists.filled[row], lists.bar[row]
    for first in range(0, len(targets), _WORD):
        bits = 0
        for at in range(first, min(first + _WORD, len(targets)), LANES):
            bits |= below(load(line, at) + term, (load(widths, at) + width) * bar) << (at - first)
        while bits:
            j = first + lowest_bit(bits)
            bits &= bits - 1
            score = (item(line, j) + term) / (item(widths, j) + width)
            if item(widths, j) > FAR_WIDER * width:
                score = max(score, np.float32(0)) + np.float32(LAST)
            columns[row, count], scores[row, count] = item(targets, j), score
            count += (score < bar) & (item(targets, j) != own)
            if count == scores.shape[1]:
                count, bar = _cut(columns[row], scores[row], count, lists.k, lists.k // 4)
    lists.filled[row], lists.bar[row] = count, bar


@in_place
def _cut_all(lists: Shortlists) -> None:
    for row in range(len(lists.filled)):
        columns, scores, count = lists.columns[row], lists.scores[row], lists.filled[row]
        for at in range(count, len(scores)):
            columns[at], scores[at] = -1, np.inf
        if count > lists.k:
            _cut(columns, scores, count, lists.k, np.int64(0))


@inner
def _cut(columns: Array, scores: Array, count: int, k: int, spare: Index) -> tuple[int, float]:
    """Keep the lowest `k` to `k + spare` scores; return how many, and a score that none exceeds.

    This is quickselect by counting: nothing moves until the dividing score is known.
    """
    low, high = scores.dtype.type(-np.inf), scores.dtype.type(np.inf)
    n_under, bar = 0, low  # If no score divides them well, many are tied at `low`.
    for first in range(0, count, LANES):
        values = load(scores, first)
        while True:
            between = below(low, values) & below(values, high)
            if between == 0:
                break
            pivot, under = item(scores, first + lowest_bit(between)), 0
            for at in range(0, count, LANES):
                under += bit_count(below(load(scores, at), pivot))
            if under > k + spare:
                high = pivot
            else:
                low = bar = pivot
                n_under = under
                if under >= k:
                    high = low
    kept, ties = 0, k - n_under
    for at in range(count):
        score = scores[at]
        columns[np.uint64(kept)], scores[np.uint64(kept)] = columns[at], score
        tied = (score == bar) & (ties > 0)
        kept, ties = kept + ((score < bar) | tied), ties - tied
    return kept, bar
