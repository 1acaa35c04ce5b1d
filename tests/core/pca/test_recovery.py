"""Recovering counts from normalised values and their logs, against the counts that made them."""

import numpy as np
import pytest
from scipy import sparse

from dsscanpy._core.pca import recovery
from dsscanpy._core.pca.logs import NO_LOG
from dsscanpy._core.pca.recovery import Recipe


def drawn(smallest=1):
    raw = np.random.default_rng(0).negative_binomial(0.3, 0.02, (40, 600))
    raw[raw < smallest], raw[7] = 0, 0
    return raw


def normalised(raw, base, total=1e4):
    values = raw / np.maximum(raw.sum(axis=1, keepdims=True), 1) * total
    return np.log1p(values) / np.log(base) if base else values


def as_sample(values):
    return sparse.csr_matrix(values, dtype=np.float32)


@pytest.mark.parametrize("base", [np.e, 2, NO_LOG, None])
@pytest.mark.parametrize("smallest", [1, 3])
def test_the_totals_of_the_genes(base, smallest):
    raw, genes = drawn(smallest), np.arange(600) >= 10
    values = np.where(genes, raw if base is None else normalised(raw, base), 0.123)
    recipe = None if base is None else Recipe(base)
    found = recovery.totals_of(values.astype(np.float32), recipe, genes)
    np.testing.assert_array_equal(found, raw[:, genes].sum(axis=1))
    assert np.isnan(recovery.totals_of(-values, recipe, genes)[0])


@pytest.mark.parametrize("base", [np.e, 2, 10, NO_LOG])
@pytest.mark.parametrize("decimals", [2, 3, 5, 12])
def test_counts_from_a_rounded_file_give_the_file_again(base, decimals):
    raw = drawn() // 3
    saved = as_sample(normalised(raw, base).round(decimals))
    recipe = Recipe.of(saved)
    assert recipe.base == base
    found = recipe.counts(saved).matrix(600).toarray()
    # Two decimals of a logarithm to base 10 tell counts apart only up to about 40.
    np.testing.assert_allclose(found, raw, rtol=2.5 * 10.0**-decimals)
    np.testing.assert_array_equal(found[raw < 20], raw[raw < 20])


@pytest.mark.parametrize("decimals", [3, 12])
def test_large_values_that_no_count_gives_fail_their_cell(decimals):
    raw = drawn()
    values = raw.astype(float)
    values[3, raw[3] > 40] += np.random.default_rng(0).random(np.sum(raw[3] > 40))
    saved = as_sample(normalised(values, np.e).round(decimals))
    totals = recovery.totals_of(saved, Recipe.of(saved), np.ones(600, bool))
    assert list(np.flatnonzero(np.isnan(totals))) == [3]


@pytest.mark.parametrize("decimals", [1, 2, 3])
def test_the_last_decimal_is_not_taken_for_a_molecule(decimals):
    raw = drawn()
    fractions = raw * np.random.default_rng(1).uniform(0.5, 1, raw.shape)
    assert Recipe.of(as_sample(normalised(fractions, np.e, 2000).round(decimals))) is None
