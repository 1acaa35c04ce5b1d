"""Whether batches differ, and how their factors enter the coordinates."""

import numpy as np
import pytest
from scipy import sparse

from dsscanpy._core.batches import gene_factors
from dsscanpy._core.pca import genes as gene_model
from dsscanpy._core.pca.blocks import summarise, tagged


@pytest.mark.parametrize(("spread", "differ"), [(0, False), (0.05, True)])
def test_batches_differ_by_their_genes_and_not_by_their_shares_of_types(spread, differ):
    draw, batch = np.random.default_rng(0), np.arange(600) % 2
    profiles, effect = draw.lognormal(2, 1, (2, 400)), draw.lognormal(0, spread, 400)
    region = (draw.random(600) < np.where(batch, 0.1, 0.7)).astype(int)
    depth = draw.lognormal(0, 0.5, (600, 1))
    values = draw.poisson(depth * profiles[region] * effect ** batch[:, None]) / depth
    assert gene_factors.differ(sparse.csr_matrix(values), depth[:, 0], batch, region) == differ


def test_each_batch_is_divided_by_its_own_factors():
    draw, batch = np.random.default_rng(0), np.arange(600) % 2
    counts = draw.poisson(draw.lognormal(2, 1, 300), (600, 300)).astype(np.float32)
    everything, blocks = np.ones(300, bool), lambda: [counts[:250], counts[250:]]
    summary, factors = summarise(blocks, everything), draw.lognormal(0, 0.3, (2, 300))
    genes, (rows, _) = (
        gene_model.fit(summary, everything, everything),
        tagged(blocks, summary, batch)(),
    )
    divided = gene_factors.dividing(genes, factors, batch)
    plain, scaled = (one.coordinates(rows)[0].matrix(300).toarray() for one in (genes, divided))
    np.testing.assert_allclose(scaled, plain / factors[batch[:250]], rtol=1e-5)
    halved = gene_factors.dividing(genes, np.full((2, 300), 2.0), batch)
    np.testing.assert_allclose(halved.poisson_noise(rows), genes.poisson_noise(rows) / 4, 1e-5)
