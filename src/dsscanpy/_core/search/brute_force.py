"""Exact search, by comparing a row with every column."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.geometry.distances import Geometry
from dsscanpy._core.runtime import workers
from dsscanpy._core.search import heaps
from dsscanpy._core.search.ranking import Found, Ranking
from dsscanpy._core.types import Array

_CHOSEN_ROWS = 128  # at a time: enough for BLAS to run at full speed


def all_rows(geometry: Geometry, ranking: Ranking, k: int) -> Found:
    """Search for every row."""
    blocks = workers.map_blocks(_scan_all, geometry.tasks(), geometry, ranking, k)
    return Found(*heaps.stacked(blocks, geometry.shape[0], k, np.float64))


def some_rows(geometry: Geometry, ranking: Ranking, k: int, rows: Array) -> Found:
    """Search for a few chosen rows."""
    own = rows if geometry.square else np.full(len(rows), -1)
    columns, scores = heaps.empty(len(rows), k, np.float64)

    def scan(part: slice) -> None:
        chosen = rows[part]
        ranks = Ranking(ranking[0][chosen], ranking[1][chosen], *ranking[2:])
        for tile in geometry.tiles_of(chosen):
            heaps.offer_tile(tile, ranks, own[part], columns[part], scores[part], 0)

    workers.run_local(scan, workers.spans(len(rows), _CHOSEN_ROWS))
    return Found(columns, scores)


def _scan_all(rows: slice, geometry: Geometry, ranking: Ranking, k: int) -> tuple[Array, Array]:
    columns, scores = heaps.empty(rows.stop - rows.start, k, np.float64)
    own = np.arange(rows.start, rows.stop) if geometry.square else np.full(len(columns), -1)
    for tile in geometry.tiles(rows):
        heaps.offer_tile(tile, ranking, own, columns, scores, rows.start)
    return columns, scores
