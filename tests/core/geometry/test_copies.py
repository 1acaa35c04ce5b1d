"""Identical cells are solved as one, and share its weight."""

import numpy as np
import pytest
from scipy import sparse

import dsscanpy as ds

from support import scores
from support.checks import (
    any_warnings,
    assert_doubly_stochastic,
    assert_finite_results,
    one_warning,
    weights,
)
from support.small import cloud, graph_of, tools

KERNELS = pytest.mark.parametrize("bandwidth", ["adaptive", "global"])


@KERNELS
@pytest.mark.parametrize("n_copies", [1, 4, 99])
def test_identical_cells(bandwidth, n_copies):
    points = cloud(300, 30)
    with one_warning(ds.GraphWarning, f"{n_copies + 1} cells"):
        adata = graph_of(np.vstack([points, points[[0] * n_copies]]), bandwidth=bandwidth)
    assert_doubly_stochastic(adata)
    ds.tl.noise(adata)
    alone = ds.tl.noise(graph_of(points, bandwidth=bandwidth), copy=True).obs["ds_noise"].iloc[0]
    np.testing.assert_allclose(adata.obs["ds_noise"].iloc[[0, -1]], alone, rtol=1e-6)
    assert sparse.csgraph.connected_components(adata.obsp["connectivities"])[0] == 1


@pytest.mark.parametrize(
    "options", [{}, {"bandwidth": "global"}, {"bandwidth": 5.0, "exact": True}]
)
def test_every_cell_twice(options):
    with one_warning(ds.GraphWarning, "200 cells"):
        adata = graph_of(np.tile(cloud(100), (2, 1)), **options)
    assert_doubly_stochastic(adata)
    with any_warnings():
        assert_finite_results(tools(adata))
    np.testing.assert_allclose(ds.tl.transition_matrix(adata, alpha=1).sum(axis=1), 1)


def test_copies_share_the_weight_of_one_cell():
    points = cloud(300, 4)
    with one_warning(ds.GraphWarning, "4 cells"):
        found = weights(graph_of(np.vstack([points, points[[0] * 3]]), bandwidth=1.0))
    alone = weights(graph_of(points, bandwidth=1.0))[1:, 0]
    together = found[1:300, [0, 300, 301, 302]].sum(axis=1)
    np.testing.assert_allclose(together, alone, rtol=0.05, atol=1e-4)


def test_one_copy_leaves_wide_rows_wide():
    points = cloud(600, 20)
    with one_warning(ds.GraphWarning, "2 cells"):
        copied = graph_of(np.vstack([points, points[:1]]), n_neighbors=100)
    alone = graph_of(points, n_neighbors=100)
    assert scores.perplexity(copied) == pytest.approx(scores.perplexity(alone), rel=0.02)
