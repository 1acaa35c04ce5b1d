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
    *sums, squares = group_sums.of_genes(blocks, summary, labels, weights, squares=True)
    for label, by_group in zip(labels, sums, strict=True):
        expected = [weights[label == k] @ counts[label == k] for k in range(5)]
        np.testing.assert_allclose(by_group, expected, rtol=1e-5)
    np.testing.assert_allclose(squares, [weights @ counts**2], rtol=1e-5)
