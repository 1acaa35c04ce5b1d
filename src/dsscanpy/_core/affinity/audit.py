"""Measuring a solved graph against what was asked of it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dsscanpy._core import search
from dsscanpy._core.sparse.edges import Edges

if TYPE_CHECKING:
    from dsscanpy._core.geometry.distinct_cells import DistinctCells
    from dsscanpy._core.search.ranking import Ranking
    from dsscanpy._core.types import Array, Csr

_SEARCHED_ROWS = 128  # measure the recall to about 1%, at a hundredth of the search's cost
_MEASURED_ROWS = 2_000  # measure a median to about 1%
_PERPLEXITY_SLACK = 2  # pruning takes a tenth off, and few cells or ties up to a half
_TIE = 1e-3  # of a score, which is half a log weight


def recall(cells: DistinctCells, ranking: Ranking, edges: Edges, k: int) -> float:
    """On a sample of rows, the share of the weight of their `k` heaviest entries that `edges` hold.

    An entry counts as found where another of the same weight is, so that ties are no loss.
    """
    rows = _evenly(np.arange(edges.n), _SEARCHED_ROWS)
    best = np.sort(search.exactly(cells, ranking, k, rows).scores, axis=1)
    held = edges.only_rows(rows)
    costs = cells.geometry.costs(held, ranking.row_potential, ranking.potential)
    scores = costs / (ranking.row_bandwidth[held.rows] + ranking.bandwidth[held.indices])
    places = Edges.of(held.matrix()[rows]).largest(-scores, best.shape[1])
    found = np.append(scores, np.inf)[places]
    found[found > best[:, -1:] + _TIE] = np.inf
    found_mass, mass = (np.exp(-2 * np.maximum(x - best[:, :1], 0)).sum(1) for x in (found, best))
    return float(np.round(np.mean(np.minimum(found_mass / mass, 1)), 4))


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
