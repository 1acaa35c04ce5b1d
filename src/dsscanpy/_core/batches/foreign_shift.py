"""The part of a batch's shift that the reference's own variety cannot account for.

A batch that lies a little along a lineage, or a little towards a related type, may simply hold
those cells. Only a gap in a direction in which the reference does not vary there is technical.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from dsscanpy._core.batches import anchors
from dsscanpy._core.batches.anchors import Anchors
from dsscanpy._core.batches.pairs import Pairs
from dsscanpy._core.types import Array

# The variety at a place is that of this many anchors, which reach into the types next to it.
AROUND = 16
# If cells vary along every coordinate, it is that of at most this many for each (empirical).
_AROUND_PER_COORDINATE = 0.75
# Once the batch has moved as a whole, it is that of this many, which lie within one type. Fewer
# would not show the direction of a lineage, so cells would slide along it.
_CLOSE_BY = 6
# They vary in a direction if their variance along it is over this many spacings (empirical).
_LEAST_VARIANCE = 0.005
# More pairs are found once the first shift is gone. Further rounds would creep along a lineage.
_ROUNDS = 2
# The choice of anchors alone gives a squared shift of up to this many spacings (empirical).
_BY_CHANCE = 0.02


def between(
    own: Anchors, target: Anchors, least_variance: float = 0, n_around: int = AROUND
) -> Array:
    """One move for the whole batch. A variety under `least_variance` accounts for little."""
    shift = np.zeros(own.centres.shape[1])
    for _ in range(_ROUNDS):
        moved = replace(own, centres=own.centres + shift)
        paired = np.unique(Pairs.of(moved, target).ours)
        foreign = gaps(moved.centres[paired], target, least_variance, n_around)
        shift -= np.average(foreign, axis=0, weights=own.cells[paired])
    return shift


def onto(own: Anchors, target: Anchors, width: int) -> Array:
    """That move in the first `width` coordinates, less what chance gives."""
    shift = between(own, target)[:width]
    size, by_chance = float(shift @ shift), _BY_CHANCE * target.usual_spacing
    return shift * (1 - by_chance / size if size > by_chance else 0)


def remaining(own: Anchors, target: Anchors, shift: Array) -> Array:
    """Each anchor's own move after that `shift`.

    It starts once the batch covers half of the reference. A few types may lie beside their kin.
    """
    moved = replace(
        own, centres=own.centres + np.pad(shift, (0, own.centres.shape[1] - len(shift)))
    )
    covered = Pairs.of(moved, target, _CLOSE_BY).coverage(moved, target)[1]
    share = max(0, 2 * covered - 1)
    return -share * gaps(moved.centres, target, n_around=_CLOSE_BY)[:, : len(shift)]


def is_slight(ours: Anchors, theirs: Anchors, n_around: int) -> bool:
    """Whether the closest cells of two batches are hardly more shifted than chance gives."""
    pairs, squares = Pairs.of(ours, theirs, 1), []
    for own, paired, other in ((ours, pairs.ours, theirs), (theirs, pairs.theirs, ours)):
        foreign = gaps(own.centres[paired], other, n_around=n_around)
        shift = np.average(foreign, axis=0, weights=own.cells[paired])
        squares.append(shift @ shift)
    by_chance = _BY_CHANCE * min(ours.usual_spacing, theirs.usual_spacing)
    # Where few anchors serve, in a small panel, they lie far apart for their noise (empirical).
    return bool(np.mean(squares) < 2 * by_chance * (n_around / AROUND) ** 2)


def around_in_panel(width: int) -> int:
    """How many anchors show the variety at a place, if cells vary along all `width` coordinates.

    More anchors than coordinates would span them all, and so account for any shift.
    """
    return min(AROUND, math.ceil(_AROUND_PER_COORDINATE * width))


def gaps(
    places: Array, target: Anchors, least_variance: float = 0, n_around: int = AROUND
) -> Array:
    """What a ridge regression on the anchors around each place leaves of its gap from them."""
    nearest = np.argsort(anchors.squared_distances(places, target.centres), axis=1)[:, :n_around]
    around = target.centres[nearest].astype(float)
    offsets = places - around.mean(axis=1)
    around -= around.mean(axis=1, keepdims=True)
    k = nearest.shape[1]
    ridge = k * max(least_variance, _LEAST_VARIANCE * target.usual_spacing) * np.eye(k)
    weights = np.linalg.solve(
        around @ around.transpose(0, 2, 1) + ridge, around @ offsets[..., None]
    )
    return offsets - np.sum(weights * around, axis=1)
