"""`tl.transition_matrix` and `tl.laplacian` against their formulas."""

import numpy as np
import pytest

import dsscanpy as ds

from support import dense
from support.checks import refused
from support.paper_case import EPSILON, POINTS, W, exact_and_pruned, solved
from support.small import graph_of


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
@exact_and_pruned
def test_transitions_and_laplacians_use_the_full_kernel(exact, alpha):
    adata = solved(exact)
    expected = {
        "robust": dense.robust(W, alpha, 2),
        "traditional": dense.traditional(dense.kernel(POINTS, EPSILON), alpha),
    }
    for normalization, matrix in expected.items():
        options = {"alpha": alpha, "normalization": normalization}
        np.testing.assert_allclose(
            ds.tl.transition_matrix(adata, **options).toarray(), matrix, atol=1e-6
        )
        laplacian = 4 * (np.eye(250) - matrix) / EPSILON
        np.testing.assert_allclose(
            ds.tl.laplacian(adata, **options).toarray(), laplacian, atol=1e-6
        )


def test_the_laplacian_and_the_baseline_need_one_bandwidth():
    adata = graph_of(POINTS)
    with refused(adata, ds.InputError, "bandwidth='global'"):
        ds.tl.laplacian(adata)
    with refused(adata, ds.InputError, "bandwidth='global'"):
        ds.tl.transition_matrix(adata, normalization="traditional")
