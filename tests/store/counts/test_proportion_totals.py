"""The totals behind proportions stay their own, whatever else writes a depth."""

import numpy as np
import pytest

import dsscanpy as ds

from support.small import counts

pytestmark = pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")


@pytest.mark.parametrize("pca_first", [False, True])
@pytest.mark.filterwarnings("ignore::dsscanpy.CountsWarning")
def test_antibodies_give_the_pca_and_the_proportions_totals_of_their_own(pca_first):
    adata = counts()
    raw = adata.X.toarray()
    raw[:, :5] = np.random.default_rng(0).poisson(300, (300, 5))
    adata.X = raw
    adata.var["feature_types"] = ["Antibody Capture"] * 5 + ["Gene Expression"] * 195
    expected = ds.pp.normalize(adata, copy=True)
    first, second = (ds.pp.pca, ds.pp.normalize)[:: 1 if pca_first else -1]
    first(adata)
    second(adata)
    np.testing.assert_array_equal(adata.obs["ds_total_counts"], raw[:, 5:].sum(axis=1))
    np.testing.assert_array_equal(adata.obs["proportions_total_counts"], raw.sum(axis=1))
    for cells in (adata, expected):
        ds.pp.neighbors(cells, layer="proportions")
        ds.tl.noise(cells)
    np.testing.assert_allclose(adata.obs["ds_noise_ratio"], expected.obs["ds_noise_ratio"])


def test_a_layer_is_not_taken_for_proportions_by_a_columns_name():
    reference = counts()
    reference.layers["logs"] = reference.X.log1p()
    new = reference.copy()
    expected = ds.tl.ingest(new, ds.pp.neighbors(reference, layer="logs", copy=True), copy=True)
    reference.obs["logs_total_counts"] = np.ravel(reference.X.sum(axis=1))
    ds.tl.ingest(new, ds.pp.neighbors(reference, layer="logs", copy=True))
    np.testing.assert_allclose(new.obs["ds_noise"], expected.obs["ds_noise"])
