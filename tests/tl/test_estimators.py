"""`tl.noise` and `tl.density` against their formulas, and among real cells."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import dsscanpy as ds

from support import dense, odd_cells
from support.environment import public
from support.paper_case import EPSILON, POINTS, D, W, exact_and_pruned, solved
from support.small import graph_of


@pytest.mark.parametrize("s", [0.1, 0.5, 1, 1.0005, 2, 30])
@exact_and_pruned
def test_estimators(exact, s):
    adata = solved(exact)
    ds.tl.noise(adata, s=s)
    ds.tl.density(adata, s=s)
    noise = dense.noise(W, D, EPSILON, s)
    np.testing.assert_allclose(adata.obs["ds_density"], dense.density(W, s), rtol=1e-5)
    np.testing.assert_allclose(adata.obs["ds_noise"], noise, atol=1e-5)
    np.testing.assert_allclose(adata.obs["ds_signal"], (POINTS**2).sum(axis=1) - noise, atol=1e-5)


@pytest.mark.parametrize(
    ("s", "constant", "bias"), [(2, np.pi * 3 * 2, 1.5 * np.log(2)), (1, np.pi * np.e * 3, 1.5)]
)
@exact_and_pruned
def test_dimension_removes_the_constant_and_the_bias(exact, s, constant, bias):
    adata = solved(exact)
    ds.tl.noise(adata, s=s, dim=2)
    ds.tl.density(adata, s=s, dim=2)
    np.testing.assert_allclose(adata.obs["ds_density"], dense.density(W, s) / constant, rtol=1e-5)
    np.testing.assert_allclose(
        adata.obs["ds_noise"], dense.noise(W, D, EPSILON, s) - bias, atol=1e-5
    )


@exact_and_pruned
def test_standard_density(exact):
    adata = solved(exact)
    ds.tl.density(adata, normalization="traditional", dim=2, key_added="kde")
    expected = dense.kernel(POINTS, EPSILON).sum(axis=1) / 249 / (np.pi * EPSILON)
    np.testing.assert_allclose(adata.obs["kde"], expected, rtol=1e-8)


def test_an_adaptive_graph_has_the_same_estimators():
    adata = graph_of(POINTS)
    ds.tl.noise(adata, bandwidth=EPSILON)
    np.testing.assert_allclose(adata.obs["ds_noise"], dense.noise(W, D, EPSILON, 2), atol=1e-5)
    automatic = graph_of(POINTS, bandwidth="global")
    for one in (adata, automatic):
        ds.tl.density(one, s=1)
    np.testing.assert_allclose(adata.obs["ds_density"], automatic.obs["ds_density"], rtol=1e-6)
    assert np.median(adata.obs["ds_density"]) * 249 == pytest.approx(250 / 5, rel=0.01)


@pytest.mark.parametrize(
    ("kind", "column", "sign"),
    [("ambient droplets", "ds_signal", -1), ("lone cells", "ds_noise_ratio", 1)],
)
def test_odd_cells_stand_out(kind, column, sign):
    adata = odd_cells.spiked(public("pbmc3k")[:1200], kind)
    ds.pp.neighbors(adata)
    ds.tl.noise(adata)
    assert roc_auc_score(adata.obs["odd"], sign * adata.obs[column]) > 0.95
    assert roc_auc_score(adata.obs["odd"], adata.obs["ds_total_counts"]) == pytest.approx(
        0.5, abs=0.2
    )
