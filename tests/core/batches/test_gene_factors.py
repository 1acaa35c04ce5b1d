"""Each batch's factor for each gene, against the factors that made the batches."""

import numpy as np

from dsscanpy._core.batches import gene_factors
from dsscanpy._core.pca import genes as gene_model
from dsscanpy._core.pca.blocks import summarise, tagged


def test_the_factors_are_those_that_made_the_batches():
    draw = np.random.default_rng(0)
    profiles, truth = draw.lognormal(2, 1, (2, 300)), draw.lognormal(0, 0.3, 300)
    # The second batch has far more of the first type, which must not count as its effect.
    batch = np.arange(600) % 2
    region = (draw.random(600) < np.where(batch, 0.1, 0.7)).astype(int)
    counts = draw.poisson(profiles[region] * truth ** batch[:, None]).astype(np.float32)
    everything, blocks = np.ones(300, bool), lambda: [counts[:250], counts[250:]]
    summary = summarise(blocks, everything)
    genes = gene_model.fit(summary, everything, everything)
    found, _ = gene_factors.between_batches(blocks, summary, genes, batch, region, np.ones(600))
    assert np.corrcoef(np.log(found[1] / found[0])[genes.slot], np.log(truth))[0, 1] > 0.95

    divided, (rows, _) = (
        gene_factors.dividing(genes, found, batch),
        tagged(blocks, summary, batch)(),
    )
    plain, scaled = (one.coordinates(rows)[0].matrix(300).toarray() for one in (genes, divided))
    np.testing.assert_allclose(scaled, plain / found[batch[:250]], rtol=1e-5)
    halved = gene_factors.dividing(genes, np.full((2, 300), 2.0), batch)
    np.testing.assert_allclose(halved.poisson_noise(rows), genes.poisson_noise(rows) / 4, 1e-5)
