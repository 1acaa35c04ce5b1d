"""The negative binomial model against statsmodels and against known truths."""

import numpy as np
import pytest
from scipy import stats

from dsscanpy._core.abundance import count_model
from dsscanpy._core.abundance.count_model import CountModel


@pytest.mark.parametrize("n_donors", [0, 5])
def test_the_fit_is_that_of_statsmodels(n_donors):
    glm = pytest.importorskip("statsmodels.api")
    generator = np.random.default_rng(0)
    donors = np.eye(6)[np.arange(12) // 2, :n_donors]
    design = np.column_stack([np.ones(12), generator.normal(size=12), donors, np.arange(12) % 2])
    sizes, seen = generator.uniform(1, 9, 12), generator.gamma(2, 8, (5, 12))
    seen[0, 1::2] = 0
    model = CountModel(design, sizes, 0.2)
    fit, smaller = model.fit(seen), CountModel(design[:, :-1], sizes, 0.2).fit(seen)
    for k, row in enumerate(seen + sizes / sizes.sum()):
        family = glm.families.NegativeBinomial(alpha=0.2)
        peer, without = (
            glm.GLM(row, columns, family, exposure=sizes / sizes.sum()).fit(tol=1e-12)
            for columns in (design, design[:, :-1])
        )
        np.testing.assert_allclose(fit.coefficients[k], peer.params, atol=1e-4)
        assert fit.pearson[k] == pytest.approx(peer.pearson_chi2, rel=1e-3)
        gain = 2 * (fit.likelihood - smaller.likelihood)[k]
        assert gain == pytest.approx(without.deviance - peer.deviance, abs=1e-4)


def test_the_dispersion_the_prior_and_the_inflation_are_recovered():
    generator = np.random.default_rng(0)
    seen = generator.negative_binomial(10, 10 / 60, (3000, 12)).astype(float)
    found = CountModel(np.ones((12, 1)), np.ones(12)).with_dispersion_of(seen)
    assert found.dispersion == pytest.approx(0.1, rel=0.1)

    true = 3 * 6 / generator.chisquare(6, 20_000)
    seen = true * generator.chisquare(4, 20_000) / 4
    moderated = count_model.moderated(seen, 4)
    assert moderated.df == pytest.approx(10, rel=0.05)
    np.testing.assert_allclose(moderated.values, (6 * 3 + 4 * seen) / 10, rtol=0.06)

    ratios = np.append(stats.f.rvs(1, 16, size=20_000, random_state=0), np.full(9000, 60))
    found = [count_model.inflation(factor * ratios, 1, 16) for factor in (0.5, 1.5, 9)]
    np.testing.assert_allclose(found, [1, 1.5, 2], rtol=0.05)


def test_no_cell_varies_less_than_sampling_and_a_raised_bulk_is_lowered():
    model = CountModel(np.column_stack([np.ones(8), np.arange(8) > 3]), np.ones(8))
    generator, tested = np.random.default_rng(0), np.array([1])
    seen = generator.poisson(200, (4000, 8)).astype(float)
    shifted = seen * np.exp(generator.normal(0, 0.04, (4000, 1)) * model.design[:, 1])
    for rows, variance in ((seen, 0.1), (shifted, 1)):
        variances = count_model.Variances(np.full(4000, variance), 1000)
        p = model.p_values(rows, model.fit(rows), variances, tested)
        assert (p < 0.05).mean() == pytest.approx(0.05, abs=0.015)
