"""Scanpy's tools get meaningful results from the graph, also beside a decoy."""

import numpy as np
import pytest
import scanpy as sc
from scipy.stats import spearmanr
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import cross_val_score
from sklearn.neighbors import KNeighborsClassifier

import dsscanpy as ds

from support.checks import assert_doubly_stochastic, assert_same_results, weights
from support.environment import needs_scanpy_ingest, uses_umap
from support.small import cloud, graph_of, tools

pytestmark = [uses_umap, pytest.mark.filterwarnings("ignore:The `igraph`")]


@pytest.fixture(params=[None, "mine"])
def key(request):
    return request.param


def prepared(key, **simulation):
    adata = ds.datasets.simulated_counts(500, 600, median_depth=4000, **simulation)
    ds.pp.neighbors(adata, key_added=key)
    if key:
        adata.obsm["decoy"] = cloud(500)
        sc.pp.neighbors(adata, use_rep="decoy")
    return adata


@pytest.fixture
def types(key):
    return prepared(key, trajectory_share=0)


@pytest.fixture
def path(key):
    return prepared(key, trajectory_share=1)


def separation(adata, embedding):
    return cross_val_score(
        KNeighborsClassifier(), adata.obsm[embedding], adata.obs["label"].to_numpy(str)
    ).mean()


@pytest.mark.parametrize("flavor", ["igraph", "leidenalg"])
def test_leiden(types, key, flavor):
    sc.tl.leiden(types, 0.3, flavor=flavor, n_iterations=2, neighbors_key=key)
    assert adjusted_rand_score(types.obs["label"], types.obs["leiden"]) > 0.95


def test_cpm_finds_scanpys_clusters_at_a_seventh_of_the_resolution():
    ours = graph_of(cloud(1000, 10))
    theirs = sc.pp.neighbors(ours, use_rep="rep", copy=True)
    assert theirs.obsp["connectivities"].sum() / 1000 == pytest.approx(7, rel=0.15)
    for adata, resolution in ((theirs, 0.03), (ours, 0.03 / 7)):
        sc.tl.leiden(adata, resolution, flavor="igraph", objective_function="CPM", n_iterations=2)
    assert ours.obs["leiden"].nunique() == pytest.approx(theirs.obs["leiden"].nunique(), rel=0.35)


def test_umap(types, key):
    sc.tl.umap(types, **({"neighbors_key": key} if key else {}))
    assert separation(types, "X_umap") > 0.95
    np.testing.assert_array_equal(types.obsm["X_pca"], types.obsm["X_ds_pca"])


def test_draw_graph(types, key):
    sc.tl.draw_graph(types, layout="fr", neighbors_key=key)
    assert separation(types, "X_draw_graph_fr") > 0.95


def test_paga(path, key):
    sc.tl.paga(path, "label", neighbors_key=key)
    links = path.uns["paga"]["connectivities"].toarray()
    a_early, a_late, b_early, b_late, trunk = range(5)
    for chain in ((trunk, a_early), (trunk, b_early), (a_early, a_late), (b_early, b_late)):
        assert links[chain] > 0.05
    assert links[a_late, b_late] == links[trunk, a_late] == 0


@pytest.mark.parametrize("package", [sc, ds])
def test_diffmap_and_dpt(path, key, package):
    package.tl.diffmap(path, neighbors_key=key)
    path.uns["iroot"] = int(path.obs["pseudotime"].argmin())
    sc.tl.dpt(path, neighbors_key=key)
    assert spearmanr(path.obs["pseudotime"], path.obs["dpt_pseudotime"])[0] > 0.9


def test_autocorrelation(path, key):
    graph = path.obsp[f"{key}_connectivities" if key else "connectivities"]
    smooth, rough = path.obs["pseudotime"].to_numpy(), cloud(500, 1, seed=3).ravel()
    assert sc.metrics.morans_i(graph, smooth) > 0.9 > 0.1 > sc.metrics.morans_i(graph, rough)
    assert sc.metrics.gearys_c(graph, smooth) < 0.1 < 0.9 < sc.metrics.gearys_c(graph, rough)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.pynndescent
@needs_scanpy_ingest
def test_scanpys_ingest(types, key):
    reference, new = types[:400].copy(), types[400:].copy()
    truth = new.obs.pop("label")
    ds.pp.pca(reference)
    ds.pp.neighbors(reference, key_added=key)
    ds.tl.ingest(new, reference, neighbors_key=key)
    sc.tl.ingest(new, reference, obs="label", embedding_method=(), neighbors_key=key)
    assert (new.obs["label"].astype(str) == truth.astype(str)).mean() > 0.95
    with pytest.raises(ValueError, match="dim"):  # it would project the counts on loadings
        sc.tl.ingest(new, reference, embedding_method="pca", neighbors_key=key)


def test_umap_leaves_the_default_graph_whole():
    adata = graph_of(np.vstack([cloud(300), cloud(2, seed=1) + 50]))
    before = weights(adata)
    sc.tl.umap(adata, maxiter=200)
    np.testing.assert_array_equal(weights(adata), before)
    assert_doubly_stochastic(adata)


@pytest.mark.parametrize("options", [{}, {"bandwidth": 4.0}, {"bandwidth": 4.0, "exact": True}])
@pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")
def test_tools_give_the_same_after_umap_pruned_the_graph(options):
    adata = graph_of(cloud(), **options)
    before = tools(adata.copy())
    sc.tl.umap(adata, maxiter=30)
    stored = adata.obsp["connectivities"].data
    stored[stored < stored.max() / 30] = 0  # what scanpy before 1.12.1 has just done
    tools(adata).obsp["connectivities"] = before.obsp["connectivities"]
    assert_same_results(adata, before, tolerance=1e-6)
