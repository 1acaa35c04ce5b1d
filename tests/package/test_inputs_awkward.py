"""Inputs that work, some of them with a warning."""

import numpy as np
import pytest
from scipy import sparse

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._core.affinity.one_bandwidth import exact_solve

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


@pytest.mark.parametrize("sizes", [(500, 300, 100), (40,) * 20])
def test_a_graph_in_pieces(sizes):
    adata = graph_of(np.vstack([cloud(n, seed=k) + 100 * k for k, n in enumerate(sizes)]))
    with one_warning(ds.GraphWarning, f"{len(sizes)} pieces", ", ".join(map(str, sizes[:3]))):
        ds.tl.diffmap(adata)
    values, vectors = adata.uns["diffmap_evals"], adata.obsm["X_diffmap"]
    assert (values > 1 - 1e-6).sum() == min(len(sizes), 15)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(weights(adata))[::-1][:15], atol=1e-5)
    np.testing.assert_allclose(vectors.T @ vectors, np.eye(15), atol=1e-4)


def test_a_component_on_a_handful_of_cells():
    adata = graph_of(np.vstack([cloud(300), cloud(3, seed=1) / 10 + 4]), bandwidth=3.0)
    with one_warning(ds.GraphWarning, "adaptive"):
        ds.tl.diffmap(adata)


@pytest.mark.parametrize("kind", ["each count", "each cell", "subtracted"])
def test_counts_corrected_for_ambient_rna(kind):
    adata, generator = counts(), np.random.default_rng(0)
    if kind == "each count":
        adata.X.data *= generator.uniform(0.7, 1, adata.X.nnz)
    elif kind == "each cell":
        adata.X = sparse.diags(generator.uniform(0.8, 1, 300)) @ adata.X
    else:
        plain = adata.X.toarray()
        adata.X = np.maximum(plain - 0.05 * np.outer(plain.sum(1), plain.sum(0) / plain.sum()), 0)
    with one_warning(ds.CountsWarning, "300 cell", "check_counts=False"):
        ds.pp.pca(adata)
    assert_finite_results(analysed(adata, check_counts=False))


def test_antibodies_are_left_out_unless_masked_in():
    adata = counts()
    adata.var["feature_types"] = ["Antibody Capture"] * 20 + ["Gene Expression"] * 180
    with one_warning(ds.CountsWarning, "20 features", "`mask_var`"):
        ds.pp.pca(adata)
    ds.pp.pca(adata, mask_var=np.ones(200, bool), key_added="all")
    for key, genes in (("X_ds_pca", slice(20, None)), ("all", slice(None))):
        expected = ds.pp.pca(counts()[:, genes], copy=True).obsm["X_ds_pca"]
        np.testing.assert_allclose(adata.obsm[key], expected, atol=1e-5)


@pytest.mark.parametrize(
    ("bandwidth", "verdict"), [(1e-3, "small"), (1e-7, "small"), (1e9, "large")]
)
def test_an_extreme_bandwidth_is_kept(bandwidth, verdict):
    with one_warning(ds.GraphWarning, verdict):
        adata = graph_of(cloud(), bandwidth=bandwidth)
    assert adata.uns["neighbors"]["ds"]["bandwidth"] == bandwidth
    assert_doubly_stochastic(adata)


def test_a_missed_tolerance_is_reported(monkeypatch):
    monkeypatch.setattr(exact_solve, "_MOST_PASSES", 2)
    with one_warning(ds.ConvergenceWarning, "200 cells", "`bandwidth`"):
        adata = graph_of(cloud(), bandwidth=2.0)
    assert not adata.uns["neighbors"]["ds"]["converged"]
