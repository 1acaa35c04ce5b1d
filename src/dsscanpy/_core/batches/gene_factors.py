"""A factor for each batch and gene: what the batch shows, over what cells like its own show."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsscanpy._core.batches.anchors import members
from dsscanpy._core.pca.blocks import Block, Blocks, Summary, Tagged, tagged
from dsscanpy._core.pca.genes import BatchScale, Genes
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import vectorised
from dsscanpy._core.types import Array

# Before cells are matched, a batch's types sway its factors. Within this bound, the types of a
# mixed batch stay distinct, and a strong batch effect is gone far enough (empirical).
ROUGH_BOUND = 3
_LEAST_FACTOR = 0.3  # dividing by less would blow up the few counts that are left
_TESTED_GENES = 300  # the most abundant ones, in which a slight effect shows first
_BY_CHANCE = 2  # their mean squared deviation, in variances; random halves give about 1
_TELLING_COUNTS = 20  # from here on, a gene says as much about the factors' spread as any
_LARGEST_SURPRISE = 2, 3  # in its own size and in standard deviations; markers must not set it


class Sums(NamedTuple):
    """By slot: weighted sums of coordinates for each batch and each region, and of all squares."""

    by_batch: Array
    by_region: Array
    squares: Array

    @classmethod
    def of(
        cls,
        blocks: Blocks,
        summary: Summary,
        genes: Genes,
        batch: Array,
        region: Array,
        weights: Array,
    ) -> Sums:
        """In one pass."""
        zeros = [np.zeros((label.max() + 1, genes.n_used)) for label in (batch, region)]
        sums = cls(zeros[0], zeros[1], np.zeros(genes.n_used))
        tasks = tagged(blocks, summary, np.column_stack([batch, region, weights]))()
        for by_batch, by_region, squares in workers.map_blocks(_sums, tasks, genes):
            for total, (groups, part) in ((sums.by_batch, by_batch), (sums.by_region, by_region)):
                total[groups] += part
            sums.squares[:] += squares
        return sums


def sums_by_batch(
    blocks: Blocks, summary: Summary, genes: Genes, batch: Array, weights: Array
) -> Array:
    """`Sums.by_batch` alone."""
    sums = np.zeros((batch.max() + 1, genes.n_used))
    tasks = tagged(blocks, summary, np.column_stack([batch, weights]))()
    for groups, part in workers.map_blocks(_batch_sums, tasks, genes):
        sums[groups] += part
    return sums


class Factors(NamedTuple):
    """Batches by slots; and whether any batch differs from the others by more than chance."""

    values: Array
    differ: bool


def between_batches(
    blocks: Blocks, summary: Summary, genes: Genes, batch: Array, region: Array, trust: Array
) -> Factors:
    """A cell counts by its depth and its `trust`, and is held to its region."""
    weights = summary.depth * trust
    sums = Sums.of(blocks, summary, genes, batch, region, weights)
    in_both = (members(batch, weights) @ members(region).T).toarray()
    means = sums.by_region / in_both.sum(axis=0)[:, None]
    expected = in_both @ means
    within = sums.squares - np.einsum("ij,ij->j", sums.by_region, means)
    level = np.maximum(sums.by_region.sum(axis=0) / weights.sum(), 1e-30)
    # Bursts make a gene vary more than its counts would, so they count for fewer molecules.
    molecule = np.maximum(within / trust.sum(), genes.sampling_variance) / level
    rest = 1 - expected / np.maximum(expected.sum(axis=0), 1e-300)
    seen, expected = sums.by_batch / molecule, expected / molecule
    # A cell that counts for less adds to the variance by the square of that.
    thinning = np.bincount(batch, weights * trust) / np.bincount(batch, weights)
    top = np.argsort(-expected.sum(axis=0))[:_TESTED_GENES]
    squares = (seen - expected)[:, top] ** 2 / np.maximum((expected * rest)[:, top], 1e-300)
    differ = bool((squares.mean(axis=1) > _BY_CHANCE * thinning).any())
    return Factors(shrunken_ratios(seen, expected, rest), differ)


def shrunken_ratios(seen: Array, expected: Array, unexplained: Array | float = 1) -> Array:
    """Of molecules, by batch: posterior means under a gamma prior whose spread the genes show.

    `unexplained` is the share of the sampling variance that `expected` has not absorbed.
    """
    expected = np.maximum(expected, 1e-9)
    size, deviations = _LARGEST_SURPRISE
    squares = np.minimum((seen / expected - 1) ** 2, size**2 + deviations**2 / expected)
    telling = (expected / (expected + _TELLING_COUNTS)) ** 2
    excess = np.sum(telling * (squares - unexplained / expected), axis=1, keepdims=True)
    spread = np.maximum(excess / telling.sum(axis=1, keepdims=True), 0)
    return np.maximum((1 + spread * seen) / (1 + spread * expected), _LEAST_FACTOR)


def dividing(genes: Genes, factors: Array, batch: Array) -> Genes:
    """The gene model that divides each batch by its factors."""
    scale = (1 / factors).astype(np.float32)
    return replace(genes, by_batch=BatchScale(scale, np.bincount(batch) @ scale / len(batch)))


def _sums(task: Tagged, genes: Genes) -> tuple[tuple[Array, Array], tuple[Array, Array], Array]:
    block, (batch, region, weights) = genes.coordinates(task.rows)[0], task.tags.T
    squared = block._replace(data=block.data**2)
    squares = _by(np.zeros(len(weights)), squared, weights, genes)[1][0]
    return _by(batch, block, weights, genes), _by(region, block, weights, genes), squares


def _batch_sums(task: Tagged, genes: Genes) -> tuple[Array, Array]:
    batch, weights = task.tags.T
    return _by(batch, genes.coordinates(task.rows)[0], weights, genes)


def _by(label: Array, block: Block, weights: Array, genes: Genes) -> tuple[Array, Array]:
    """The groups that the block has, and the weighted sums of their rows."""
    groups, local = np.unique(label.astype(np.int64), return_inverse=True)
    out = np.zeros((len(groups), genes.n_used), dtype=np.float32)
    _add_rows(block.indptr, block.indices, block.data, local, weights.copy(), out)
    return groups, out


@vectorised
def _add_rows(
    indptr: Array, slots: Array, values: Array, group: Array, weights: Array, out: Array
) -> None:
    for i in range(len(group)):
        row, weight = out[group[i]], np.float32(weights[i])
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            row[np.uint64(slots[at])] += weight * values[at]
