"""The model of each gene's weight and sampling noise."""

import numpy as np
import pytest

import dsscanpy as ds
from dsscanpy._core.pca import genes as gene_model
from dsscanpy._core.pca.blocks import summarise


def test_turning_genes_down_keeps_the_total_noise():
    cells = ds.datasets.simulated_counts(900, 600, trajectory_share=0, median_depth=3000)
    summary = summarise(lambda: [cells.X], everything := np.ones(600, bool))
    genes = gene_model.fit(summary, everything, everything)
    before = genes.sampling_variance
    after = gene_model.reweighted(genes, np.where(np.arange(600) < 300, 0.5, 1)).sampling_variance
    assert after.sum() == pytest.approx(before.sum())
    assert (after / before)[-1] == pytest.approx(4 * (after / before)[0])
