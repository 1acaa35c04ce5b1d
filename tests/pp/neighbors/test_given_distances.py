"""`distances=` in place of a representation."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.neighbors import kneighbors_graph

import dsscanpy as ds
from dsscanpy._core.affinity.adaptive import depth_term as depth_term

from support import dense
from support.checks import (
    assert_doubly_stochastic,
    assert_same_results,
    one_warning,
    weights,
)
from support.small import cloud, graph_of, tools, with_rep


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


def test_sparse_distances_give_noise_on_their_own_scale():
    points = cloud(400, 30)
    adata, given = with_rep(points), kneighbors_graph(points, 45, mode="distance")
    ds.pp.neighbors(adata, distances=given)
    ds.tl.noise(adata)
    assert adata.obs["ds_noise"].abs().max() < given.max() ** 2
    assert np.corrcoef(adata.obs["ds_noise"], (points**2).sum(axis=1))[0, 1] > 0.9
