"""Inputs that work, some of them with a warning."""

import numpy as np
import pytest
from scipy import sparse

import dsscanpy as ds
from dsscanpy._core import plan

from support.checks import (
    any_warnings,
    assert_doubly_stochastic,
    assert_finite_results,
    one_warning,
    weights,
)
from support.small import analysed, cloud, counts, graph_of, tools

KERNELS = pytest.mark.parametrize("bandwidth", ["adaptive", "global"])
SHAPES = {
    "outlier": lambda: np.vstack([cloud(600), np.full((1, 6), 1000)]),
    "several outliers": lambda: np.vstack([cloud(600), 1000 * cloud(6, seed=1)]),
    **{
        f"far group of {k}": lambda k=k: np.vstack([cloud(600), cloud(k, seed=1) + 100])
        for k in (2, 3, 12)
    },
    "two scales": lambda: np.vstack([cloud(350), 1000 * cloud(300, seed=1) + 1e4]),
    "nested scales": lambda: np.vstack([cloud(350), 1000 * cloud(300, seed=1)]),
    "grid": lambda: np.indices((25, 25)).reshape(2, -1).T,
    "line": lambda: cloud(600, 1),
    "even line": lambda: np.arange(600)[:, None],
    "plane": lambda: cloud(600, 2),
    "star": lambda: np.eye(251, 250),
    "noisy star": lambda: np.eye(251, 250) + cloud(251, 250) / 1000,
    "spokes": lambda: np.vstack([np.zeros(100), np.random.default_rng(0).normal(size=(600, 100))]),
    "heavy tails": lambda: np.random.default_rng(0).standard_cauchy((600, 5)),
    "near copies": lambda: np.vstack([cloud(500), cloud(500)[0] + 1e-6 * cloud(100)]),
}


@KERNELS
@pytest.mark.parametrize("search", ["all pairs", "lists"])
@pytest.mark.parametrize("shape", SHAPES)
def test_hard_shapes(shape, bandwidth, search):
    most = 100 if search == "lists" else 1000
    with any_warnings(), plan.forced(all_pairs_search_cells=most, all_pairs_sum_cells=most):
        adata = tools(graph_of(SHAPES[shape](), bandwidth=bandwidth))
    assert_doubly_stochastic(adata)
    assert_finite_results(adata)
    if bandwidth == "adaptive":
        stored = adata.obsp["connectivities"].data
        assert stored.min() >= stored.max() / 200


def test_one_very_deep_cell():
    adata = counts()
    adata.X = sparse.diags(np.r_[1000, np.ones(299)]) @ adata.X
    assert_doubly_stochastic(analysed(adata))
    assert_finite_results(adata)


def test_a_small_far_group_keeps_to_itself():
    adata = graph_of(np.vstack([cloud(600), cloud(8, seed=1) + 100]))
    assert weights(adata)[600:, :600].sum() / 8 < 0.04


@pytest.mark.parametrize("n", [3, 4, 10])
def test_few_cells(n):
    adata = counts()[:n].copy()
    with one_warning(ds.ArgumentWarning, "n_comps=50", f" {n - 1}."):
        ds.pp.pca(adata)
    with one_warning(ds.ArgumentWarning, "n_neighbors=15", f" {n}:"):
        ds.pp.neighbors(adata)
    with one_warning(ds.ArgumentWarning, "n_comps=15", f" {n},"):
        tools(adata)
    assert_doubly_stochastic(adata)
    assert_finite_results(adata)
