"""Panels such as antibodies, whose counts differ by factors and have a background in every cell.

Sampling explains little of their noise, so all features get a log and the same weight. The log
sets in at a feature's usual level, which flattens its background.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dsscanpy._core.pca import genes as gene_model
from dsscanpy._core.pca.blocks import Blocks, Summary
from dsscanpy._core.pca.genes import Genes

# The largest panels of antibodies have about 300.
_MOST_FEATURES = 400
# The typical feature varies at least this many times as much as sampling explains.
_LEAST_VARIANCE = 3
# Under this many counts sampling is most of the noise, so the log sets in that much later.
_SAMPLED_COUNTS = 10


def is_logged(summary: Summary, genes: Genes) -> bool:
    """Whether they are few, and the typical one is seen in most cells and is overdispersed.

    Markers that a mask picks from all genes are no panel.
    """
    n, used = len(summary.depth), genes.slot >= 0
    if genes.counted.sum() > _MOST_FEATURES or np.median(summary.n_cells[used]) <= n / 2:
        return False
    chi_squares = summary.squares[used] / genes.share[used] - summary.totals[used]
    return bool(np.median(chi_squares) >= _LEAST_VARIANCE * n)


def logged(blocks: Blocks, summary: Summary, genes: Genes) -> Genes:
    """Each feature's log sets in at its geometric mean. Nothing is clipped or compressed."""
    used, one_count = genes.slot >= 0, np.full(len(genes.slot), 1 / np.median(summary.depth))
    unclipped = np.full(len(used), np.inf)
    plain = Genes(genes.counted, genes.slot, genes.share, unclipped, used * 1.0, onset=one_count)
    usual = np.exp(gene_model.mean(blocks, summary, plain))[genes.slot]
    found = replace(plain, onset=(usual + _SAMPLED_COUNTS) * one_count)
    # As for genes, sampling adds 1 / depth for each feature.
    return replace(found, weight=used / np.sqrt(found.sampling_variance.mean()))
