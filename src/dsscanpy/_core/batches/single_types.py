"""Telling a batch that is one type of its own, such as a sorted population, from a batch effect.

Several types in a batch show what they have in common. One type cannot, so its genes must tell:
another type has markers that are switched on, and others that are switched off. Within one type,
no two halves differ in that way.
"""

from __future__ import annotations

import numpy as np

from dsscanpy._core.batches import group_sums
from dsscanpy._core.batches.anchors import Anchors
from dsscanpy._core.pca.blocks import Blocks, Summary
from dsscanpy._core.types import Array

# Another type has this many markers each way. Blood's types have over 20, and a stimulus turns at
# most 10 genes off (empirical).
_FEWEST_MARKERS = 15
# This many suffice between a batch's halves, which have fewer counts to show them (empirical).
_FEWEST_WITHIN = 5
# The anchors of one type have a variance under this many spacings. One type of blood has under 2,
# and all types together about 5 (empirical).
_ONE_TYPE = 2.2
# A marker differs by at least this fold (empirical).
_LEAST_FOLD = 5
# Its log fold is also this many standard deviations of those of well measured genes (empirical).
_LEAST_DEVIATIONS = 4
# This many molecules are added to both sides of a fold (empirical).
_PSEUDOCOUNT = 5
# A gene with more molecules than this is well measured (empirical).
_WELL_MEASURED = 100
# A normal distribution's standard deviation is this many times its median absolute one.
_MEDIAN_TO_DEVIATION = 1.48


def has_own_markers(seen: Array, others: Array, fewest: int = _FEWEST_MARKERS) -> bool:
    """Judge by a batch's molecules of each gene, and those of other cells."""
    total = min(seen.sum(), others.sum())
    seen, others = (counts * (total / max(counts.sum(), 1)) for counts in (seen, others))
    folds = np.log((seen + _PSEUDOCOUNT) / (others + _PSEUDOCOUNT))
    if not len(measured := folds[seen + others > _WELL_MEASURED]):
        return False
    deviation = _MEDIAN_TO_DEVIATION * np.median(np.abs(measured - np.median(measured)))
    least = max(np.log(_LEAST_FOLD), _LEAST_DEVIATIONS * deviation)
    return bool(min(np.sum(folds > least), np.sum(folds < -least)) >= fewest)


def of_one_type(
    blocks: Blocks, summary: Summary, batches: dict[int, tuple[Array, Anchors]]
) -> dict[int, Array]:
    """The molecules of those batches, given by their rows and anchors, that are one type."""
    narrow = [k for k, (_, own) in batches.items() if own.variance < _ONE_TYPE * own.usual_spacing]
    if not narrow:
        return {}
    half = np.zeros(len(summary.depth), dtype=np.int64)  # All other cells keep this 0.
    for place, k in enumerate(narrow):
        rows, own = batches[k]
        centred = own.centres - own.share @ own.centres
        axis = np.linalg.svd(centred * np.sqrt(own.share)[:, None], full_matrices=False)[2][0]
        half[rows] = 1 + 2 * place + (centred @ axis > 0)[own.label]
    (sums,) = group_sums.of_genes(blocks, summary, [half], np.ones(len(half)))
    # A batch with one anchor has no second half, and the last batch's is then missing.
    sums = np.pad(sums, ((0, 1 + 2 * len(narrow) - len(sums)), (0, 0)))
    pairs = zip(narrow, sums[1::2], sums[2::2], strict=True)
    return {k: a + b for k, a, b in pairs if not has_own_markers(a, b, _FEWEST_WITHIN)}
