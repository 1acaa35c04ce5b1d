"""Removing numeric covariates in `pp.pca`."""

import anndata
import numpy as np
import pandas as pd
import pytest

import dsscanpy as ds

from support import makers, scores
from support.checks import one_warning
from support.environment import public


def stressed(n=900, seed=0):
    """Three types, whose stress differs on average and drives genes of its own."""
    draw, genes = np.random.default_rng(seed), np.random.default_rng(9)
    label = draw.integers(3, size=n)
    stress = draw.normal(size=n) + label
    programs = genes.normal(size=(4, 400)) * (genes.random((4, 400)) < 0.1)
    rates = np.exp(genes.normal(1, 1, 400) + programs[label] + 0.3 * np.outer(stress, programs[3]))
    obs = {"label": pd.Categorical(label), "stress": stress, "chance": draw.normal(size=n)}
    return anndata.AnnData(draw.poisson(rates), pd.DataFrame(obs).rename(index=str))


def gradient(adata, column, **options):
    """Within types, the correlation of a cell's value with that of its neighbours."""
    ds.pp.pca(adata, **options)
    ds.pp.neighbors(adata)
    own = (adata.obs[column] - adata.obs.groupby("label")[column].transform("mean")).to_numpy()
    return np.corrcoef(own, scores.walk(adata) @ own)[0, 1]


@pytest.mark.parametrize("batch_key", [None, "batch"])
def test_the_gradient_goes_and_the_types_stay(batch_key):
    adata = makers.with_batches(stressed(), np.arange(900) % 2, 0.4 if batch_key else 0)
    assert gradient(adata, "stress", batch_key=batch_key) > 0.8
    assert abs(gradient(adata, "stress", covariates="stress", batch_key=batch_key)) < 0.25
    assert scores.transition_error(adata) < 0.01
    assert scores.batch_mixing(adata) > 0.9


def test_a_covariate_without_effect_makes_no_gradient():
    assert abs(gradient(stressed(), "chance", covariates="chance")) < 0.15


def test_units_and_copies_of_a_covariate_do_not_matter():
    adata = stressed(300)
    adata.obs["percent"] = 100 * adata.obs["stress"] + 1e4
    found = [ds.pp.pca(adata, 2, covariates=c, out=True)[0] for c in ("stress", "percent")]
    np.testing.assert_allclose(*found, atol=1e-3 * found[0].std())
    assert abs(gradient(adata, "stress", covariates=["stress", "percent"])) < 0.3


def test_new_cells_lose_their_covariates_too(tmp_path):
    reference, new = stressed(), stressed(300, seed=1)
    gradient(reference, "stress", covariates="stress")
    reference.write_h5ad(tmp_path / "reference.h5ad")
    saved = anndata.read_h5ad(tmp_path / "reference.h5ad")
    again = ds.tl.ingest(stressed(), saved, copy=True)
    np.testing.assert_allclose(again.obsm["X_ds_pca"], reference.obsm["X_ds_pca"], atol=1e-5)
    truth = new.obs.pop("label")
    del new.obs["stress"]
    with one_warning(ds.MappingWarning, "['stress']", "`obs`"):
        ds.tl.ingest(new, saved, obs="label")
    assert (new.obs["label"] == truth).mean() > 0.98


def test_the_mitochondrial_gradient_of_real_cells_goes():
    adata = public("zheng")[::2].copy()
    mitochondrial = adata[:, adata.var_names.str.startswith("MT-")].X
    adata.obs["mito"] = np.ravel(mitochondrial.sum(axis=1) / adata.X.sum(axis=1))
    before, error = gradient(adata, "mito"), scores.transition_error(adata)
    assert abs(gradient(adata, "mito", covariates="mito")) < 0.2 < 0.6 < before
    assert scores.transition_error(adata) < 1.05 * error
