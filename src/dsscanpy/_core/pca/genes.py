"""How counts become coordinates: proportions, clipped and weighted gene by gene.

The map is linear below the clip, so sampling noise still averages to zero, as the theory needs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dsscanpy._core.pca.blocks import Block, Blocks, Summary
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.compilation import vectorised
from dsscanpy._core.types import Array

FEWEST_CELLS = 3  # a gene seen in fewer says nothing about any group of cells
_PRIOR_COUNTS = 0.1  # per cell of median depth; keeps the rarest genes from being blown up
_CLIP_CELLS = 30  # a residual of √(n/30) is 1/30 of a gene's Poisson variance
_LOWEST_CLIP = 2  # standard deviations; a lower clip would cut ordinary counts of few cells
_SHALLOW_QUANTILE = 0.1  # the projection's clip fits all cells deeper than this (empirical)
_GENES_PER_BIN = 30  # enough for a steady median
_SELECTIVITY = 5  # how fast variable genes take over as overdispersion grows (empirical)


@dataclass(frozen=True)
class Genes:
    """Per input gene. A proportion is clipped at `share + margin / √depth`, then weighted.

    `slot` numbers the genes in use and is -1 elsewhere. The clip takes a cell's depth as at most
    `clip_depth`.
    """

    counted: Array
    slot: Array
    share: Array
    margin: Array
    weight: Array
    clip_depth: float = np.inf
    depth_scale: float = 1.0  # makes up for genes that new cells lack

    @property
    def n_used(self) -> int:
        """The number of slots."""
        return int(self.slot.max()) + 1

    @property
    def sampling_variance(self) -> Array:
        """By slot, the variance that Poisson sampling gives a coordinate, times the depth."""
        return self.by_slot(self.share * self.weight**2)

    def by_slot(self, values: Array) -> Array:
        """Per-gene `values`, for the genes in use."""
        out = np.zeros(self.n_used, dtype=values.dtype)
        out[self.slot[self.slot >= 0]] = values[self.slot >= 0]
        return out

    def coordinates(self, rows: Any) -> tuple[Block, Array]:
        """The rows' uncentred coordinates, by slot, and their depths."""
        table = np.stack([self.share, self.margin, self.weight, self.counted], axis=1)
        indptr, slots, values, depth = _coordinates(
            *Block.of(rows), self.slot, table.astype(np.float32), self.clip_depth, self.depth_scale
        )
        return Block(indptr, slots, values), depth


def fit(blocks: Blocks, summary: Summary, counted: Array, used: Array) -> tuple[Genes, Array]:
    """Choose each gene's clip and weight; also return the mean coordinates."""
    n, total = len(summary.depth), summary.depth.sum()
    share = summary.totals / total
    prior = _PRIOR_COUNTS / np.median(summary.depth)
    # Slots follow the genes' own statistics, so that their order in the input changes nothing.
    chosen = np.flatnonzero(used)
    keys = (summary.depth_totals[chosen], summary.n_cells[chosen], summary.totals[chosen])
    chosen = chosen[np.lexsort(keys)[::-1]]
    slot = np.full(len(used), -1, dtype=np.int32)
    slot[chosen] = np.arange(len(chosen))
    margin = np.sqrt(max(n / _CLIP_CELLS, _LOWEST_CLIP**2) * (share + prior))
    genes = Genes(counted, slot, share, margin, np.ones(len(used)))

    first, second = sum(workers.map_blocks(_moments, blocks(), genes), np.zeros((2, 1)))
    mean = first / total
    variance = np.maximum(second - total * mean**2, 1e-6 * second) / n  # = share, if Poisson
    weight = np.zeros(len(used))
    weight[chosen] = _weights(share[chosen], variance, prior)
    return replace(genes, weight=weight), mean * weight[chosen]


def for_projection(genes: Genes, depth: Array) -> Genes:
    """With one clip for nearly all cells: a clip that follows depth would write it into markers."""
    return replace(genes, clip_depth=float(np.quantile(depth, _SHALLOW_QUANTILE)))


def _weights(share: Array, variance: Array, prior: float) -> Array:
    """One over the standard deviation of a typical gene this abundant, less for unvarying genes.

    Where sampling is the only noise every gene counts, since no test can tell the informative
    ones. The more the typical gene exceeds Poisson, as on deep plates, the more a gene's weight
    follows its own excess over that.
    """
    typical = share * _overdispersion(share, variance)
    sampling_only = np.mean(share / typical) ** _SELECTIVITY
    excess = np.clip(1 - typical / variance, 0, 1)
    return np.sqrt((sampling_only + (1 - sampling_only) * excess) / (typical + prior))


def _overdispersion(share: Array, variance: Array) -> Array:
    """The running median of variance over share, for genes sorted by falling share."""
    log_share, log_ratio = np.log(share), np.log(variance / share)
    bounds = [0]
    for cut in np.flatnonzero(np.diff(np.floor(2 * log_share))) + 1:
        if min(cut - bounds[-1], len(share) - cut) >= _GENES_PER_BIN:
            bounds.append(int(cut))
    x, y = ([np.median(b) for b in np.split(v, bounds[1:])][::-1] for v in (log_share, log_ratio))
    return np.maximum(1, np.exp(np.interp(log_share, x, y)))


def _moments(rows: Any, genes: Genes) -> Array:
    block, depth = genes.coordinates(rows)
    return _weighted_moments(*block, depth, genes.n_used).T


@vectorised
def _weighted_moments(indptr: Array, slots: Array, values: Array, depth: Array, n: int) -> Array:
    out = np.zeros((n, 2))
    for i in range(len(depth)):
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            slot, mass = np.uint64(slots[at]), depth[i] * values[at]
            out[slot, 0] += mass
            out[slot, 1] += mass * values[at]
    return out


@vectorised
def _coordinates(
    indptr: Array,
    indices: Array,
    data: Array,
    slot: Array,
    table: Array,
    clip_depth: float,
    depth_scale: float,
) -> tuple[Array, Array, Array, Array]:
    depth, bounds = np.empty(len(indptr) - 1), np.zeros(len(indptr), dtype=np.int64)
    slots, values = np.empty(len(data) + 1, np.int32), np.empty(len(data) + 1, np.float32)
    filled = 0
    for i in range(len(depth)):
        entries, total = range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])), 0.0
        for at in entries:
            total += data[at] * table[np.uint64(indices[at]), 3]
        depth[i] = total
        inverse = np.float32(1 / (total * depth_scale))
        noise = np.float32(1 / np.sqrt(min(total, clip_depth)))
        for at in entries:
            g = np.uint64(indices[at])
            clipped = min(data[at] * inverse, table[g, 0] + table[g, 1] * noise)
            slots[np.uint64(filled)], values[np.uint64(filled)] = slot[g], clipped * table[g, 2]
            filled += slot[g] >= 0
        bounds[i + 1] = filled
    return bounds, slots[:filled], values[:filled], depth
