"""Which genes are turned down in a study with batches."""

import numpy as np
from scipy import sparse

from dsscanpy._core.batches import gene_weights


def test_only_genes_that_answer_to_the_design_are_turned_down():
    draw, region, batch = np.random.default_rng(0), np.arange(800) % 4, np.arange(800) // 400
    covariate, values = draw.normal(size=(800, 1)), draw.normal(size=(800, 4))
    values[:, 0] += 3 * (region == 0)
    values[:, 1] += 3 * (region == 0) * (2 * batch - 1)  # no factor would undo this
    values[:, 2] += 2 * covariate[:, 0]
    kept = gene_weights.kept(sparse.csr_matrix(values), np.ones(800), region, batch, covariate)
    assert max(kept[1], kept[2]) < 0.1
    assert min(kept[0], kept[3]) > 0.95
