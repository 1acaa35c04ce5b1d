"""The like cells of two batches."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dsscanpy._core.batches import anchors
from dsscanpy._core.batches.anchors import Anchors
from dsscanpy._core.types import Array

# Two anchors are a pair if each is among this many nearest of the other's in the other batch.
_NEAREST = 3


class Pairs(NamedTuple):
    """The anchors of two batches that are each other's nearest, with each pair's cells."""

    ours: Array
    theirs: Array
    cells: Array

    @classmethod
    def of(cls, ours: Anchors, theirs: Anchors, nearest: int = _NEAREST) -> Pairs:
        """Pair anchors that are among each other's `nearest`. There is always one such pair."""
        distances = anchors.squared_distances(ours.centres, theirs.centres)
        k = min(nearest, *distances.shape) - 1
        by_row, by_column = (np.partition(distances, k, axis).take([k], axis) for axis in (1, 0))
        i, j = np.nonzero((distances <= by_row) & (distances <= by_column))
        return cls(i, j, np.minimum(ours.cells[i], theirs.cells[j]) / (k + 1))

    def shift(self, ours: Anchors, theirs: Anchors) -> Array:
        """The mean gap between the two sides."""
        gaps = ours.centres[self.ours] - theirs.centres[self.theirs]
        return np.average(gaps, axis=0, weights=self.cells)

    def coverage(self, ours: Anchors, theirs: Anchors) -> tuple[float, float]:
        """The share of each batch's cells that are in a pair."""
        return ours.share[np.unique(self.ours)].sum(), theirs.share[np.unique(self.theirs)].sum()
