"""A factor for each batch and gene: what the batch shows, over what cells like its own show."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsscanpy._core.batches import group_sums
from dsscanpy._core.batches.anchors import members
from dsscanpy._core.pca.blocks import Blocks, Summary
from dsscanpy._core.pca.genes import BatchScale, Genes
from dsscanpy._core.types import Array

# Before cells are matched, a batch's types sway its factors. Within this bound, the types of a
# mixed batch stay distinct, and a strong batch effect is gone far enough (empirical).
ROUGH_BOUND = 3
# Dividing by less than this would blow up the few counts that are left.
_LEAST_FACTOR = 0.3
# A batch effect is sought in this many of the most abundant genes, where a slight one shows first.
_TESTED_GENES = 300
# It is there if their mean squared deviation is over this many variances. Chance gives about 1.
_BY_CHANCE = 2
# From this many counts on, a gene says as much about the factors' spread as any.
_TELLING_COUNTS = 20
# Markers must not set that spread, so a gene's deviation counts for at most this many times its
# expected counts.
_LARGEST_DEVIATION = 2
# This many standard deviations of sampling are allowed on top of that.
_SAMPLING_DEVIATIONS = 3


class Factors(NamedTuple):
    """The factors as batches by slots, and whether any batch differs by more than chance."""

    values: Array
    differ: bool


def between_batches(
    blocks: Blocks, summary: Summary, genes: Genes, batch: Array, region: Array, trust: Array
) -> Factors:
    """A cell counts by its depth and its `trust`, and is held to its region."""
    weights = summary.depth * trust
    by_batch, by_region, (all_squares,) = group_sums.of_genes(
        blocks, summary, [batch, region], weights, genes, squares=True
    )
    in_both = (members(batch, weights) @ members(region).T).toarray()
    means = by_region / in_both.sum(axis=0)[:, None]
    expected = in_both @ means
    within = all_squares - np.einsum("ij,ij->j", by_region, means)
    level = np.maximum(by_region.sum(axis=0) / weights.sum(), 1e-30)
    # Bursts make a gene vary more than its counts would, so they count for fewer molecules.
    molecule = np.maximum(within / trust.sum(), genes.sampling_variance) / level
    rest = 1 - expected / np.maximum(expected.sum(axis=0), 1e-300)
    seen, expected = by_batch / molecule, expected / molecule
    # A cell that counts for less adds to the variance by the square of that.
    thinning = np.bincount(batch, weights * trust) / np.bincount(batch, weights)
    top = np.argsort(-expected.sum(axis=0))[:_TESTED_GENES]
    squares = (seen - expected)[:, top] ** 2 / np.maximum((expected * rest)[:, top], 1e-300)
    differ = bool((squares.mean(axis=1) > _BY_CHANCE * thinning).any())
    return Factors(shrunken_ratios(seen, expected, rest), differ)


def shrunken_ratios(seen: Array, expected: Array, unexplained: Array | float = 1) -> Array:
    """Divide each batch's `seen` molecules by the `expected`, and shrink the ratios towards 1.

    They are posterior means under a gamma prior whose spread the genes show.
    `unexplained` is the share of the sampling variance that `expected` has not absorbed.
    """
    expected = np.maximum(expected, 1e-9)
    largest = _LARGEST_DEVIATION**2 + _SAMPLING_DEVIATIONS**2 / expected
    squares = np.minimum((seen / expected - 1) ** 2, largest)
    telling = (expected / (expected + _TELLING_COUNTS)) ** 2
    excess = np.sum(telling * (squares - unexplained / expected), axis=1, keepdims=True)
    spread = np.maximum(excess / telling.sum(axis=1, keepdims=True), 0)
    return np.maximum((1 + spread * seen) / (1 + spread * expected), _LEAST_FACTOR)


def dividing(genes: Genes, factors: Array, batch: Array) -> Genes:
    """The gene model that divides each batch by its factors."""
    scale = (1 / factors).astype(np.float32)
    return replace(genes, by_batch=BatchScale(scale, np.bincount(batch) @ scale / len(batch)))
