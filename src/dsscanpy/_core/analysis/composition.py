"""Sizes of samples that one type's growth does not change.

If one type grows, the shares of all others fall by one factor. So the fold change that most cells
have is taken to mean no change, and a sample's size is its number of such cells.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsscanpy._core.analysis.count_model import CountModel
from dsscanpy._core.types import Array

_WINDOW = 1.5  # standard errors: unchanged states count about alike, and a threefold change hardly
_LEAST_WINDOW = 0.15  # in the natural log; a narrower one would pick one of many unchanged types
_SHIFTS = 50  # from the median towards the nearest peak; it has settled long before
_FAR = 200  # squared windows; the weights must not all underflow
_WITHIN = np.exp(-2)  # the weight of a state that is two windows from the peak


class Unchanged(NamedTuple):
    """Each sample's cells in states that do not change, and such states' share of all cells."""

    sizes: Array
    share: float


def unchanged(model: CountModel, counts: Array, tested: Array) -> Unchanged:
    """`counts` are of a random sample of cells."""
    effects = model.fit(counts).coefficients[:, tested]
    error = np.sqrt(np.median(model.squared_errors(counts, 1, tested)))
    points = effects / max(_WINDOW * error, _LEAST_WINDOW)

    peak = np.median(points, axis=0)
    for _ in range(_SHIFTS):
        squares = np.sum((points - peak) ** 2, axis=1)
        weights = np.exp(-np.minimum(squares, _FAR) / 2)
        peak = weights @ points / weights.sum()
    shares = counts / counts.sum(axis=1, keepdims=True, dtype=float)
    # A sample with a few cells may have none near these, and then keeps the usual part.
    kept = (weights @ shares + weights.mean()) / (shares.sum(axis=0) + 1)
    return Unchanged(model.sizes * kept, float(np.mean(weights > _WITHIN)))
