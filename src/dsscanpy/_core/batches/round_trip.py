"""Telling a new type that has landed beside a known one.

Alignment draws such cells towards their nearest kin in the reference, which hides them. But those
kin have closer counterparts among the other new cells. So a trip to the reference and back leads a
known type home, and a new type away from it.

A known type may have more variety among the new cells than in the reference. A trip from its edge
then ends in its middle, which is still home. So each cell stands for the group that a walk from it
reaches, and only a trip into another group is long.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from dsscanpy._core.geometry.partition import nearest_centre
from dsscanpy._core.plan import limits
from dsscanpy._core.search import brute_force
from dsscanpy._core.types import Array

# Each leg of a trip goes to the mean of this many neighbours, as many as a default graph has.
_NEIGHBORS = 15
# A walk of this many steps spreads over a type, and seldom leaves it (empirical).
_STEPS = 10


def squared_lengths(aligned: Array, reference: Array, before: Array, seed: int) -> Array:
    """For each new cell, how far the group in which the trip ends is from its own.

    The reference has the leading columns of `aligned`. The distance is taken where the new cells
    were `before` any move, and in those columns alone, since the novelty counts the others already.
    """
    generator, most = np.random.default_rng(seed), limits().round_trip_cells
    chosen = generator.permutation(len(aligned))[:most]
    cells, reference = aligned[chosen], reference[generator.permutation(len(reference))[:most]]
    width = reference.shape[1]
    there, nearest = np.zeros_like(cells), partial(brute_force.nearest, k=_NEIGHBORS)
    there[:, :width] = reference[nearest(cells[:, :width], reference)].mean(axis=1)
    back, around = nearest(there, cells), nearest(before[chosen], before[chosen])
    groups = before[chosen, :width]
    for _ in range(_STEPS):
        groups = groups[around].mean(axis=1)
    lengths = np.sum((groups - groups[back].mean(axis=1)) ** 2, axis=1)
    return lengths[nearest_centre(before, before[chosen])]
