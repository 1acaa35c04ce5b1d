"""`pp.pca` against dense linear algebra and known truth."""

import numpy as np
import pytest
from anndata import AnnData
from scipy import sparse, stats
from scipy.integrate import quad
from scipy.stats import spearmanr

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._core.pca import compression, model
from dsscanpy._core.pca.model import noise_edge

from support import dense, scores
from support.checks import one_warning, overlap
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


@pytest.mark.parametrize("mean", [0.05, 1, 8, 300])
def test_compressed_counts_have_one_expectation_at_every_depth(mean):
    def expectation(kept):
        values, table = np.arange(40 + 3 * int(mean / kept)), np.empty(compression.TABLE + 1)
        compression.tabulate(kept, table)
        sums = [kept * compression.compressed(float(x), kept, table) for x in values]
        return stats.poisson.pmf(values, mean / kept) @ sums

    expected = quad(lambda u: -np.expm1(-u) / u, 0, mean)[0]
    np.testing.assert_allclose([expectation(t) for t in (0.01, 0.3, 1, 1.7)], expected, rtol=2e-4)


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


def test_noise_edge():
    assert noise_edge(np.ones(400), 1600) == pytest.approx((1 + 0.5) ** 2, rel=1e-4)
    generator = np.random.default_rng(0)
    variances = generator.uniform(0.1, 2, 500)
    noise = generator.normal(size=(1000, 500)) * np.sqrt(variances)
    assert noise_edge(variances, 1000) == pytest.approx(
        np.linalg.norm(noise, 2) ** 2 / 1000, rel=0.03
    )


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
