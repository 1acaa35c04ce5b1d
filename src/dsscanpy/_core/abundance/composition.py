"""Sizes of samples that one type's growth does not change.

If one type grows, the shares of all others fall by one factor. So the fold change that most cells
have is taken to mean no change, and a sample's size is its number of such cells.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsscanpy._core.abundance.count_model import CountModel
from dsscanpy._core.types import Array

# In a window of this many standard errors, unchanged states count about alike, and a threefold
# change hardly counts.
_WINDOW = 1.5
# In the natural log it is at least this. A narrower one would pick one of many unchanged types.
_LEAST_WINDOW = 0.15
# The search shifts this often from the median towards the nearest peak, and settles long before.
_SHIFTS = 50
# Squared distances in windows are capped at this, so that the weights cannot all underflow.
_FAR = 200
# A state that is two windows from the peak has this weight.
_WITHIN = np.exp(-2)
# A smaller share of the cells than this is not a background that the others stand out from.
_LEAST_UNCHANGED = 0.3
# With less than this share of one condition's cells, the peak is of states that it lacks, and these
# cannot tell the sizes of its samples.
_LEAST_OF_A_SIDE = 0.1


class Unchanged(NamedTuple):
    """Each sample's cells in states that do not change, and such states' share of all cells.

    Among several levels it is the smallest share, and None if one has too few such states.
    """

    sizes: Array
    share: float | None


def unchanged(model: CountModel, counts: Array, tested: Array) -> Unchanged:
    """Find each level's own unchanged states, from the `counts` of a random sample of cells."""
    error = np.sqrt(np.median(model.squared_errors(counts, 1, tested)))
    effects = model.fit(counts).coefficients[:, tested].T / max(_WINDOW * error, _LEAST_WINDOW)
    weights = np.array([_near_the_peak(one) for one in effects])
    steady = np.mean(weights > _WITHIN, axis=1)
    shares = counts / counts.sum(axis=1, keepdims=True, dtype=float)
    of_a_side = _least_of_a_side(weights, shares, model.design[:, tested].T > 0)
    weights[too_few := (steady < _LEAST_UNCHANGED) | (of_a_side < _LEAST_OF_A_SIDE)] = 1
    # A sample with a few cells may have none near these, and then keeps the usual part.
    kept = (weights @ shares + weights.mean(axis=1, keepdims=True)) / (shares.sum(axis=0) + 1)
    sizes = model.sizes * _of_own_level(kept, model.design[:, tested].T != 0)
    return Unchanged(sizes, None if too_few.any() else float(steady.min()))


def _near_the_peak(effects: Array) -> Array:
    """A weight for each effect, which is 1 at the most common one."""
    peak = np.median(effects)
    for _ in range(_SHIFTS):
        weights = np.exp(-np.minimum((effects - peak) ** 2, _FAR) / 2)
        peak = weights @ effects / weights.sum()
    return weights


def _least_of_a_side(weights: Array, shares: Array, raised: Array) -> Array:
    """For each level, the share of its cells that has the weights, or the baseline's if less.

    `raised` is levels by samples. For a number, the sides lie above and below its mean.
    """
    sides = (shares @ raised.T, shares @ ~raised.any(axis=0)[:, None])
    return np.minimum(*((weights.T * side).sum(axis=0) / side.sum(axis=0) for side in sides))


def _of_own_level(kept: Array, members: Array) -> Array:
    """Both are levels by samples. Each level is set against the baseline, which is in none."""
    baseline, logs = ~members.any(axis=0), np.log(kept)
    if baseline.any():
        logs -= logs[:, baseline].mean(axis=1, keepdims=True)
    return np.exp(logs.mean(axis=0, where=members | baseline))
