"""Sizes of samples that one type's growth does not change.

If one type grows, the shares of all others fall by one factor. So the median cell's fold change is
taken to mean no change, and a sample's size is its number of cells in clusters that change alike.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsscanpy._core.abundance.count_model import CountModel
from dsscanpy._core.abundance.design import Comparison
from dsscanpy._core.types import Array

# In a window of this many standard errors, unchanged clusters count about alike, and a clear change
# hardly counts.
_WINDOW = 1.5
# In the natural log it is at least this. A narrower one would pick one of many unchanged types.
_LEAST_WINDOW = 0.15
# A slight change stays within the window, and shifts the zero of all others by about this much.
_DOUBT = _LEAST_WINDOW / 3
# A cluster that is two windows from the median has this weight.
_WITHIN = np.exp(-2)
# A smaller share of the cells than this is not a background that the others stand out from.
_LEAST_UNCHANGED = 0.3
# With less than this share of one condition's cells, the median is of states that it lacks, and
# these cannot tell the sizes of its samples.
_LEAST_OF_A_SIDE = 0.1
# A cluster adds at most this many times its usual part to a sample's size, so none can swamp it.
_MOST_OF_USUAL = 2.5
# It may add this many cells more, which chance alone can give a small sample.
_BY_CHANCE = 5
# The clusters' fold changes are refitted this often.
_REFITS = 3


class Background(NamedTuple):
    """The share of each sample's cells that makes up its size, and that share of all cells.

    The latter is NaN if too few cells are unchanged, and then all of them count.
    """

    of_sample: Array
    share: float
    # How far off these sizes may put every change, which only counts if they were sought.
    doubt: float = 0.0

    def model(self, comparison: Comparison, totals: Array, counts: Array) -> CountModel:
        """For regions with these `counts`, of samples with these `totals`."""
        kept = totals * self.of_sample
        sizes = kept * totals.sum() / kept.sum()
        return replace(CountModel.of(comparison, sizes, counts), doubt=self.doubt)


def unchanged(comparison: Comparison, counts: Array) -> Background:
    """Find it from the `counts` of the samples, in rows, in clusters that hold all cells."""
    counts = counts[:, counts.any(axis=0)]
    totals, capped = counts.sum(axis=1), _capped(counts)
    sizes = capped.sum(axis=1)
    # No sample counts for more cells than the median one has.
    balanced = capped * np.minimum(np.median(sizes) / sizes, 1)[:, None]
    model, cells = CountModel.of(comparison, sizes, counts), balanced.sum(axis=0)
    folds = model.log_folds(counts, _REFITS)
    windows = np.maximum(_WINDOW * model.effects(counts).errors, _LEAST_WINDOW)
    weights = np.ones(len(folds))
    # A large change pulls the first median to the edge of the others, so the next omits it.
    for _ in range(2):
        middle = _weighted_median(folds[None], cells * (weights > _WITHIN))
        weights = np.exp(-(((folds - middle) / windows) ** 2) / 2)
    steady, sides = cells @ (weights > _WITHIN) / cells.sum(), comparison.sides @ balanced
    if steady < _LEAST_UNCHANGED or (sides @ weights / sides.sum(axis=1)).min() < _LEAST_OF_A_SIDE:
        return Background(np.ones(len(counts)), np.nan)
    # A sample with a few cells may have none in these clusters, and then keeps the usual part.
    usual = cells @ weights / cells.sum()
    doubt = _DOUBT / np.ptp(comparison.tested)
    return Background((capped @ weights + usual) / (totals + 1), float(steady), doubt)


def _capped(counts: Array) -> Array:
    totals = counts.sum(axis=1, keepdims=True)
    usual = np.median((counts + 0.5 * totals / totals.mean()) / totals, axis=0)
    expected = totals * usual
    level = _weighted_median((counts + 0.5) / (expected + 0.5), usual)
    return np.minimum(counts, _MOST_OF_USUAL * level[:, None] * expected + _BY_CHANCE)


def _weighted_median(rows: Array, weights: Array) -> Array:
    order = rows.argsort(axis=1)
    middle = np.sum(weights[order].cumsum(axis=1) < weights.sum() / 2, axis=1, keepdims=True)
    return np.take_along_axis(rows, np.take_along_axis(order, middle, axis=1), axis=1)[:, 0]
