"""What the defaults must do on public counts."""

import harmonypy
import numpy as np
import pytest
import scanpy as sc
from scipy.stats import spearmanr
from sklearn.metrics import adjusted_rand_score

import dsscanpy as ds

from support import makers, scores
from support.checks import any_warnings, assert_doubly_stochastic, assert_finite_results, overlap
from support.environment import public, uses_umap
from support.small import analysed, tools

pytestmark = pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")


@pytest.mark.parametrize("name", makers.FILES)
def test_the_five_calls(name):
    adata = analysed(public(name))
    assert_doubly_stochastic(adata)
    assert_finite_results(adata)
    # In read counts and among selected genes, sampling is the smaller part of the noise.
    least = {"pollen": 0.5, "cite_pbmc": 0.7, "starmap": 0.7}.get(name, 0.85)
    assert spearmanr(adata.obs["ds_noise"], 1 / adata.obs["ds_total_counts"])[0] > least
    if name == "zheng":
        assert (1 / (adata.obsm["X_diffmap"] ** 4).sum(axis=0)).min() >= 10


@pytest.mark.parametrize("name", ["zheng", "rna_mix", "nine_cell_mix", "paul"])
@uses_umap
def test_beats_scanpy_and_is_blind_to_depth(name):
    adata = makers.thinned(public(name))
    theirs = []
    for n_top_genes in (2000, None):
        with any_warnings():
            makers.scanpy_pca(peer := adata.copy(), n_top_genes)
        sc.pp.neighbors(peer)
        theirs.append(scores.transition_error(peer))
    ds.pp.neighbors(adata)
    # Plates rule the nine-cell mix, and neither side tells its 35 labels apart.
    assert scores.transition_error(adata) < min(theirs) * (1.05 if name == "nine_cell_mix" else 1)
    assert abs(scores.depth_correlation(adata)) < 0.15
    assert scores.perplexity(adata) > 0.75 * scores.perplexity(peer)


def test_platelets_get_a_cluster_and_no_component_whatever_the_seed():
    adata = public("pbmc3k")
    ds.pp.neighbors(adata)
    clusters = scores.leiden(adata)
    assert scores.rare_f1([clusters(1, seed) for seed in range(5)], scores.platelets(adata)) >= 0.85
    ours = [ds.tl.clusters(adata, random_state=seed, copy=True) for seed in range(2)]
    found = [one.obs["ds_clusters"].cat.codes.to_numpy() for one in ours]
    assert scores.rare_f1(found, scores.platelets(adata)) >= 0.85
    assert scores.owned_components(adata.obsm["X_ds_pca"]) == 0
    other_seed = ds.pp.neighbors(public("pbmc3k"), random_state=1, copy=True)
    assert overlap(adata, other_seed).mean() > 0.985


def test_types_that_differ_by_sampling_alone_stay_whole():
    adata = makers.redrawn(public("zheng"), makers.THREE_TYPES)
    ds.pp.neighbors(adata)
    assert adjusted_rand_score(adata.obs["label"], scores.leiden(adata)(1, 0)) == 1


def test_cells_at_a_quarter_of_the_depth_mix_with_the_others():
    adata = makers.half_quartered(public("zheng"))
    ds.pp.neighbors(adata)
    assert scores.mixing(adata, adata.obs["shallow"].to_numpy()) > 0.9


def test_abundant_genes_do_not_take_over():
    adata = public("starmap")
    ds.pp.neighbors(adata)
    assert scores.default_ari(adata, [scores.leiden(adata)(1, 0)]) > 0.36  # scanpy's


@pytest.mark.parametrize("name", ["pollen", "starmap"])
def test_read_counts_and_panels_are_recovered_from_logs(name):
    adata = public(name)
    expected = ds.pp.pca(adata, 5, out=True).embedding
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    np.testing.assert_allclose(
        ds.pp.pca(adata, 5, out=True).embedding, expected, atol=1e-4 * expected.std()
    )


def test_harmony_mixes_plates_and_keeps_the_noise():
    def same_plate(adata):
        return 1 - ds.tl.transition_error(adata, "plate")["error"].mean()

    before = analysed(public("nine_cell_mix"))
    adata = before.copy()
    result = harmonypy.run_harmony(adata.obsm["X_ds_pca"], adata.obs, "plate", verbose=False)
    adata.obsm["X_ds_pca_harmony"] = np.asarray(result.Z_corr)
    ds.pp.neighbors(adata, use_rep="X_ds_pca_harmony")
    tools(adata)
    assert same_plate(adata) < 0.5 < same_plate(before)
    assert scores.transition_error(adata) < scores.transition_error(before)
    assert spearmanr(adata.obs["ds_noise"], 1 / adata.obs["ds_total_counts"])[0] > 0.95
    assert np.median(adata.obs["ds_noise"] / before.obs["ds_noise"]) == pytest.approx(1, abs=0.05)
    halves = [ds.pp.neighbors(adata[k::2], use_rep="X_ds_pca_harmony", copy=True) for k in (0, 1)]
    for half in halves:
        assert (
            spearmanr(half.obs["ds_density"], ds.tl.density(half, copy=True).obs["ds_density"])[0]
            > 0.8
        )


@pytest.mark.filterwarnings("ignore")
@uses_umap
def test_scanpys_clustering_workflow_with_one_line_changed():
    found = []
    adata = public("pbmc3k")
    platelets = scores.platelets(adata)
    sc.pp.filter_genes(adata, min_cells=3)
    makers.scanpy_pca(adata)
    for package in (sc, ds):
        package.pp.neighbors(adata, n_neighbors=10, n_pcs=40)
        found.append(scores.leiden(adata)(0.3, 0))
    ds.pp.neighbors(adata)
    assert scores.rare_f1([scores.leiden(adata)(1, 0)], platelets) >= 0.85
    assert adjusted_rand_score(*found) > 0.7
    b_cells = adata[:, "CD79A"].X.toarray().ravel() > 1
    assert scores.rare_f1(found[1:], b_cells) > 0.7


@pytest.mark.filterwarnings("ignore")
@uses_umap
def test_scanpys_trajectory_workflow_with_one_line_changed():
    adata, found = public("paul"), []
    makers.scanpy_pca(adata)
    sc.pp.neighbors(adata)
    sc.tl.diffmap(adata)
    early = np.flatnonzero(adata.obs["label"].str.contains("rogenitors"))
    place = adata.obsm["X_diffmap"][early, 1:5]
    adata.uns["iroot"] = early[np.linalg.norm(place - np.median(place, axis=0), axis=1).argmin()]
    for package in (sc, ds):
        package.pp.neighbors(adata, n_neighbors=4, n_pcs=20)
        sc.tl.diffmap(adata)
        package.pp.neighbors(adata, n_neighbors=10, use_rep="X_diffmap")
        sc.tl.dpt(adata)
        found.append(adata.obs["dpt_pseudotime"].to_numpy().copy())
    assert np.isfinite(found[1]).all()
    assert spearmanr(*found)[0] > 0.7
