"""How counts become coordinates: compressed, divided by depth, clipped and weighted by gene.

Below the clip a coordinate's expectation does not depend on depth, so sampling noise averages to
zero, as the theory needs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dsscanpy._core.pca import compression
from dsscanpy._core.pca.blocks import Block, Blocks, Summary
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import vectorised
from dsscanpy._core.runtime.simd import item
from dsscanpy._core.sparse.edges import Edges
from dsscanpy._core.types import Array

# A gene that is seen in fewer cells says nothing about any group of them.
FEWEST_CELLS = 3
# A cell of median depth is taken to have this many more counts of each gene, which keeps the
# rarest genes from being blown up.
_PRIOR_COUNTS = 0.1
# That is at most this many times the mean feature's counts. Where nearly all are rare, as peaks
# are, it would otherwise give all the same weight.
_LARGEST_PRIOR = 3
# Residuals are clipped at √(n/30), at which one cell adds 1/30 of a gene's Poisson variance.
_CLIP_CELLS = 30
# A clip below this many standard deviations would cut the ordinary counts of a few cells.
_LOWEST_CLIP = 2
# The projection has one clip for all cells that are deeper than this quantile (empirical).
_SHALLOW_QUANTILE = 0.1
# Counts are compressed from about 1 / (4 φ) on, where biology outgrows sampling. That is the shift
# which makes a log steady their variance. Counts that vary by sampling alone stay as they are.
_LOG_ONSET = 4
# The overdispersion φ is read at this quantile of the genes, where cell types sway it little.
_STEADY_QUANTILE = 0.25
# The common depth is at most this quantile of the depths (empirical).
_COMMON_QUANTILE = 0.05
# Weighted by this power of their shares, all genes have the same sampling noise. That is best if
# there is no other noise.
_POISSON_POWER = -0.5
# In overdispersed counts, bursts of rare genes would then make clusters of their own, so the power
# eases to this (empirical).
_WEIGHT_POWER = -0.3
# It has fully eased at this share of the largest compression (empirical).
_OVERDISPERSED = 0.5


class BatchScale(NamedTuple):
    """What each batch's coordinates are multiplied by, by slot; and its mean over the cells."""

    scale: Array
    mean: Array


@dataclass(frozen=True)
class Genes:
    """How each input gene is treated: clipped at `share + margin / √depth`, then weighted.

    `slot` numbers the genes in use and is -1 elsewhere. The clip takes a cell's depth as at most
    `clip_depth`. Counts are compressed as at `common_depth`, or not at all if that is 0.
    With an `onset`, a share `p` becomes `log(1 + p / onset)` before it is weighted.
    """

    counted: Array
    slot: Array
    share: Array
    margin: Array
    weight: Array
    clip_depth: float = np.inf
    common_depth: float = 0.0
    # Depths are multiplied by this, to make up for the genes that new cells lack.
    depth_scale: float = 1.0
    # If there is a scale for each batch, the rows must be tagged with their batches.
    by_batch: BatchScale | None = None
    onset: Array | None = None

    @property
    def n_used(self) -> int:
        """The number of slots."""
        return int(self.slot.max()) + 1

    @property
    def sampling_variance(self) -> Array:
        """By slot, the variance that Poisson sampling gives a coordinate, times the depth."""
        slope = compression.slope(self.share * self.common_depth)
        if self.onset is not None:
            slope = 1 / (self.share + self.onset)
        variance = self.by_slot(self.share * (slope * self.weight) ** 2)
        return variance if self.by_batch is None else variance * self.by_batch.mean

    def by_slot(self, values: Array) -> Array:
        """Per-gene `values`, for the genes in use."""
        out = np.zeros(self.n_used, dtype=values.dtype)
        out[self.slot[self.slot >= 0]] = values[self.slot >= 0]
        return out

    def coordinates(self, rows: Any) -> tuple[Block, Array]:
        """The rows' uncentred coordinates, by slot, and their depths."""
        return self._mapped(rows, self.weight, variances=False)

    def poisson_noise(self, rows: Any) -> Array:
        """For each row, the squared length that sampling adds to its coordinates, on average."""
        block, depth = self._mapped(rows, self.weight**2, variances=True)
        return Edges(block.indptr, block.indices, self.n_used).row_sums(block.data) / (
            depth * self.depth_scale
        )

    def _mapped(self, rows: Any, weight: Array, *, variances: bool) -> tuple[Block, Array]:
        table = np.stack([self.share, self.margin, weight, self.counted], axis=1).astype(np.float32)
        if self.onset is not None:
            table[:, 2] = 1
        depths = (self.clip_depth, self.common_depth, self.depth_scale)
        indptr, slots, values, depth = _coordinates(
            *Block.of(rows), self.slot, table, *depths, bool(self.counted.all()), variances
        )
        if self.onset is not None:
            onset = self.by_slot(self.onset)[slots]
            logs = values / (values + onset) ** 2 if variances else np.log1p(values / onset)
            values = (logs * self.by_slot(weight)[slots]).astype(np.float32)
        if self.by_batch is not None:
            _scale(indptr, slots, values, rows.tags, self.by_batch.scale, variances)
        return Block(indptr, slots, values), depth


def fit(summary: Summary, counted: Array, used: Array) -> Genes:
    """Choose each gene's clip and weight."""
    n, total = len(summary.depth), summary.depth.sum()
    share = summary.totals / total
    prior = _prior_share(summary.depth, int(np.sum(counted & (summary.n_cells >= FEWEST_CELLS))))
    # Slots follow the genes' own statistics, so that their order in the input changes nothing.
    chosen = np.flatnonzero(used)
    keys = (summary.depth_totals[chosen], summary.n_cells[chosen], summary.totals[chosen])
    chosen = chosen[np.lexsort(keys)[::-1]]
    slot = np.full(len(used), -1, dtype=np.int32)
    slot[chosen] = np.arange(len(chosen))
    margin = np.sqrt(_squared_clip(n) * (share + prior))
    wanted = _LOG_ONSET * _overdispersion(summary, used) * summary.depth.mean()
    most = np.quantile(summary.depth, _COMMON_QUANTILE)
    weight = np.where(used, (share + prior) ** _weight_power(wanted, most), 0)
    genes = Genes(counted, slot, share, margin, weight, common_depth=_common_depth(wanted, most))
    # In this unit, sampling adds as much as it would to Pearson residuals: 1 / depth for a gene.
    unit = np.sqrt(np.sum(share[used] / (share[used] + prior)) / genes.sampling_variance.sum())
    return replace(genes, weight=weight * unit)


def reweighted(genes: Genes, factors: Array) -> Genes:
    """Multiply the weights by `factors`, by slot, and scale them back to the same total noise."""
    plain = replace(genes, by_batch=None).sampling_variance.sum()
    unit = np.sqrt(plain / (genes.sampling_variance @ factors**2))
    return replace(genes, weight=genes.weight * factors[genes.slot] * unit)


def mean(blocks: Blocks, summary: Summary, genes: Genes) -> Array:
    """The mean coordinates, with each cell counting by its depth."""
    total = sum(workers.map_blocks(_weighted_sum, blocks(), genes), np.zeros(1))
    return total / summary.depth.sum()


def for_projection(genes: Genes, depth: Array) -> Genes:
    """Give nearly all cells one clip, since one that follows depth would write it into markers."""
    return replace(genes, clip_depth=float(np.quantile(depth, _SHALLOW_QUANTILE)))


def _prior_share(depth: Array, n_genes: int) -> float:
    return min(_PRIOR_COUNTS / np.median(depth), _LARGEST_PRIOR / n_genes)


def _squared_clip(n_cells: int) -> float:
    """The square of the largest Pearson residual."""
    return max(n_cells / _CLIP_CELLS, _LOWEST_CLIP**2)


def _common_depth(wanted: float, most: float) -> float:
    """The depth at which counts are compressed, as far as the shallow cells allow."""
    return float(min(wanted, most))


def _weight_power(wanted: float, most: float) -> float:
    """The power of its share by which a gene is weighted. It eases with the overdispersion."""
    return np.interp(wanted / most, [0, _OVERDISPERSED], [_POISSON_POWER, _WEIGHT_POWER])


def _overdispersion(summary: Summary, used: Array) -> float:
    """The `φ` of `variance = mean + φ mean²` in the steadier genes, which cell types sway least."""
    n, depth = len(summary.depth), summary.depth.mean()
    level = summary.totals[used] / n
    excess = (summary.squares[used] * depth / n - level) / level**2 - 1
    order = np.argsort(excess)
    # Rare genes cannot show an excess, so they count less.
    telling = np.cumsum((level[order] / (1 + level[order])) ** 2)
    return max(0, float(np.interp(_STEADY_QUANTILE * telling[-1], telling, excess[order])))


def _weighted_sum(rows: Any, genes: Genes) -> Array:
    block, depth = genes.coordinates(rows)
    return depth @ block.matrix(genes.n_used)


@vectorised
def _coordinates(
    indptr: Array,
    indices: Array,
    data: Array,
    slot: Array,
    table: Array,
    clip_depth: float,
    common_depth: float,
    depth_scale: float,
    all_counted: bool,  # noqa: FBT001
    variances: bool,  # noqa: FBT001
) -> tuple[Array, Array, Array, Array]:
    depth, bounds = np.empty(len(indptr) - 1), np.zeros(len(indptr), dtype=np.int64)
    slots, values = np.empty(len(data) + 1, np.int32), np.empty(len(data) + 1, np.float32)
    filled, small = 0, np.empty(compression.TABLE + 1, dtype=np.float32)
    for i in range(len(depth)):
        entries, total = range(indptr[i], indptr[i + 1]), 0.0
        if all_counted:
            for at in entries:
                total += item(data, at)
        else:
            for at in entries:
                total += item(data, at) * item(table, 4 * np.int64(item(indices, at)) + 3)
        depth[i] = total
        inverse = np.float32(1 / (total * depth_scale))
        noise = np.float32(1 / np.sqrt(min(total, clip_depth)))
        kept = min(max(common_depth / (total * depth_scale), 1e-12), compression.MOST_KEPT)
        if variances:
            compression.tabulate_variances(kept, small)
        else:
            compression.tabulate(kept, small)
        for at in entries:
            g, count = np.int64(item(indices, at)), item(data, at)
            whole = np.int32(count if count < compression.TABLE else np.float32(0))
            if np.float32(whole) == count:
                count = item(small, whole)
            elif variances:
                count = np.float32(compression.variance(count, kept))
            elif common_depth:
                count = np.float32(compression.compressed(count, kept, small))
            share, clip = count * inverse, item(table, 4 * g) + item(table, 4 * g + 1) * noise
            value, place = (clip if clip < share else share) * item(table, 4 * g + 2), item(slot, g)
            slots[np.uint64(filled)], values[np.uint64(filled)] = place, value
            filled += place >= 0
        bounds[i + 1] = filled
    return bounds, slots[:filled], values[:filled], depth


@vectorised
def _scale(
    indptr: Array,
    slots: Array,
    values: Array,
    batch: Array,
    scale: Array,
    squared: bool,  # noqa: FBT001
) -> None:
    for i in range(len(batch)):
        own = scale[batch[i]]
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            factor = own[np.uint64(slots[at])]
            values[at] *= factor * factor if squared else factor
