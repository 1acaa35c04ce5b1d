"""`obsp["distances"]` holds what scanpy would give for the same pairs of cells."""

import numpy as np
import pytest
import scanpy as sc
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.neighbors import kneighbors_graph

import dsscanpy as ds
from dsscanpy._core import plan

from support.checks import one_warning
from support.small import LISTS, cloud, counts, graph_of, with_rep


def assert_distances(adata, truth):
    listed = adata.obsp["distances"]
    columns, values = (part.reshape(adata.n_obs, 14) for part in (listed.indices, listed.data))
    np.testing.assert_allclose(values, np.take_along_axis(truth, columns, 1), rtol=1e-5, atol=1e-12)
    assert (np.diff(values) >= 0).all()
    assert (values.astype(np.float32) ** 2 > 0).all()


@pytest.mark.parametrize("bandwidth", ["adaptive", "global"])
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
@pytest.mark.parametrize("limits", [{}, LISTS])
def test_in_the_first_columns(bandwidth, metric, limits):
    points = cloud(400, 8)
    with plan.forced(**limits):
        adata = graph_of(points, n_pcs=6, metric=metric, bandwidth=bandwidth)
    assert_distances(adata, cdist(points[:, :6], points[:, :6], metric))


def test_in_a_representation_as_it_was_before_depth_was_discounted():
    adata = counts()
    adata.obsm["theirs"] = points = sc.pp.pca(adata.X.log1p().toarray(), 20)
    ds.pp.neighbors(adata, use_rep="theirs")
    assert set(adata.uns["neighbors"]["ds"]["corrections"]) == {"depth", "shrinkage"}
    assert_distances(adata, cdist(points, points))


def test_in_a_sparse_layer():
    adata = counts(200, 400)
    ds.pp.normalize(adata)
    ds.pp.neighbors(adata, layer="proportions")
    points = adata.layers["proportions"].toarray()
    assert_distances(adata, cdist(points, points))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_identical_cells_keep_their_entries(form):
    points = cloud(150, 300)[np.r_[:150, :5]]
    with one_warning(ds.GraphWarning, "10 cells"):
        adata = graph_of(form(points))
    assert_distances(adata, cdist(points, points))


@pytest.mark.parametrize("n_given", [None, 45])
def test_given_distances(n_given):
    points = cloud()
    truth, adata = cdist(points, points, "cityblock"), with_rep(points)
    given = kneighbors_graph(points, n_given, mode="distance", p=1) if n_given else truth
    ds.pp.neighbors(adata, distances=given)
    assert_distances(adata, truth)
