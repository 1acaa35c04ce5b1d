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

# A border of the fine level needs this much support, which the parts of pure noise do not reach.
FAINT = 2.5
# Wider coordinates are reduced to this many components, which is what scanpy keeps.
_WIDTH = 50


class Level(NamedTuple):
    """Each cell's cluster, numbered by size; and the borders, each with whether it is a gap."""

    cluster: Array
    borders: list[tuple[Border, bool]]

    @classmethod
    def of(cls, partition: Partition, group: Array) -> Level:
        """The partition's groups, or unions of them. Two unions have their weakest border."""
        cluster, weakest = groups.by_size(group), {}
        for border in sorted(partition.borders.values(), key=lambda border: -border.support):
            first, second = sorted(int(cluster[partition.a_cell_of(k)]) for k in border[:2])
            if first != second:
                weakest[first, second] = border
        return cls(
            cluster,
            [
                (border._replace(first=first, second=second), partition.is_gap(border))
                for (first, second), border in sorted(weakest.items())
            ],
        )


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
        parts = Partition(
            own, points[cells], communities.find(own, groups.renumbered(knot[cells]), seed)
        )
        parts.merge_under(FAINT)
        # A part is named by one of the cluster's cells, so no two clusters use one name.
        default[cells], fine[cells] = cells[parts.without_cuts()], cells[parts.group]

    middle, lowest = (Partition(weights, points, groups.by_size(one)) for one in (default, fine))
    middle.merge_under(CLEAR)
    lowest.merge_under(FAINT, within=middle.group)
    return Levels(
        Level.of(middle, middle.without_cuts()),
        Level.of(middle, middle.group),
        Level.of(lowest, lowest.group),
    )


def confidence(weights: Csr, cluster: Array) -> Array:
    """The chance that two steps on the graph end in the cell's own cluster.

    A step changes a cell about as its noise does. The first undoes its own, and the second adds new.
    """
    columns = groups.indicator(cluster)
    ends = weights @ (weights @ columns)
    return np.minimum(np.ravel(ends.multiply(columns).sum(axis=1) / ends.sum(axis=1)), 1)


def _narrow(points: Array | Csr) -> Array:
    """Centred, since sums of squares lose their digits far from 0."""
    if min(points.shape) > _WIDTH:
        solver = "arpack" if sparse.issparse(points) else "auto"
        return PCA(_WIDTH, svd_solver=solver, random_state=0).fit_transform(points)
    points = points if isinstance(points, np.ndarray) else points.toarray()
    centred = points - points.mean(axis=0, dtype=float).astype(points.dtype)
    return np.linalg.qr(centred.T, mode="r").T if centred.shape[1] > _WIDTH else centred
