"""A factor for each batch and gene: what the batch shows, over what cells like its own show."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dsscanpy._core.batches.anchors import members
from dsscanpy._core.pca.genes import BatchScale, Genes
from dsscanpy._core.types import Array, Csr

# Among like cells, a gene varies about this many times as much as sampling explains.
_BURSTS = 2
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


def differ(values: Csr, depth: Array, batch: Array, region: Array) -> bool:
    """Whether any batch differs from the other cells of its regions by more than chance."""
    by_batch, by_region = members(batch, depth), members(region, depth)
    in_both = (by_batch @ members(region).T).toarray()
    top = values[:, np.argsort(-values.getnnz(axis=0), kind="stable")[:_TESTED_GENES]].toarray()
    rest = top - (by_region @ top / in_both.sum(axis=0)[:, None])[region]
    # A batch's deviation is partly absorbed by the means of the regions that it is in.
    free = np.sum(in_both * (1 - in_both / in_both.sum(axis=0)), axis=1)
    by_chance = np.outer(free, depth @ rest**2 / len(depth))
    squares = (by_batch @ rest) ** 2 / np.maximum(by_chance, 1e-300)
    return bool((squares[free > 1e-9 * depth.sum()].mean(axis=1) > _BY_CHANCE).any())


def molecules(mean: Array, sampling_variance: Array) -> Array:
    """For genes with this `mean` coordinate, the independent molecules that a unit stands for."""
    return mean / np.maximum(_BURSTS * sampling_variance, 1e-300)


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
