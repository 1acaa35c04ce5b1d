"""Searching through a scikit-learn style k-nearest-neighbour transformer."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from dsscanpy._core.geometry import coordinates
from dsscanpy._core.geometry.distances import PointCloud
from dsscanpy._core.search import brute_force
from dsscanpy._core.search.ranking import BestColumns, Ranking
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array

# Potentials are capped this many interquartile ranges above their median. One far above that would
# round away all the distances.
_OUTLYING = 10


def heaviest(transformer: Any, geometry: PointCloud, ranking: Ranking, k: int) -> BestColumns:
    """Fetch `2k` candidates for each row, and keep the `k` heaviest.

    With one more coordinate, `√(max f - f_j)` on the targets and 0 on the queries, ranking by
    `D_ij - f_j` is a plain Euclidean search.
    """
    n = geometry.n
    low, middle, high = np.quantile(ranking.potential, [0.25, 0.5, 0.75])
    potential = np.minimum(ranking.potential, middle + _OUTLYING * (high - low))
    lift = np.sqrt(potential.max() - potential)
    # Transformers multiply coordinates as they get them, so these are centred first.
    centred = geometry.points - coordinates.centre_of(geometry.points)
    targets = np.column_stack([centred, lift]).astype(geometry.precision)
    queries = targets.copy()
    queries[:, -1] = 0
    asked = transformer.get_params().get("n_neighbors")
    if asked is not None:
        transformer.set_params(n_neighbors=min(max(asked, 2 * k), n - 1))
    try:
        edges = _sound(transformer.fit_transform(targets), n)
        if hasattr(transformer, "transform"):
            edges = edges.union(_sound(transformer.transform(queries), n))
    finally:
        if asked is not None:
            transformer.set_params(n_neighbors=asked)
    gains = edges.shifted(geometry.on(edges), ranking.row_potential, ranking.potential, -1)
    gains /= ranking.row_bandwidth[edges.rows] + ranking.bandwidth[edges.indices]
    places = edges.largest(gains, k)
    columns, scores = (
        np.append(edges.indices, -1)[places].astype(np.int32),
        -np.append(gains, 0)[places],
    )
    short = np.flatnonzero(places[:, -1] < 0)
    columns[short], scores[short], _ = brute_force.some_rows(geometry, ranking, k, short)
    return BestColumns(columns, scores, np.nan)


def _sound(result: Any, n: int) -> Edges:
    """The result's pattern, without the diagonal and without rows in which the search failed."""
    if not sparse.issparse(result) or result.shape != (n, n):
        msg = f"`transformer` must return a sparse {n} by {n} matrix of distances."
        raise TypeError(msg)
    result = result.tocsr()
    rows: Array = np.repeat(np.arange(n), np.diff(result.indptr))
    failed = ~np.isfinite(result.data) | (result.indices < 0) | (result.indices >= n)
    keep = ~np.isin(rows, rows[failed]) & (rows != result.indices)
    return Edges.between(rows[keep], result.indices[keep], n)
