"""Three nested levels of clusters, and how sure each cell's is."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from dsscanpy._core.clusters import communities, groups
from dsscanpy._core.clusters.borders import CLEAR, Border, Partition
from dsscanpy._core.geometry.narrowing import narrowed
from dsscanpy._core.plan import limits
from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array, Csr

if TYPE_CHECKING:
    from dsscanpy._core.geometry.order import CellOrder

# A border of the fine level needs this much support, just under that of a normal cloud's halves.
FAINT = 2.5


class Level(NamedTuple):
    """Each cell's cluster, numbered by size, and the borders between the clusters."""

    cluster: Array
    borders: list[Border]

    @classmethod
    def of(cls, partition: Partition, group: Array, distinct: CellOrder) -> Level:
        """The partition's groups, or unions of them. Two unions have their weakest border."""
        cluster, weakest = groups.by_size(distinct.to_caller(group)), {}
        of_row = distinct.to_solver(cluster)
        for border in sorted(partition.judged(), key=lambda border: -border.support):
            first, second = sorted(int(of_row[partition.a_cell_of(k)]) for k in border[:2])
            if first != second:
                weakest[first, second] = border._replace(first=first, second=second)
        return cls(cluster, sorted(weakest.values()))


class Levels(NamedTuple):
    """Each cluster lies within one of the level before. Only gaps part the coarse ones."""

    coarse: Level
    default: Level
    fine: Level


def find(weights: Csr, points: Array | Csr, distinct: CellOrder, seed: int) -> Levels:
    """Cluster the distinct cells, since a copy of a cell is no evidence for its cluster."""
    weights, points = _among_distinct(weights, distinct), narrowed(distinct.to_solver(points))
    parts = _parts(weights, points, seed)
    default, fine = workers.map_local(partial(Partition, weights, points), parts)
    default.merge_under(CLEAR)
    fine.merge_under(FAINT, within=default.group)
    workers.run_local(Partition.judged, [default, fine])
    return Levels(
        Level.of(default, default.without_cuts(), distinct),
        Level.of(default, default.group, distinct),
        Level.of(fine, fine.group, distinct),
    )


def confidence(weights: Csr, cluster: Array) -> Array:
    """The chance that two steps on the graph end in the cell's own cluster.

    One step is like taking a cell's own noise away, and the second like drawing new noise.
    """
    chance = np.empty(len(cluster))
    for cells in groups.members(cluster):
        steps = weights[cells]  # The graph is symmetric, so these lead into the cluster too.
        chance[cells] = steps @ (np.ones(len(cells), steps.dtype) @ steps)
    return np.minimum(chance, 1)


def _parts(weights: Csr, points: Array, seed: int) -> tuple[Array, Array]:
    """Cluster the graph, and look again inside each cluster: for gaps, and for any faint split."""
    knot = communities.knots(weights, limits().leiden_knots)
    proposed = communities.find(weights, knot, seed)
    first = Partition(weights, points, proposed)
    first.merge_under(CLEAR)
    at_gaps, fine = np.empty((2, len(points)), dtype=np.int64)

    # Among many cells Leiden overlooks small types, which it finds within their cluster.
    def look_again(cells: Array) -> None:
        own, inner = weights[cells][:, cells], proposed
        if len(cells) < len(points):
            inner = communities.find(own, groups.renumbered(knot[cells]), seed)
        parts = Partition(own, points[cells], inner)
        parts.merge_under(FAINT)
        # A part is named by one of the cluster's cells, so no two clusters use one name.
        at_gaps[cells], fine[cells] = cells[parts.without_cuts()], cells[parts.group]

    workers.run_local(look_again, sorted(groups.members(first.group), key=len, reverse=True))
    return groups.by_size(at_gaps), groups.by_size(fine)


def _among_distinct(weights: Csr, distinct: CellOrder) -> Csr:
    """The graph with one node for all copies of a cell, and rows that still sum to about 1."""
    if distinct.is_unchanged:
        return weights
    merged = groups.between(weights, distinct.row_of_cell)
    merged -= sparse.diags(merged.diagonal())
    scale = sparse.diags(np.ravel(merged.sum(axis=1)) ** -0.5)
    return (scale @ merged @ scale).tocsr()
