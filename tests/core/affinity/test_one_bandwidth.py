"""One bandwidth is the paper's, to the letter."""

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import dsscanpy as ds

from support import dense
from support.checks import assert_doubly_stochastic, refused, weights
from support.environment import public
from support.small import cloud, graph_of

EPSILON = 3.0
POINTS = cloud(250) + 2
W, D = dense.scaled(POINTS, EPSILON)


@pytest.fixture(params=[True, False], ids=["exact", "pruned"])
def adata(request):
    return graph_of(POINTS, bandwidth=EPSILON, exact=request.param)


def test_weights(adata):
    assert_doubly_stochastic(adata)
    exact = adata.uns["neighbors"]["ds"]["exact"]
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


@pytest.mark.parametrize("s", [0.1, 0.5, 1, 1.0005, 2, 30])
def test_estimators(adata, s):
    ds.tl.noise(adata, s=s)
    ds.tl.density(adata, s=s)
    noise = dense.noise(W, D, EPSILON, s)
    np.testing.assert_allclose(adata.obs["ds_density"], dense.density(W, s), rtol=1e-5)
    np.testing.assert_allclose(adata.obs["ds_noise"], noise, atol=1e-5)
    np.testing.assert_allclose(adata.obs["ds_signal"], (POINTS**2).sum(axis=1) - noise, atol=1e-5)


@pytest.mark.parametrize(
    ("s", "constant", "bias"), [(2, np.pi * 3 * 2, 1.5 * np.log(2)), (1, np.pi * np.e * 3, 1.5)]
)
def test_dimension_removes_the_constant_and_the_bias(adata, s, constant, bias):
    ds.tl.noise(adata, s=s, dim=2)
    ds.tl.density(adata, s=s, dim=2)
    np.testing.assert_allclose(adata.obs["ds_density"], dense.density(W, s) / constant, rtol=1e-5)
    np.testing.assert_allclose(
        adata.obs["ds_noise"], dense.noise(W, D, EPSILON, s) - bias, atol=1e-5
    )


def test_standard_density(adata):
    ds.tl.density(adata, normalization="traditional", dim=2, key_added="kde")
    expected = dense.kernel(POINTS, EPSILON).sum(axis=1) / 249 / (np.pi * EPSILON)
    np.testing.assert_allclose(adata.obs["kde"], expected, rtol=1e-8)


def test_an_adaptive_graph_has_the_same_estimators():
    adata = graph_of(POINTS)
    ds.tl.noise(adata, bandwidth=EPSILON)
    np.testing.assert_allclose(adata.obs["ds_noise"], dense.noise(W, D, EPSILON, 2), atol=1e-5)
    automatic = graph_of(POINTS, bandwidth="global")
    for one in (adata, automatic):
        ds.tl.density(one, s=1)
    np.testing.assert_allclose(adata.obs["ds_density"], automatic.obs["ds_density"], rtol=1e-6)
    assert np.median(adata.obs["ds_density"]) * 249 == pytest.approx(250 / 5, rel=0.01)


@pytest.mark.parametrize("alpha", [0, 0.5, 1])
def test_transitions_and_laplacians_use_the_full_kernel(adata, alpha):
    expected = {
        "robust": dense.robust(W, alpha, 2),
        "traditional": dense.traditional(dense.kernel(POINTS, EPSILON), alpha),
    }
    for normalization, matrix in expected.items():
        options = {"alpha": alpha, "normalization": normalization}
        np.testing.assert_allclose(
            ds.tl.transition_matrix(adata, **options).toarray(), matrix, atol=1e-6
        )
        laplacian = 4 * (np.eye(250) - matrix) / EPSILON
        np.testing.assert_allclose(
            ds.tl.laplacian(adata, **options).toarray(), laplacian, atol=1e-6
        )


def test_the_laplacian_and_the_baseline_need_one_bandwidth():
    adata = graph_of(POINTS)
    with refused(adata, ds.InputError, "bandwidth='global'"):
        ds.tl.laplacian(adata)
    with refused(adata, ds.InputError, "bandwidth='global'"):
        ds.tl.transition_matrix(adata, normalization="traditional")


@pytest.mark.parametrize("s", [0.5, 1, 2])
@pytest.mark.parametrize("alpha", [0, 0.5, 1])
@pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")
def test_diffusion_map(s, alpha):
    adata = graph_of(POINTS, bandwidth=EPSILON, exact=True)
    ds.tl.diffmap(adata, alpha=alpha, s=s)
    walk, values, vectors = (
        dense.robust(W, alpha, s),
        adata.uns["diffmap_evals"],
        adata.obsm["X_diffmap"],
    )
    np.testing.assert_allclose(values, np.sort(np.linalg.eigvals(walk).real)[::-1][:15], atol=1e-5)
    np.testing.assert_allclose(walk @ vectors, vectors * values, atol=1e-5)
    np.testing.assert_allclose(np.linalg.norm(vectors, axis=0), 1, atol=1e-5)
    np.testing.assert_allclose(vectors[:, 0], 250**-0.5, atol=1e-6)


def test_corrected_distances(adata):
    ds.tl.corrected_distances(adata, 20)
    noise = dense.noise(W, D, EPSILON, 2)
    expected = (
        cdist(POINTS, POINTS, "sqeuclidean") - noise[:, None] - noise + np.diag([np.inf] * 250)
    )
    found = adata.obsp["ds_corrected_sqdist"]
    np.testing.assert_array_equal(found.indices.reshape(250, 20), np.argsort(expected)[:, :20])
    np.testing.assert_allclose(found.data.reshape(250, 20), np.sort(expected)[:, :20], atol=1e-5)
    assert found.data.min() < 0


def test_distances_hold_the_heaviest_neighbours():
    adata = graph_of(POINTS, bandwidth=EPSILON, exact=True)
    heaviest = -np.sort(-W)[:, :14]
    found = adata.obsp["distances"].data.reshape(250, 14)
    np.testing.assert_allclose(found, np.sqrt(-EPSILON * np.log(heaviest)), atol=1e-5)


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
