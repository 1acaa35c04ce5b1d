"""Recovering counts from normalised values and their logs."""

import numpy as np
import pytest

from dsscanpy._core.pca import recovery


@pytest.mark.parametrize("base", [np.e, 2, recovery.NO_LOG, None])
@pytest.mark.parametrize("smallest", [1, 3])
def test_totals_are_recovered_without_the_counts(base, smallest):
    raw = np.random.default_rng(0).negative_binomial(0.3, 0.02, (40, 600))
    raw[raw < smallest], raw[7] = 0, 0
    values = raw if base is None else raw / np.maximum(raw.sum(axis=1, keepdims=True), 1) * 1e4
    values = np.log1p(values) / np.log(base) if base else values
    genes = np.arange(600) >= 10
    values = np.where(genes, values, 0.123)
    found = recovery.totals_of(values.astype(np.float32), base, genes)
    np.testing.assert_array_equal(found, raw[:, genes].sum(axis=1))
    assert np.isnan(recovery.totals_of(-values, base, genes)[0])
