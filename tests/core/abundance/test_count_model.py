"""The test of counts against statsmodels and against known truths."""

import numpy as np
import pytest
from scipy import stats

from dsscanpy._core.abundance import composition, count_model, multiplicity
from dsscanpy._core.abundance.count_model import CountModel
from dsscanpy._core.abundance.design import Comparison, Regression


def two_groups(n_low, n_high, block=None, covariates=None):
    high = np.arange(n := n_low + n_high) >= n_low
    block = np.zeros(n, int) if block is None else block
    covariates = np.empty((n, 0)) if covariates is None else covariates
    return Comparison(np.arange(n), high * 1.0, np.array([~high, high]), block, covariates)


def negative_binomial(means, dispersion, n=4000, seed=0):
    generator = np.random.default_rng(seed)
    rates = generator.gamma(1 / dispersion, dispersion, (len(means), n))
    return generator.poisson(means[:, None] * rates).astype(float)


@pytest.mark.parametrize("n_donors", [1, 6])
def test_the_regression_is_that_of_statsmodels(n_donors):
    models = pytest.importorskip("statsmodels.api")
    generator, block = np.random.default_rng(0), np.arange(12) % n_donors
    age, weights, response = generator.uniform(1, 9, (3, 12))
    comparison = two_groups(6, 6, block, np.column_stack([age, 2 * age, block == 0]))
    ours = Regression(comparison, weights)
    design = np.column_stack([np.eye(n_donors)[block], age, comparison.tested])
    peer = models.WLS(response, design, weights).fit(cov_type="HC2")
    residuals = ours.residuals(response[:, None])[:, 0]
    np.testing.assert_allclose(residuals, peer.resid)
    assert (ours.contrast @ response, ours.df) == pytest.approx((peer.params[-1], peer.df_resid))
    assert ours.contrast**2 / ours.free @ residuals**2 == pytest.approx(peer.bse[-1] ** 2)


@pytest.mark.parametrize("dispersion", [1e-4, 0.05, 0.5])
@pytest.mark.parametrize("mean", [0.5, 5, 200])
@pytest.mark.parametrize(("n_low", "n_high", "ratio"), [(4, 4, 1), (12, 3, 1), (20, 20, 30)])
def test_no_change_is_seldom_significant(dispersion, mean, n_low, n_high, ratio):
    sizes = np.repeat([1000.0 * ratio, 1000], [n_low, n_high])
    counts = negative_binomial(mean * sizes / 1000, dispersion)
    model = CountModel.of(two_groups(n_low, n_high), sizes, counts)
    p = model.effects(counts).p_values
    assert np.mean(p < 0.05) < 0.06
    assert np.mean(p < 0.005) < 0.008
    assert np.mean(p < 0.05) > (0.015 if mean > 1 else 0.001)


def test_a_few_samples_that_vary_more_have_few_degrees_of_freedom():
    spread = np.repeat([0.2, 0.8], [20, 3])[:, None]
    counts = 1000 * np.exp(spread * np.random.default_rng(0).normal(size=(23, 4000)))
    model = CountModel.of(two_groups(20, 3), np.full(23, 1e6), counts[:, :6])
    welch = stats.ttest_ind(np.log(counts[20:]), np.log(counts[:20]), equal_var=False)
    assert np.median(model.effects(counts).df) < 2 * np.median(welch.df)


def test_the_fold_the_dispersion_and_the_interval_are_right():
    sizes = np.tile([1e4, 3e4, 1e5], 4)
    counts = negative_binomial(sizes / 1000 * np.repeat([1, 4], 6), 0.1)
    model = CountModel.of(two_groups(6, 6), sizes, counts)
    assert model.dispersion == pytest.approx(0.1, rel=0.25)
    for refits in (2, 20):
        folds = model.log_folds(counts, refits)
        assert np.mean(folds) == pytest.approx(np.log(4), 0.02)
    low, high = model.interval(counts, folds, 0.05)
    assert 0.94 < np.mean((low < np.log(4)) & (np.log(4) < high)) < 0.985
    np.testing.assert_array_equal(low > 0, model.effects(counts).p_values < 0.05)


@pytest.mark.parametrize("slight", [0.85, 0.9, 1.1])
def test_among_a_million_cells_a_slight_change_gets_no_unchanged_type_called(slight):
    comparison, folds = two_groups(20, 20), np.array([slight] * 3 + [0.5] + [1] * 6)
    counts = np.random.default_rng(0).poisson(2500 * folds ** comparison.tested[:, None]) * 1.0
    background = composition.unchanged(comparison, counts)
    p = background.model(comparison, counts.sum(axis=1), counts).effects(counts).p_values
    assert p[3] < 1e-6
    assert p[4:].min() > 0.1


def test_the_prior_is_recovered_and_needs_many_regions():
    generator = np.random.default_rng(0)
    ratios = generator.chisquare(4, 20_000) / generator.chisquare(6, 20_000)
    assert count_model.prior_df(ratios, 4) == pytest.approx(6, rel=0.1)
    assert count_model.prior_df(np.ones(6), 4) == 2


def test_weights_count_as_repeats_of_a_test():
    p_values, repeats = np.random.default_rng(0).random(30) ** 3, np.arange(30) % 4 + 1
    expected = stats.false_discovery_control(np.repeat(p_values, repeats))
    found = multiplicity.q_values(p_values, repeats / 7)
    np.testing.assert_allclose(np.repeat(found, repeats), expected)
    assert multiplicity.simes(p_values[:, None], repeats) == pytest.approx(expected.min())
