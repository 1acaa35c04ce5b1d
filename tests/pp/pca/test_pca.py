"""`pp.pca` against dense linear algebra and known truth."""

import numpy as np
import pytest
from anndata import AnnData
from scipy import sparse
from scipy.stats import spearmanr

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._core.pca import model
from dsscanpy._core.pca.model import noise_edge

from support import dense, scores
from support.checks import (
    one_warning,
    overlap,
    refused,
)
from support.small import analysed, counts, graph_of


def overdispersed(n_obs=600, n_vars=900):
    """Deep counts whose rates also vary from cell to cell, as on plates."""
    rates = ds.datasets.simulated_counts(n_obs, n_vars, median_depth=50_000).X.toarray()
    generator = np.random.default_rng(0)
    return AnnData(generator.poisson(rates * generator.gamma(20, 1 / 20, rates.shape)))


@pytest.mark.parametrize(("kind", "n_comps"), [("poisson", 50), ("poisson", 100), ("deep", 50)])
def test_equals_a_dense_weighted_pca(kind, n_comps):
    adata = ds.datasets.simulated_counts(600, 900) if kind == "poisson" else overdispersed()
    raw = sparse.csr_matrix(adata.X).toarray().astype(float)
    seen = (raw > 0).sum(axis=0) >= 3
    adata, raw = adata[:, seen].copy(), raw[:, seen]
    ds.pp.pca(adata, n_comps)
    record, depth = adata.uns["ds_pca"], raw.sum(axis=1, keepdims=True)
    (weight, sampling), (values, variances) = dense.gene_weights(raw), dense.compressed(raw)
    edge = noise_edge(sampling, 600)
    assert (values.max() < 0.5 * raw.max()) == (kind == "deep")

    def coordinates(clip_depth):
        return dense.clipped(values, raw, clip_depth) * weight

    mean = np.average(coordinates(depth), axis=0, weights=depth[:, 0])
    _, singular, axes = np.linalg.svd(
        (coordinates(depth) - mean) * np.sqrt(depth / 600), full_matrices=False
    )
    strong = singular**2 > 1.3 * max(edge, singular[20] ** 2)
    assert strong.sum() >= 3
    np.testing.assert_allclose(record["variance"][: strong.sum()], singular[strong] ** 2, rtol=1e-4)
    centred = coordinates(np.minimum(depth, np.quantile(depth, 0.1))) - mean
    expected = centred @ axes[strong].T * np.sqrt(1 - edge / singular[strong] ** 2)
    found = adata.obsm["X_ds_pca"]
    np.testing.assert_allclose(
        abs(found[:, : strong.sum()]), abs(expected), atol=2e-3 * expected.std()
    )
    np.testing.assert_allclose(
        adata.obs["ds_left_out"] + (found**2).sum(axis=1), (centred**2).sum(axis=1), rtol=1e-4
    )
    variances = dense.clipped(variances, raw, np.minimum(depth, np.quantile(depth, 0.1)))
    poisson = variances @ weight**2 / depth[:, 0]
    np.testing.assert_allclose(adata.obs["ds_poisson_noise"], poisson, rtol=1e-4)


def test_a_shallow_trajectory_stays_ordered():
    adata = ds.datasets.simulated_counts(1500, trajectory_share=1)
    assert scores.pseudotime(ds.pp.neighbors(adata, copy=True)) > 0.9


def test_loadings_are_by_gene():
    adata = counts(600, 400, 5000)[:, ::-1].copy()
    adata.var["keep"] = np.arange(400) >= 10
    ds.pp.pca(adata, mask_var="keep")
    loadings, shares = adata.varm["ds_loadings"], ds.pp.normalize(adata, out=True)[0].toarray()
    assert not loadings[:10].any()
    np.testing.assert_allclose(loadings.T @ loadings, np.eye(50), atol=1e-4)
    for k in range(2):
        low, high = np.argsort(loadings[:, k])[[0, -1]]
        along = [
            spearmanr(shares[:, gene], adata.obsm["X_ds_pca"][:, k])[0] for gene in (low, high)
        ]
        assert along[0] < -0.4 < 0.4 < along[1]


def test_pure_sampling_noise_has_a_ratio_of_one():
    generator = np.random.default_rng(0)
    depth = generator.lognormal(7, 0.6, 500)
    adata = analysed(
        AnnData(generator.poisson(np.outer(depth, generator.dirichlet(np.ones(1000)))))
    )
    assert np.median(adata.obs["ds_noise_ratio"]) == pytest.approx(1, abs=0.08)
    assert spearmanr(adata.obs["ds_noise"], 1 / depth)[0] > 0.98


def test_depth_is_taken_before_the_mask():
    adata = counts()
    adata.var["keep"] = np.arange(200) < 120
    ds.pp.pca(adata, mask_var="keep", key_added="masked")
    np.testing.assert_array_equal(adata.obs["masked_total_counts"], np.ravel(adata.X.sum(axis=1)))
    assert adata.uns["masked"]["loadings"].shape == (120, 50)


def test_dropped_components_count_as_noise():
    adata = ds.pp.pca(counts(), copy=True)
    ds.pp.neighbors(adata, n_pcs=2)
    ds.tl.noise(adata)
    components = adata.obsm["X_ds_pca"]
    within = ds.tl.noise(graph_of(components[:, :2]), copy=True).obs["ds_noise"].to_numpy()
    expected = within + adata.obs["ds_left_out"] + (components[:, 2:] ** 2).sum(axis=1)
    np.testing.assert_allclose(adata.obs["ds_noise"], expected, rtol=1e-5)


def test_two_seeds_give_one_graph():
    cells = ds.datasets.simulated_counts(1000, 3000)
    a, b = (ds.pp.neighbors(cells, random_state=seed, copy=True) for seed in (0, 1))
    assert a.uns["ds_pca"]["converged"]
    assert overlap(a, b).mean() > 0.97


def test_on_many_counts_only_components_above_the_noise_must_settle():
    cells = ds.datasets.simulated_counts(3000, 2000)
    whole = ds.pp.pca(cells, copy=True).uns["ds_pca"]
    with plan.forced(noise_component_entries=0):
        brief = ds.pp.pca(cells, copy=True).uns["ds_pca"]
    assert brief["converged"]
    assert brief["passes"] < whole["passes"]
    signal = whole["variance"] > 1.2 * whole["noise_edge"]
    assert signal.sum() >= 5
    assert np.einsum("ij,ij->j", whole["loadings"], brief["loadings"])[signal].min() > 0.999


def test_a_pca_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(model, "_MOST_PASSES", 1)
    with one_warning(ds.ConvergenceWarning, "2 passes", "`n_comps`"):
        adata = ds.pp.pca(ds.datasets.simulated_counts(600, 900), copy=True)
    assert not adata.uns["ds_pca"]["converged"]


def test_antibodies_are_left_out_unless_masked_in():
    adata = counts()
    adata.var["feature_types"] = ["Antibody Capture"] * 20 + ["Gene Expression"] * 180
    with one_warning(ds.CountsWarning, "20 features", "`mask_var`"):
        ds.pp.pca(adata)
    ds.pp.pca(adata, mask_var=np.ones(200, bool), key_added="all")
    for key, genes in (("X_ds_pca", slice(20, None)), ("all", slice(None))):
        expected = ds.pp.pca(counts()[:, genes], copy=True).obsm["X_ds_pca"]
        np.testing.assert_allclose(adata.obsm[key], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "kind", "facts"),
    [
        ({"use_raw": True}, ds.InputError, ["use_raw=True", "adata.raw"]),
        ({"zero_center": False}, ds.InputError, ["zero_center=False"]),
        ({"layer": "umis"}, ds.InputError, ["umis", "adata.layers"]),
        ({"n_comps": 0}, ds.InputError, ["n_comps"]),
        ({"mask_var": np.arange(200)}, ds.InputError, ["mask_var", "200"]),
        ({"mask_var": "variable"}, ds.InputError, ["variable", "adata.var"]),
    ],
)
def test_refused_arguments(options, kind, facts):
    with refused(adata := counts(), kind, *facts):
        ds.pp.pca(adata, **options)
