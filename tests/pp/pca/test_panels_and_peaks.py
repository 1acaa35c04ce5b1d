"""Antibodies and peaks, against their usual recipes."""

import numpy as np
import pytest
import scanpy as sc
from scipy.spatial.distance import pdist

import dsscanpy as ds
from dsscanpy._core.pca import panels

from support import designs, makers, modalities, scores
from support.environment import public
from support.small import counts, graph_of


def error_on(points, cells):
    (graph := graph_of(points)).obs["label"] = cells.obs["label"].to_numpy()
    return scores.transition_error(graph)


def ours(cells, **options):
    ds.pp.pca(cells, **options)
    ds.pp.neighbors(cells)
    return cells


def test_a_panel_is_logged_by_the_formula_of_the_manual():
    cells = modalities.simulated()["prot"]
    cells.var["feature_types"] = "Antibody Capture"
    depth = cells.X.toarray().sum(axis=1)
    usual = cells.X.toarray() / depth[:, None] * np.median(depth)
    level = np.exp(np.average(np.log1p(usual), axis=0, weights=depth))
    fit = ours(cells).uns["ds_pca"]
    shrinkage = np.sqrt(np.maximum(1 - fit["noise_edge"] / fit["variance"], 0.2))
    ratios = pdist(cells.obsm["X_ds_pca"] / shrinkage) / pdist(np.log1p(usual / (level + 10)))
    np.testing.assert_allclose(ratios, ratios.mean(), rtol=1e-3)


@pytest.fixture
def all_logged(monkeypatch):
    """A few hundred abundant genes can vary as antibodies do."""
    monkeypatch.setattr(panels, "is_logged", lambda *_: True)


def _commonest(cells, n_genes=200):
    return cells[:, np.argsort(-np.ravel(cells.X.sum(axis=0)))[:n_genes]].copy()


@pytest.mark.usefixtures("all_logged")
def test_logged_genes_keep_the_depth_term():
    cells = ours(makers.thinned(_commonest(makers.pure_types([700, 700]))))
    assert abs(scores.depth_correlation(cells)) < 0.2


def test_a_deep_panel_has_no_depth_term():
    cells = modalities.simulated()["prot"]
    cells.X = cells.X * 100
    without = ds.pp.neighbors(ours(cells), depth=False, out=True).connectivities
    assert (cells.obsp["connectivities"] != without).nnz == 0


@pytest.mark.usefixtures("all_logged")
@pytest.mark.filterwarnings("ignore::dsscanpy.DesignWarning")
@pytest.mark.parametrize(("seed", "n_genes"), [(1, 200), (1, 10), (6, 10), (7, 10), (8, 10)])
def test_days_of_logged_genes_are_not_laid_on_each_other(seed, n_genes):
    cells = ours(_commonest(designs.cycling_time_course(seed), n_genes))
    plain = scores.transition_error(cells)
    assert scores.transition_error(ours(cells, batch_key="batch")) < 1.05 * plain


@pytest.mark.filterwarnings("ignore::dsscanpy.DesignWarning", "ignore::dsscanpy.GraphWarning")
def test_days_of_a_dozen_genes_that_are_not_logged_stay_apart():
    counts = (cells := designs.cycling_time_course(2)).X.toarray()
    logs = np.log1p(counts / counts.sum(axis=1, keepdims=True) * np.median(counts.sum(axis=1)))
    cells = cells[:, np.argsort(-logs.var(axis=0) * (counts.mean(axis=0) < 2))[:12]]
    plain = scores.transition_error(cells := ours(cells[cells.X.getnnz(axis=1) > 0].copy()))
    assert scores.transition_error(ours(cells, batch_key="batch")) < 1.05 * plain


def test_genes_that_vary_by_sampling_are_not_logged_however_few_they_are():
    assert "onset" not in ours(counts(300, 40, 2000)).uns["ds_pca"]["genes"]


def test_markers_among_all_genes_are_not_logged():
    cells = sc.concat(
        [
            modalities.simulated()["prot"],
            modalities.sampling_noise(modalities.simulated()["rna"].obs, 500),
        ],
        axis=1,
    )
    assert "onset" not in ours(cells, mask_var=np.arange(510) < 10).uns["ds_pca"]["genes"]


def test_the_predicted_noise_of_a_panel_is_that_of_sampling():
    ds.pp.neighbors(cells := modalities.simulated()["prot"])
    twins = []
    for seed in (1, 2):
        twin = modalities.simulated()["prot"]
        twin.X.data = np.random.default_rng(seed).poisson(twin.X.data).astype(np.float32)
        ds.tl.ingest(twin, cells, align=False)
        twins.append(twin)
    gaps = np.sum((twins[0].obsm["X_ds_pca"] - twins[1].obsm["X_ds_pca"]) ** 2, axis=1)
    assert gaps.mean() / 2 == pytest.approx(twins[0].obs["ds_poisson_noise"].mean(), rel=0.25)


def test_batches_of_ten_antibodies_mix_and_keep_their_types():
    cells = modalities.with_stains(modalities.simulated(1200)["prot"])
    cells.obs["label"] = (cells.obs["label"].astype(int) % 2).astype(str)
    assert scores.batch_mixing(ours(cells)) < 0.6
    assert scores.batch_mixing(ours(cells, batch_key="batch")) > 0.85
    assert scores.transition_error(cells) < 0.03


@pytest.mark.parametrize("seed", range(5))
def test_a_type_of_its_own_does_not_make_a_batch_of_ten_antibodies_a_day(seed):
    generator, label = np.random.default_rng(seed), np.arange(1200) % 5
    batch = np.where(label < 2, label, generator.integers(2, size=1200))
    levels = 4 + generator.normal(size=10) + generator.normal(size=(5, 10))[label]
    levels += 0.15 * generator.normal(size=(2, 10))[batch] + generator.normal(0, 0.3, levels.shape)
    obs = modalities.simulated(1200)["prot"].obs
    obs = obs.assign(label=label.astype(str), batch=batch.astype(str))
    cells = modalities.of_counts(generator.poisson(np.exp(levels)), obs, "p")
    assert scores.batch_mixing(ours(cells)) < 0.8
    assert scores.batch_mixing(ours(cells, batch_key="batch")) > 0.95


def test_a_mild_effect_on_real_antibodies_is_removed():
    public("tea")
    cells = modalities.public("tea")["adt"]
    cells = makers.with_batches(cells, np.arange(cells.n_obs) % 2, 0.3)
    assert scores.batch_mixing(ours(cells)) < 0.7
    assert scores.batch_mixing(ours(cells, batch_key="batch")) > 0.95


@pytest.mark.parametrize("name", ["tea", "cite_pbmc10k"])
def test_real_antibodies_are_as_good_as_by_clr(name):
    public(name)
    cells = makers.thinned(modalities.public(name)["adt"])
    assert scores.transition_error(ours(cells)) < 1.05 * error_on(modalities.clr(cells), cells)
    assert scores.depth_correlation(cells) < 0.2


def test_shallow_peaks_are_as_good_as_by_lsi():
    generator, label = np.random.default_rng(0), np.arange(2000) % 4
    shares = np.tile(generator.lognormal(0, 1.5, 8000), (4, 1))
    shares[:, 6000:] = np.repeat(np.eye(4), 500, axis=1) * 4  # Each type has rare peaks of its own.
    cells = modalities.of_counts(
        generator.poisson(60 * (shares / shares.sum(axis=1, keepdims=True))[label]),
        modalities.simulated(2000)["rna"].obs.assign(label=label.astype(str)),
        "peak",
    )
    assert scores.transition_error(ours(cells)) < error_on(modalities.lsi(cells), cells)


@pytest.mark.parametrize("kind_in_raw", [True, False])
def test_antibodies_alone_find_their_counts_in_raw(kind_in_raw):
    panel = modalities.simulated()["prot"]
    expected = ds.pp.pca(panel, copy=True).obsm["X_ds_pca"]
    panel.raw = panel.copy()
    panel.var["feature_types"] = "Antibody Capture"
    if kind_in_raw:
        panel.raw = panel.copy()
    panel.X = np.random.default_rng(0).normal(size=panel.shape)
    ds.pp.pca(panel)
    np.testing.assert_array_equal(panel.obsm["X_ds_pca"], expected)
