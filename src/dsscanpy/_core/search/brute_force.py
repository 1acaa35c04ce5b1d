"""Exact search, by comparing a row with every column."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.geometry.distances import Geometry, PointCloud
from dsscanpy._core.runtime import workers
from dsscanpy._core.search.ranking import BestColumns, Ranking
from dsscanpy._core.search.shortlists import Shortlists, stacked
from dsscanpy._core.types import Array

# This many chosen rows at a time are enough for BLAS to run at full speed.
_CHOSEN_ROWS = 128


def all_rows(geometry: Geometry, ranking: Ranking, k: int) -> BestColumns:
    """Search for every row."""
    blocks = workers.map_blocks(_scan_all, geometry.tasks(), geometry, ranking, k)
    return BestColumns(*stacked(blocks, geometry.shape[0], k, np.float64))


def some_rows(geometry: Geometry, ranking: Ranking, k: int, rows: Array) -> BestColumns:
    """Search for a few chosen rows."""
    own = rows if geometry.square else np.full(len(rows), -1)

    def scan(part: slice) -> tuple[Array, Array]:
        chosen = rows[part]
        shortlists = Shortlists.empty(len(chosen), k, np.float64)
        ranks = Ranking(ranking[0][chosen], ranking[1][chosen], *ranking[2:])
        for tile in geometry.tiles_of(chosen):
            shortlists.offer_tile(tile, ranks, own[part], 0)
        return shortlists.best()

    blocks = workers.map_local(scan, workers.spans(len(rows), _CHOSEN_ROWS))
    return BestColumns(*stacked(blocks, len(rows), k, np.float64))


def nearest(points: Array, among: Array, k: int) -> Array:
    """For each point, the rows of its `k` nearest in `among` by plain distance, in no order."""
    ranking = Ranking.for_new_cells(len(points), np.zeros(len(among)), 1.0)
    cloud = PointCloud(among.astype(np.float64), queries=points)
    return all_rows(cloud, ranking, min(k, len(among))).columns


def _scan_all(rows: slice, geometry: Geometry, ranking: Ranking, k: int) -> tuple[Array, Array]:
    shortlists = Shortlists.empty(n := rows.stop - rows.start, k, np.float64)
    own = np.arange(rows.start, rows.stop) if geometry.square else np.full(n, -1)
    for tile in geometry.blocks(rows):
        shortlists.offer_tile(tile, ranking, own, rows.start)
    return shortlists.best()
