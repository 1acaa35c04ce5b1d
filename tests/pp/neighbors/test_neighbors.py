"""Scanpy's call: each keyword is honoured."""

import inspect
import logging

import numpy as np
import pytest
import scanpy as sc
from scipy.spatial.distance import cdist
from sklearn.neighbors import KNeighborsTransformer, kneighbors_graph

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._core.affinity.adaptive import depth_term as depth_term

from support import dense, scores
from support.checks import (
    assert_doubly_stochastic,
    assert_same_results,
    one_warning,
    overlap,
    refused,
    snapshot,
    weights,
)
from support.small import LISTS, cloud, counts, graph_of, tools, with_rep


def test_takes_all_of_scanpys_arguments_in_its_order():
    ours, theirs = (list(inspect.signature(m.pp.neighbors).parameters) for m in (ds, sc))
    assert ours[:3] == theirs[:3]
    assert set(theirs) <= set(ours)


@pytest.mark.parametrize(
    ("options", "expected"), [({}, 15), ({"n_neighbors": 40}, 40), ({"perplexity": 25}, 25)]
)
def test_perplexity(options, expected):
    adata = graph_of(cloud(500, 20), **options)
    assert_doubly_stochastic(adata)
    assert 0.85 * expected < scores.perplexity(adata) < 1.02 * expected  # pruning takes the tail


def test_adaptive_weights_follow_their_formula():
    points = cloud(300)
    adata = graph_of(points)
    f, e = (adata.uns["neighbors"]["ds"][name] for name in ("potential", "cell_bandwidth"))
    pair = (e + e[:, None]) / 2
    formula = dense.adaptive(points, f, e)
    assert np.median(np.abs(formula.sum(axis=1) - 1)) < 0.03  # the tail that no search found
    kept = adata.uns["neighbors"]["ds"]["kept_mass"]
    assert formula[weights(adata) > 0].sum() / 300 == pytest.approx(kept, abs=1e-3)
    assert kept > 0.95
    high, scale = min(7.5 / 15, 1.2 * formula.max()), np.ones(300)
    assert (formula[weights(adata) == 0] < high / 199).mean() > 0.999
    light = (weights(adata) > 0) & (formula < 0.999 * high / 199)
    listed = formula >= np.sort(formula)[:, [-14]]
    assert not (light & ~listed & ~listed.T).any()
    for _ in range(1000):  # storage prunes, holds the weights within a range, and rebalances
        held = np.clip(formula * np.outer(scale, scale), high / 199, high)
        held *= weights(adata) > 0
        scale /= np.sqrt(held.sum(axis=1))
    np.testing.assert_allclose(weights(adata), held, rtol=1e-3)
    listed = adata.obsp["distances"]
    columns, values = listed.indices.reshape(300, 14), listed.data.reshape(300, 14)
    chosen = np.take_along_axis(weights(adata), columns, 1)
    np.testing.assert_array_equal(np.sort(chosen), np.sort(weights(adata))[:, -14:])
    np.testing.assert_allclose(
        values**2, -np.take_along_axis(pair, columns, 1) * np.log(chosen), rtol=1e-5
    )
    assert (np.diff(values) >= 0).all()


@pytest.mark.parametrize("forced", [{}, LISTS | {"most_scanned": 800}], ids=["plain", "lists"])
def test_the_depth_term_keeps_shallow_cells_from_choosing_each_other(forced):
    adata = ds.datasets.simulated_counts(
        800, 500, trajectory_share=0, n_clusters=2, median_depth=1000
    )
    depth = np.log(adata.obs["depth"].to_numpy())
    with plan.forced(**forced):
        ds.pp.neighbors(adata)
    plain = ds.pp.neighbors(adata, depth=False, copy=True)
    with_term, without = (np.corrcoef(depth, weights(a) @ depth)[0, 1] for a in (adata, plain))
    assert abs(with_term) < 0.2 < 0.35 < without
    assert adata.uns["neighbors"]["ds"]["depth_repulsion"] > 0


def test_depth_that_a_direction_or_a_region_explains_is_no_contrast():
    draw = np.random.default_rng(0)
    points, own = cloud(600, 2), draw.normal(0, 0.1, 600)
    along = depth_term.unexplained(np.exp(own + points @ [2, -1]), points)
    assert np.corrcoef(along, own)[0, 1] > 0.99
    points[:300] += 100
    walk = graph_of(points).obsp["connectivities"]
    contrast = depth_term.local_contrast(own + (np.arange(600) < 300), walk)
    assert np.corrcoef(contrast, own)[0, 1] > 0.97


def test_n_pcs_and_cosine():
    points = cloud()
    np.testing.assert_array_equal(
        weights(graph_of(points, n_pcs=3)), weights(graph_of(points[:, :3]))
    )
    unit = points / np.linalg.norm(points, axis=1, keepdims=True)
    np.testing.assert_allclose(
        weights(graph_of(points, metric="cosine")), weights(graph_of(unit)), atol=1e-5
    )


def test_key_added_and_copy():
    adata = with_rep(cloud())
    before = snapshot(adata)
    result = ds.pp.neighbors(adata, use_rep="rep", key_added="mine", copy=True)
    assert snapshot(adata) == before
    assert set(result.obsp) == {"mine_connectivities", "mine_distances"}
    for tool, key in ((ds.tl.noise, "a"), (ds.tl.density, "b"), (ds.tl.diffmap, "c")):
        before = snapshot(result)
        changed = tool(result, neighbors_key="mine", key_added=key, copy=True)
        assert snapshot(result) == before
        result = changed
    assert list(result.obs) == ["a_noise", "a_signal", "b"]
    assert result.obsm["c"].shape[1] == len(result.uns["c"]["evals"]) == 15
    assert set(graph_of(cloud(), key_added="neighbors").obsp) == {"connectivities", "distances"}


def test_the_choice_of_representation():
    def chosen(adata):
        return adata.uns["neighbors"]["ds"]["representation"]["key"], adata.uns["neighbors"][
            "params"
        ].get("use_rep")

    raw = counts()
    ds.pp.neighbors(raw)
    assert chosen(raw) == ("X_ds_pca", "X_ds_pca")
    np.testing.assert_array_equal(
        raw.obsm["X_ds_pca"], ds.pp.pca(counts(), copy=True).obsm["X_ds_pca"]
    )
    sc.pp.log1p(logged := counts())
    with one_warning(ds.ArgumentWarning, "`sc.pp.pca`"):
        ds.pp.neighbors(logged)
    assert chosen(logged) == ("X_pca", None)
    assert logged.varm["PCs"].shape == (200, 50)
    raw.obsm["X_pca"] = logged.obsm["X_pca"]
    with one_warning(ds.ArgumentWarning, "use_rep='X_pca'"):
        ds.pp.neighbors(raw)
    ds.pp.neighbors(raw, n_pcs=0)
    assert chosen(raw) == ("", "X")


class Faulty(KNeighborsTransformer):
    """Returns index -1 and infinite distances in some rows, as approximate searches can."""

    def transform(self, X):
        self.asked_ = self.n_neighbors
        result = super().transform(X)
        result.indices[: result.indptr[20]] = -1
        result.data[result.indptr[20] : result.indptr[40]] = np.inf
        return result


@pytest.mark.parametrize("bandwidth", ["adaptive", 1.0])
@pytest.mark.parametrize(
    "transformer",
    [
        "sklearn",
        pytest.param("pynndescent", marks=pytest.mark.pynndescent),
        KNeighborsTransformer(),
        Faulty(),
    ],
)
def test_transformers(transformer, bandwidth):
    points = cloud(400)
    adata = graph_of(points, transformer=transformer, bandwidth=bandwidth)
    assert_doubly_stochastic(adata)
    assert overlap(adata, graph_of(points, bandwidth=bandwidth)).min() > 0.9
    if isinstance(transformer, Faulty):
        assert transformer.asked_ > transformer.n_neighbors == 5


def test_a_transformer_with_another_metric_is_refused():
    adata = with_rep(cloud())
    with refused(adata, ds.InputError, "`transformer`", "manhattan"):
        ds.pp.neighbors(adata, use_rep="rep", transformer=KNeighborsTransformer(metric="manhattan"))


@pytest.mark.parametrize("bandwidth", ["adaptive", "global"])
@pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")
def test_all_precomputed_distances_give_the_graph_of_the_points(bandwidth):
    points = cloud(300)
    adata = with_rep(points)
    ds.pp.neighbors(adata, distances=cdist(points, points), bandwidth=bandwidth)
    expected = tools(graph_of(points, bandwidth=bandwidth))
    assert_same_results(tools(adata), expected, tolerance=1e-5)


@pytest.mark.parametrize("k", [14, 80])
def test_precomputed_neighbours_give_the_kernels_on_their_edges(k):
    points = cloud(300)
    adata, given = with_rep(points), kneighbors_graph(points, k, mode="distance")
    pattern = (given + given.T).toarray() > 0
    ds.pp.neighbors(adata, distances=given, bandwidth=3.0)
    ds.tl.noise(adata)
    w, d = dense.scaled(points, 3.0, pattern)
    np.testing.assert_allclose(weights(adata), w, atol=2e-3)
    np.testing.assert_allclose(adata.obs["ds_noise"], dense.noise(w, d, 3.0, 2), atol=1e-5)

    ds.pp.neighbors(adata, distances=given, perplexity=8, n_neighbors=8)
    assert_doubly_stochastic(adata)
    record = adata.uns["neighbors"]["ds"]
    formula = dense.adaptive(points, record["potential"], record["cell_bandwidth"]) * pattern
    assert not weights(adata)[~pattern].any()
    assert np.median(dense.perplexity(formula)) == pytest.approx(8, rel=0.1)
    assert np.minimum(weights(adata), formula).sum() / 300 > 0.96


def test_precomputed_neighbours_with_hubs():
    points = (
        np.random.default_rng(0).normal(size=(400, 200)) * np.r_[[0.1] * 20, [1] * 380][:, None]
    )
    adata = with_rep(points)
    with one_warning(ds.GraphWarning, "`distances`", "`use_rep`"):
        ds.pp.neighbors(adata, distances=(given := kneighbors_graph(points, 14, mode="distance")))
    assert_doubly_stochastic(adata)
    used = adata.uns["neighbors"]["ds"]["given_distances"].toarray()
    added = (used > 0) & ((given + given.T).toarray() == 0)
    assert added.any()
    assert np.median(used[added] / dense.distances(points)[added]) == pytest.approx(1, abs=0.1)


@plan.forced(**LISTS)
def test_the_seed_drives_the_approximate_search():
    points = cloud(600, 6)
    a, b, c = (
        graph_of(points, **seed).obsp["connectivities"]
        for seed in ({"random_state": 1}, {"rng": 1}, {})
    )
    assert (a != b).nnz == 0 < (a != c).nnz
    assert (
        graph_of(cloud(), rng=np.random.default_rng(0)).uns["neighbors"]["params"]["random_state"]
        > 0
    )


def test_verbosity(caplog):
    logger = sc.settings._root_logger
    logger.addHandler(caplog.handler)
    try:
        graph_of(cloud())
        assert not caplog.records
        sc.settings.verbosity = 2
        graph_of(cloud())
    finally:
        logger.removeHandler(caplog.handler)
    assert any(
        "obsm['rep']" in r.getMessage() and r.levelno == logging.INFO for r in caplog.records
    )
