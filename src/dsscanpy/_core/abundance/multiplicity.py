"""Paying for having tried several widths, several levels and many cells."""

from __future__ import annotations

import numpy as np

from dsscanpy._core.runtime import workers
from dsscanpy._core.types import Array


def simes(p_values: Array, weights: Array) -> Array:
    """For each column, the p-value that any row has a change. It holds if the rows are alike."""
    order = p_values.argsort(axis=0)
    spent = (weights / weights.sum())[order].cumsum(axis=0)
    return np.minimum((np.take_along_axis(p_values, order, axis=0) / spent).min(axis=0), 1)


def of_any_level(p_values: Array) -> Array:
    """Simes's over the rows that have p-values, or NaN if none has."""
    tested = np.flatnonzero(~np.isnan(p_values[:, 0]))
    if not len(tested):
        return p_values[0].copy()
    spans = workers.spans(p_values.shape[1], workers.BLOCK_ROWS)
    parts = workers.map_local(lambda at: simes(p_values[tested, at], np.ones(len(tested))), spans)
    return np.concatenate(list(parts))


def clearest(p_values: Array, folds: Array) -> Array:
    """For each column, the row with the smallest p-value; or without any, with the largest fold."""
    shown, best = np.zeros(folds.shape[1], int), np.full(folds.shape[1], np.inf)
    # Row by row, since a screen's matrices are too large to copy.
    for k, row in enumerate(-np.abs(folds) if np.isnan(p_values[:, 0]).all() else p_values):
        shown[row < best] = k
        best = np.fmin(best, row)
    return shown


def q_values(p_values: Array, weights: Array) -> Array:
    """Benjamini and Hochberg's, where each call counts with its weight."""
    order = p_values.argsort()
    bounds = p_values[order] * weights.sum() / weights[order].cumsum()
    found = np.empty(len(order))
    found[order] = np.minimum(np.minimum.accumulate(bounds[::-1])[::-1], 1)
    return found
