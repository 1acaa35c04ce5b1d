"""Compressed counts against the integral that defines them."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from dsscanpy._core.pca import compression


@pytest.mark.parametrize("mean", [0.05, 1, 8, 300])
def test_compressed_counts_have_one_expectation_at_every_depth(mean):
    def expectation(kept):
        values, table = np.arange(40 + 3 * int(mean / kept)), np.empty(compression.TABLE + 1)
        compression.tabulate(kept, table)
        sums = [kept * compression.compressed(float(x), kept, table) for x in values]
        return stats.poisson.pmf(values, mean / kept) @ sums

    expected = quad(lambda u: -np.expm1(-u) / u, 0, mean)[0]
    np.testing.assert_allclose([expectation(t) for t in (0.01, 0.3, 1, 1.7)], expected, rtol=2e-4)
