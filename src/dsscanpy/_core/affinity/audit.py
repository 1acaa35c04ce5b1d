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

# This many rows measure the recall to about 1%, at a hundredth of the search's cost.
_SEARCHED_ROWS = 128
# This many rows measure a median to about 1%.
_MEASURED_ROWS = 2_000
# A perplexity may be off by this factor. Pruning takes a tenth off, and few cells or ties a half.
_PERPLEXITY_SLACK = 2
# A distance from products is off by this share of a squared length.
_ROUNDING = np.finfo(float).eps
# An error of this many bandwidths is felt in the weights.
_FELT = 0.01
# With an error of this many, the distances are lost.
_LOST = 0.3
# Scores, which are half log weights, are tied if they are this close.
_TIE = 1e-3


def recall(cells: DistinctCells, ranking: Ranking, edges: Edges, k: int) -> float:
    """On a sample of rows, the share of the weight of their `k` heaviest entries that `edges` hold.

    An entry counts as found where another of the same weight is, so that ties are no loss.
    """
    rows = _evenly(np.arange(edges.n), _SEARCHED_ROWS)
    chosen = search.exactly(cells, ranking, k, rows).columns
    place, rank = np.nonzero(chosen >= 0)
    exact = Edges.between(rows[place], chosen[place, rank], edges.n)

    def heaviest(held: Edges) -> Array:
        # These come from differences of coordinates, which round less than the search's products.
        costs = cells.geometry.costs(held, ranking.row_potential, ranking.potential)
        scores = costs / (ranking.row_bandwidth[held.rows] + ranking.bandwidth[held.indices])
        places = Edges.of(held.matrix()[rows]).largest(-scores, chosen.shape[1])
        return np.sort(np.append(scores, np.inf)[places], axis=1)

    best, stored = heaviest(exact), heaviest(edges.only_rows(rows))
    stored[stored > best[:, -1:] + _TIE] = np.inf
    held_mass, mass = (np.exp(-2 * np.maximum(x - best[:, :1], 0)).sum(1) for x in (stored, best))
    return float(np.round(np.mean(np.minimum(held_mass / mass, 1)), 4))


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
    """Measure it on a sample of these rows, which must sum to 1."""
    sample = weights[_evenly(rows, _MEASURED_ROWS)]
    values = sample.data.astype(np.float64)
    return float(np.exp(np.median(Edges.of(sample).row_sums(-values * np.log(values)))))


def _evenly(rows: Array, most: int) -> Array:
    # They avoid the ends, so that these are not the rows on which the search was calibrated.
    return rows[np.unique(((np.arange(most) + 0.5) * len(rows) / most).astype(np.int64))]
