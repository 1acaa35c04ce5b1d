"""One bandwidth is the paper's, to the letter."""

import numpy as np
import ot
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import dsscanpy as ds

from support.checks import assert_doubly_stochastic, refused, weights
from support.environment import public
from support.paper_case import EPSILON, POINTS, W, exact_and_pruned, solved
from support.small import cloud, graph_of, with_rep


@exact_and_pruned
def test_weights(exact):
    adata = solved(exact)
    assert_doubly_stochastic(adata)
    assert adata.uns["neighbors"]["ds"]["exact"] == exact
    np.testing.assert_allclose(weights(adata), W, atol=1e-7 if exact else 1e-3)
    assert (adata.obsp["connectivities"].nnz == 250 * 249) == exact


def test_three_cells_weigh_each_other_by_half():
    for bandwidth in ("adaptive", "global", 1.0):
        adata = graph_of(np.array([[0.0], [1], [3]]), n_neighbors=3, bandwidth=bandwidth)
        np.testing.assert_allclose(weights(adata), (1 - np.eye(3)) / 2, atol=1e-5)


def test_agrees_with_pot():
    cost = cdist(POINTS, POINTS, "sqeuclidean") + 1e6 * np.eye(250)
    plan = ot.sinkhorn(np.ones(250), np.ones(250), cost, EPSILON, "sinkhorn_log", stopThr=1e-10)
    np.testing.assert_allclose(
        weights(graph_of(POINTS, bandwidth=EPSILON, exact=True)), plan, atol=1e-7
    )


def test_distances_hold_the_heaviest_neighbours():
    adata = graph_of(POINTS, bandwidth=EPSILON, exact=True)
    found = adata.obsp["distances"].indices.reshape(250, 14)
    np.testing.assert_array_equal(np.sort(found), np.sort(np.argsort(-W)[:, :14]))


def test_converges_where_sinkhorn_does_not():
    adata = public("zheng")[::3].copy()
    ds.pp.normalize(adata)
    ds.pp.neighbors(adata, layer="proportions", bandwidth=2e-5, exact=True)
    assert_doubly_stochastic(adata)
    points = adata.layers["proportions"].astype(float)
    gram = (points @ points.T).toarray()
    log_kernel = (2 * gram - np.diag(gram) - np.diag(gram)[:, None]) / 2e-5 - 1e9 * np.eye(
        len(gram)
    )
    u = -logsumexp(log_kernel, axis=1) / 2
    kernel, d = np.exp(log_kernel + u + u[:, None]), np.ones(len(u))
    for _ in range(1000):
        d = np.sqrt(d / (kernel @ d))
    ours = np.abs(weights(adata).sum(axis=1) - 1).max()
    assert ours < 1e-6 < np.abs(d * (kernel @ d) - 1).max()


def test_a_bandwidth_below_rounding_is_refused():
    adata = with_rep(cloud())
    with refused(adata, ds.InputError, "bandwidth=1e-30"):
        ds.pp.neighbors(adata, use_rep="rep", bandwidth=1e-30)
