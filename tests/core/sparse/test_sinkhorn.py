"""Sinkhorn's iteration, against a matrix that was made from known factors."""

import numpy as np
import pytest
from scipy import sparse
from scipy.linalg import circulant

from dsscanpy._core.sparse.balance import sinkhorn


@pytest.mark.parametrize("form", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize(("tolerance", "least", "most"), [(0, 0, 1e-12), (1e-3, 1e-6, 1e-2)])
def test_the_factors_come_back_as_closely_as_asked(form, tolerance, least, most):
    factors = np.random.default_rng(0).lognormal(size=7)
    balanced = circulant([0, 0.25, 0.15, 0.1, 0.1, 0.15, 0.25])
    solved = sinkhorn(form(balanced / np.outer(factors, factors)), 100, tolerance)
    assert least <= np.abs(solved / factors - 1).max() < most
