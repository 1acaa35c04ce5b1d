"""Squared distances along edges between the caller's cells, with no plan and no merged copies."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.geometry.distances import DistanceMatrix, GivenEdges, PointCloud
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import compiled
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array, Csr


def among_points(points: Array | Csr, edges: Edges) -> Array:
    """From coordinates, dense or sparse."""
    if isinstance(points, np.ndarray):
        return PointCloud(points).on(edges)
    out = np.empty(len(edges))

    def fill(rows: slice) -> None:
        _sparse_gaps(rows.start, rows.stop, edges.indptr, edges.indices, points.indptr,
                     points.indices, points.data, np.zeros(points.shape[1]), out)  # fmt: skip

    workers.run_local(fill, workers.spans(edges.n, 256))
    return out


def among_distances(squared: Array | Csr, edges: Edges) -> Array:
    """From squared distances, which are given for all pairs or along edges that include these."""
    geometry = DistanceMatrix(squared) if isinstance(squared, np.ndarray) else GivenEdges(squared)
    return geometry.on(edges)


@compiled
def _sparse_gaps(
    start: int,
    stop: int,
    indptr: Array,
    indices: Array,
    offsets: Array,
    columns: Array,
    values: Array,
    row: Array,
    out: Array,
) -> None:
    for i in range(start, stop):
        whole = 0.0
        for at in range(offsets[i], offsets[i + 1]):
            row[columns[at]] = values[at]
            whole += row[columns[at]] * row[columns[at]]
        for edge in range(indptr[i], indptr[i + 1]):
            total, met = 0.0, 0.0
            for at in range(offsets[indices[edge]], offsets[indices[edge] + 1]):
                own = row[columns[at]]
                total += (own - values[at]) * (own - values[at])
                met += own * own
            out[edge] = total + max(whole - met, 0.0)
        for at in range(offsets[i], offsets[i + 1]):
            row[columns[at]] = 0.0
