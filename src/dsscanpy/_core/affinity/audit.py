"""Measuring a solved graph against what was asked of it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core import search
from dsscanpy._core.geometry.distances import squared_norms
from dsscanpy._core.sparse.edges import Edges

if TYPE_CHECKING:
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.search.ranking import Ranking
    from dsscanpy._core.types import Array, Csr

_SEARCHED_ROWS = 128  # measure the recall to about 1%, at a hundredth of the search's cost
_MEASURED_ROWS = 2_000  # measure a median to about 1%
_PERPLEXITY_SLACK = 2  # pruning takes a tenth off, and few cells or ties up to a half
_ROUNDING = np.finfo(float).eps  # of a squared length: what a distance from products is off by
_FELT, _LOST = 0.01, 0.3  # such an error, in bandwidths
_TIE = 1e-3  # of a score, which is half a log weight


def recall(cells: DistinctCells, ranking: Ranking, edges: Edges, k: int) -> float:
    """On a sample of rows, the share of the weight of their `k` heaviest entries that `edges` hold.

    An entry counts as found where another of the same weight is, so that ties are no loss.
    """
    rows = _evenly(np.arange(edges.n), _SEARCHED_ROWS)
    chosen = search.exactly(cells, ranking, k, rows).columns
    place, rank = np.nonzero(chosen >= 0)
    exact = Edges.between(rows[place], chosen[place, rank], edges.n)

    def heaviest(held: Edges) -> Array:
        # From differences of coordinates, which round less than the search's products do.
        costs = cells.geometry.costs(held, ranking.row_potential, ranking.potential)
        scores = costs / (ranking.row_bandwidth[held.rows] + ranking.bandwidth[held.indices])
        places = Edges.of(held.matrix()[rows]).largest(-scores, chosen.shape[1])
        return np.sort(np.append(scores, np.inf)[places], axis=1)

    best, found = heaviest(exact), heaviest(edges.only_rows(rows))
    found[found > best[:, -1:] + _TIE] = np.inf
    found_mass, mass = (np.exp(-2 * np.maximum(x - best[:, :1], 0)).sum(1) for x in (found, best))
    return float(np.round(np.mean(np.minimum(found_mass / mass, 1)), 4))


def unresolved(cells: DistinctCells, points: Array | Csr, bandwidth: Array) -> int:
    """How many of the caller's `points` are so far from the centre that distances round away."""
    if cells.centre is None or not isinstance(points, np.ndarray):
        return 0
    error = _ROUNDING * squared_norms(points - cells.centre) / bandwidth
    # One narrow row among wider ones leans on their bandwidths, so far cells are judged together.
    far = error[error > _FELT]
    return len(far) if len(far) and np.median(far) > _LOST else 0


def missed(perplexity: float, wanted: float) -> bool:
    """Whether the median row is plainly not as wide as was asked."""
    return bool(abs(np.log(perplexity / wanted)) > np.log(_PERPLEXITY_SLACK))


def median_perplexity(weights: Csr, rows: Array) -> float:
    """Over a sample of these rows, which sum to 1."""
    sample = weights[_evenly(rows, _MEASURED_ROWS)]
    values = sample.data.astype(np.float64)
    return float(np.exp(np.median(Edges.of(sample).row_sums(-values * np.log(values)))))


def _evenly(rows: Array, most: int) -> Array:
    # Off the ends, so that these are not the rows on which the search was calibrated.
    return rows[np.unique(((np.arange(most) + 0.5) * len(rows) / most).astype(np.int64))]
