"""A gene's running mean along a pseudotime, and how sure it is."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.stats import rankdata
from scipy.stats import t as student

from dsscanpy._core.types import Array

# A curve has up to this many points.
_POINTS = 40
# A point for fewer cells than this is left out, since they say little of their spread.
_FEWEST_CELLS = 3


class Curve(NamedTuple):
    """The points of a curve, and the band around it."""

    time: Array
    mean: Array
    low: Array
    high: Array


def progress(time: Array) -> Array:
    """From 0 to under 1: half for the share of cells that are earlier, and half for the time."""
    return ((rankdata(time) - 0.5) / len(time) + (time - time.min()) / (np.ptp(time) or 1)) / 2


def along(time: Array, pooled: Array, own: Array) -> Curve:
    """The mean of the `pooled` values, in a band that holds the 95% interval of the `own` ones.

    Pooled values are not independent, so their spread would give a band that is far too narrow.
    """
    of_cell, blend = _bins(time)
    cells = np.bincount(of_cell)
    blend = blend[cells > 0] / (blend @ cells)[cells > 0, None]

    def mean(values: Array) -> Array:
        return blend @ np.bincount(of_cell, values)

    centre, curve, n = mean(own), mean(pooled), 1 / (blend**2 @ cells)
    spare = np.maximum(n - 1, 1)
    error = np.sqrt(np.maximum(mean(own**2) - centre**2, 0) / spare) * student.ppf(0.975, spare)
    low, high = np.clip(centre - error, 0, curve), np.maximum(centre + error, curve)
    is_shown = n.round() >= min(_FEWEST_CELLS, n.round().max())
    return Curve(*(values[is_shown] for values in (mean(time), curve, low, high)))


def _bins(time: Array) -> tuple[Array, Array]:
    """Each cell's bin, and how much each bin counts for each point."""
    times, of_cell = np.unique(time, return_inverse=True)
    # A few shared times, such as days, must not be blended.
    if len(times) <= min(_POINTS, len(time) / 2):
        return of_cell, np.eye(len(times))
    # Bins are narrow where cells are many, but a gap in time leaves some empty, and is not blended.
    bins = (progress(time) * min(_POINTS, len(time))).astype(int)
    return bins, gaussian_filter1d(np.eye(bins.max() + 1), 1, mode="constant")
