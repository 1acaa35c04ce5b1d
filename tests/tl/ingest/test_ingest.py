"""Mapping new cells on a reference."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr
from sklearn.metrics import roc_auc_score

import dsscanpy as ds
from dsscanpy._core import plan

from support import dense
from support.checks import any_warnings, one_warning, refused, snapshot
from support.environment import needs_scanpy_ingest, public
from support.halves import Halves
from support.small import LISTS, analysed, cloud, counts, graph_of, tools, with_rep

pytestmark = pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")


@pytest.fixture(scope="module")
def reference():
    return analysed(counts(900, 400, 5000)[:600].copy())


def new_cells():
    return counts(900, 400, 5000)[600:].copy()


def mapped(new, reference, **options):
    return ds.tl.ingest(new, reference, copy=True, **options)


def test_one_bandwidth_equals_the_dense_extension():
    points, new = cloud(300), cloud(40, seed=1)
    reference = tools(graph_of(points, bandwidth=4.0, exact=True))
    result = mapped(with_rep(new), reference)
    rows = np.exp(-cdist(new, points, "sqeuclidean") / 4) * dense.scaled(points, 4)[1]
    d, w = 1 / rows.sum(axis=1), dense.stochastic(rows)
    np.testing.assert_allclose(result.obs["ds_density"], 1 / (w**2).sum(axis=1) / 299, rtol=1e-5)
    np.testing.assert_allclose(
        result.obs["ds_noise"], 4 * np.log(d / np.linalg.norm(w, axis=1)), atol=1e-5
    )
    expected = w @ reference.obsm["X_diffmap"] / reference.uns["diffmap_evals"]
    np.testing.assert_allclose(result.obsm["X_diffmap"], expected, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"bandwidth": "global"}, {"n_pcs": 8}, {"metric": "cosine"}, {"layer": "proportions"}],
)
def test_the_reference_maps_on_itself(options):
    reference = counts(300, 400)
    ds.pp.normalize(reference)
    ds.pp.neighbors(reference, **options)
    tools(reference, s=1)
    ds.tl.diffmap(reference, alpha=1)
    before = snapshot(reference)
    result = mapped(counts(300, 400), reference)
    assert snapshot(reference) == before
    for name in ("ds_noise", "ds_density"):
        np.testing.assert_allclose(result.obs[name], reference.obs[name], rtol=1e-3, atol=1e-6)
    assert (
        np.corrcoef(result.obsm["X_diffmap"][:, 1], reference.obsm["X_diffmap"][:, 1])[0, 1] > 0.99
    )


def test_a_new_cell_gets_the_row_that_it_would_have_had():
    points, values = cloud(300), cloud(300, 1, seed=1).ravel()
    reference = graph_of(points)
    reference.obs["value"] = values
    record = reference.uns["neighbors"]["ds"]
    rows = dense.stochastic(dense.adaptive(points, record["potential"], record["cell_bandwidth"]))
    found = mapped(with_rep(points), reference, obs="value").obs["value"]
    assert np.median(np.abs(found - rows @ values)) < 0.02 * (rows @ values).std()


def test_labels_numbers_and_umap(reference):
    reference = reference.copy()
    reference.obsm["X_umap"] = reference.obsm["X_ds_pca"][:, :2]
    reference.obs["late"] = reference.obs["pseudotime"] > 0.5
    reference.obs["partly"] = reference.obs["label"].where(np.arange(600) % 2 == 0)
    new = new_cells()
    result = mapped(new, reference, obs=["label", "pseudotime", "late", "partly"])
    right = result.obs["label"] == new.obs["label"]
    assert min(right.mean(), (result.obs["partly"] == new.obs["label"]).mean()) > 0.8
    assert roc_auc_score(right, result.obs["label_confidence"]) > 0.8
    assert spearmanr(result.obs["pseudotime"], new.obs["pseudotime"])[0] > 0.9
    assert (result.obs["late"] == (new.obs["pseudotime"] > 0.5)).mean() > 0.9
    assert result.obs.filter(like="confidence").stack().between(0, 1).all()
    assert np.corrcoef(result.obsm["X_umap"][:, 0], result.obsm["X_ds_pca"][:, 0])[0, 1] > 0.95


def test_saved_reference_gene_order_and_other_cells_change_nothing(reference, tmp_path):
    expected = mapped(new_cells(), reference, obs="label")
    reference.copy()[:, :50].copy().write_h5ad(tmp_path / "reference.h5ad")
    saved = anndata.read_h5ad(tmp_path / "reference.h5ad", backed="r")
    result = mapped(new_cells()[:1, ::-1], saved, obs="label")
    pd.testing.assert_frame_equal(
        result.obs.drop(columns="ds_novelty"),
        expected.obs[:1].drop(columns="ds_novelty"),
        rtol=1e-4,
        check_categorical=False,
    )


def test_missing_genes(reference):
    share = reference.X[:, 320:].sum() / reference.X.sum()
    with one_warning(ds.MappingWarning, "80 ", f"{share:.1%}"):
        result = mapped(new_cells()[:, :320], reference, obs="label")
    assert (result.obs["label"] == new_cells().obs["label"]).mean() > 0.8


def test_refusals(reference):
    new = new_cells()[:, :20].copy()
    with refused(new, ds.InputError, " 20 ", "genes"):
        ds.tl.ingest(new, reference)
    new.var_names = [f"ENSG{k:011}" for k in range(20)]
    with refused(new, ds.InputError, "Ensembl", "symbols"):
        ds.tl.ingest(new, reference)
    new = new_cells()
    with refused(new, ds.InputError, "type", "label"):
        ds.tl.ingest(new, reference, obs="type")
    with refused(new, ds.StaleGraphError, "600", "100"):
        ds.tl.ingest(new, reference[:100])
    with refused(new, ds.InputError, "obsm['rep']"):
        ds.tl.ingest(new, graph_of(cloud()))
    new.X = sc.pp.scale(new.X.toarray())
    with refused(new, ds.NotCountsError, "scaled"):
        ds.tl.ingest(new, reference)


def test_a_diffusion_map_of_another_graph_is_not_carried(reference):
    reference = reference.copy()
    ds.pp.neighbors(reference, n_pcs=1)
    ds.tl.noise(reference)
    ds.tl.density(reference)
    with one_warning(ds.ProvenanceWarning, "`ds.tl.diffmap`"):
        assert "X_diffmap" not in mapped(new_cells(), reference).obsm


@pytest.mark.parametrize("options", [{"normalization": "traditional"}, {"dim": 5, "s": 0.5}])
def test_the_density_keeps_its_arguments_through_a_new_graph(options):
    reference = graph_of(cloud())
    ds.tl.density(reference, **options)
    ds.pp.neighbors(reference, 30, use_rep="rep")
    found = mapped(with_rep(cloud()), reference).obs["ds_density"]
    np.testing.assert_allclose(found, reference.obs["ds_density"], rtol=1e-5)


def test_a_diffusion_map_is_extended_by_its_own_walk():
    reference = graph_of(cloud(), bandwidth=3.0, exact=True)
    ds.tl.diffmap(reference, 4, alpha=1)
    found = mapped(with_rep(cloud()), reference).obsm["X_diffmap"]
    np.testing.assert_allclose(found, reference.obsm["X_diffmap"], atol=1e-5)


def test_umap_places_fall_on_an_island_and_skip_missing_rows():
    reference = graph_of(cloud(600))
    reference.obsm["X_umap"] = np.where(np.arange(600)[:, None] % 5, 0.0, [100.0, 0.0])
    reference.obsm["X_umap"][:3] = np.nan
    layout = mapped(with_rep(cloud(seed=1)), reference).obsm["X_umap"]
    assert np.isfinite(layout).all()
    assert np.median(layout[:, 0]) < 1  # the weighted mean is about 20
    reference.obsm["X_umap"] = np.where(np.arange(600)[:, None] % 3, np.nan, [7.0, 7.0])
    layout = mapped(with_rep(cloud(seed=1)), reference).obsm["X_umap"]
    assert np.nanmax(np.abs(layout - 7)) < 1e-4


def test_cluster_numbers_are_voted_on_request():
    reference = graph_of(points := cloud(600, 2))
    reference.obs["cluster"] = np.digitize(points[:, 0], [-0.5, 0.5]) * 10
    new = with_rep(cloud(200, 2, seed=1))
    with one_warning(ds.ArgumentWarning, " 3 ", "vote='cluster'"):
        averaged = mapped(new, reference, obs="cluster").obs["cluster"]
    assert averaged.equals(mapped(new, reference, obs="cluster", vote=[]).obs["cluster"])
    voted = mapped(new, reference, vote="cluster").obs["cluster"].astype(int)
    assert set(voted) == {0, 10, 20} != set(averaged)
    assert (voted == np.digitize(new.obsm["rep"][:, 0], [-0.5, 0.5]) * 10).mean() > 0.95


def test_confidence_in_numbers_falls_with_disagreement_and_with_missing_values():
    reference = graph_of(points := cloud(600, 2))
    few = np.arange(600) % 10 == 0
    reference.obs["smooth"], reference.obs["random"] = points[:, 0], cloud(600, 1, seed=2).ravel()
    reference.obs["scarce"] = np.where(few, points[:, 0], np.nan)
    reference.obs["scarce label"] = pd.Categorical(np.where(few, "a", None))
    names = list(reference.obs)
    found = mapped(with_rep(cloud(200, 2, seed=1)), reference, obs=names).obs
    smooth, *others = (found[f"{name}_confidence"].median() for name in names)
    assert max(others) < 0.2 < 0.8 < smooth


def test_repeated_gene_names_count_as_missing(reference):
    new = new_cells()
    names = list(new.var_names)
    with one_warning(ds.MappingWarning, "2 of", "genes"):
        expected = mapped(new[:, 2:], reference)
    with any_warnings():
        new.var_names = [names[1], *names[1:]]
        found = mapped(new, reference)
    np.testing.assert_allclose(found.obsm["X_ds_pca"], expected.obsm["X_ds_pca"], atol=1e-5)


def test_a_type_that_differs_only_outside_the_components_is_novel():
    draw = np.random.default_rng(0)
    profile = draw.dirichlet(np.ones(1000) * 3)
    other = profile * np.where(np.arange(1000) < 40, 3, 1)
    reference = anndata.AnnData(draw.poisson(2000 * profile, (500, 1000)))
    new = anndata.AnnData(draw.poisson(2000 * np.array([profile] * 100 + [other] * 30)))
    ds.pp.pca(reference, 3)
    ds.pp.neighbors(reference)
    assert roc_auc_score(np.arange(130) >= 100, mapped(new, reference).obs["ds_novelty"]) > 0.99


@pytest.mark.parametrize("bandwidth", ["adaptive", "global"])
@plan.forced(**LISTS)
def test_a_reference_in_lists(bandwidth):
    cells = counts(1300, 200, 3000)
    reference = ds.pp.neighbors(cells[:1000], bandwidth=bandwidth, copy=True)
    reference.obs["time"] = reference.obs["pseudotime"]
    result = mapped(cells[700:], tools(reference), obs="time")
    assert spearmanr(result.obs["time"], result.obs["pseudotime"])[0] > 0.85
    assert spearmanr(result.obs["ds_density"][:300], reference.obs["ds_density"][700:])[0] > 0.98


@pytest.mark.parametrize("bandwidth", ["adaptive", "global"])
def test_the_origin_changes_nothing(bandwidth):
    found = []
    for far in (0, 1e5):
        old, new = (cloud(n, 2, seed=n).astype(float) + far for n in (600, 100))
        reference = graph_of(old, bandwidth=bandwidth)
        reference.obs["value"] = cloud(600, 1).ravel()
        found.append(mapped(with_rep(new), reference, obs="value").obs)
    for name in ("ds_density", "value"):
        assert np.median(np.abs(found[1][name] / found[0][name] - 1)) < 0.01


def test_novelty_without_counts():
    new = np.vstack([cloud(100, 20, seed=1), cloud(30, 20, seed=2) + 3])
    result = mapped(with_rep(new), graph_of(cloud(400, 20)))
    assert roc_auc_score(np.arange(130) >= 100, result.obs["ds_novelty"]) > 0.95


def test_zheng_placement_and_novelty():
    halves = Halves(public("zheng"))
    assert halves.joint_correlation() > 0.95
    assert min(map(halves.novelty_auroc, ["b_cells", "cd34"])) > 0.9
    assert halves.wrong_by_us() < 0.135  # the first release had 0.131


@pytest.mark.pynndescent
@needs_scanpy_ingest
def test_zheng_labels_beat_scanpys():
    halves = Halves(public("zheng"))
    with any_warnings():
        assert halves.wrong_by_us() <= 0.8 * halves.wrong_by_scanpy()
