"""Three nested levels of clusters, and how sure each cell's is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from sklearn.decomposition import PCA

from dsscanpy._core.clusters import communities, groups
from dsscanpy._core.clusters.borders import CLEAR, Border, Partition
from dsscanpy._core.plan import limits
from dsscanpy._core.types import Array, Csr

# A border of the fine level needs this much support, which is still above that of noise.
FAINT = 2.0
# Wider coordinates are reduced to this many components, which is what scanpy keeps.
_WIDTH = 50


class Level(NamedTuple):
    """Each cell's cluster, numbered by size; their borders; and which of those are gaps."""

    cluster: Array
    borders: list[Border]
    is_gap: list[bool]

    @classmethod
    def of(cls, partition: Partition) -> Level:
        """Of a partition in which nothing was merged."""
        borders = sorted(partition.borders.values())
        return cls(partition.group, borders, [partition.is_gap(border) for border in borders])


class Levels(NamedTuple):
    """Each cluster lies within one of the level before."""

    coarse: Level
    default: Level
    fine: Level


def find(weights: Csr, points: Array | Csr, seed: int) -> Levels:
    """Cluster the graph, and then look again inside each cluster."""
    points, knot = _narrow(points), communities.knots(weights, limits().leiden_knots)
    first = Partition(weights, points, communities.find(weights, knot, seed))
    first.merge_under(CLEAR)
    default, fine = np.empty((2, len(points)), dtype=np.int64)
    # Among many cells Leiden overlooks small types, which it finds within their cluster.
    for cells in groups.members(first.group):
        own = weights[cells][:, cells]
        parts = Partition(own, points[cells], communities.find(own, groups.renumbered(knot[cells]), seed))
        parts.merge_under(FAINT)
        # A part is named by one of the cluster's cells, so no two clusters use one name.
        default[cells], fine[cells] = cells[parts.without_cuts()], cells[parts.group]

    def partition(cluster: Array) -> Partition:
        return Partition(weights, points, groups.by_size(cluster))

    middle = partition(default)
    middle.merge_under(CLEAR)
    middle = partition(middle.group)
    return Levels(*map(Level.of, (partition(middle.without_cuts()), middle, partition(fine))))


def _narrow(points: Array | Csr) -> Array:
    """Centred, since sums of squares lose their digits far from 0."""
    if min(points.shape) > _WIDTH:
        solver = "arpack" if sparse.issparse(points) else "auto"
        return PCA(_WIDTH, svd_solver=solver, random_state=0).fit_transform(points)
    points = points if isinstance(points, np.ndarray) else points.toarray()
    centred = points - points.mean(axis=0, dtype=float).astype(points.dtype)
    return np.linalg.qr(centred.T, mode="r").T if centred.shape[1] > _WIDTH else centred
