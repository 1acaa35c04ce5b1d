"""Finding each row's heaviest entries, by whichever search the plan names."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

from dsscanpy._core.search import brute_force, near_lists, transformer

if TYPE_CHECKING:
    from dsscanpy._core.geometry.distances import PartitionedCloud, PointCloud
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.plan import Search
    from dsscanpy._core.search.ranking import BestColumns, Ranking
    from dsscanpy._core.types import Array


def heaviest(
    cells: DistinctCells, ranking: Ranking, k: int, how: Search | None = None, *, wide: bool = False
) -> BestColumns:
    """The `k` best columns of each row, by the plan's search for solvers unless `how` is given.

    A `wide` search of near lists takes several times as long where it must, to find most of them.
    """
    geometry, plan = cells.resolving(ranking.potential, ranking.bandwidth), cells.plan
    how, k = how or plan.search, min(k, geometry.n - geometry.square)
    if how == "all pairs":
        return brute_force.all_rows(geometry, ranking, k)
    if how == "transformer":
        return transformer.heaviest(plan.transformer, cast("PointCloud", geometry), ranking, k)
    cloud = cast("PartitionedCloud", geometry)
    if how == "all lists":
        return near_lists.heaviest(cloud, ranking, k, len(cloud.lists))
    count, recall = near_lists.calibrated(cloud, ranking, k, plan.limits, wide=wide)
    return near_lists.heaviest(cloud, ranking, k, count)._replace(recall=recall)


def exactly(cells: DistinctCells, ranking: Ranking, k: int, rows: Array) -> BestColumns:
    """The `k` best columns of a few chosen rows, by brute force."""
    geometry = cells.resolving(ranking.potential, ranking.bandwidth)
    k = min(k, geometry.n - geometry.square)
    return brute_force.some_rows(geometry, ranking, k, rows)
