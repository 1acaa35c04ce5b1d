"""The pass that sums genes by group, against dense sums."""

import numpy as np

from dsscanpy._core.batches import group_sums
from dsscanpy._core.pca.blocks import summarise


def test_sums_over_blocks_that_lack_some_groups():
    generator = np.random.default_rng(0)
    counts, weights = generator.poisson(2, (60, 9)).astype(np.float32), generator.random(60)
    labels = [np.arange(60) // 13, 2 * generator.integers(3, size=60)]

    def blocks():
        return np.split(counts, [7, 40])

    summary = summarise(blocks, np.ones(9, bool))
    for label in labels:
        expected = [weights[label == k] @ counts[label == k] for k in range(5)]
        found = group_sums.of_genes(blocks, summary, label, weights)
        np.testing.assert_allclose(found, expected, rtol=1e-5)
