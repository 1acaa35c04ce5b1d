"""Every path of the plan, forced on a few hundred cells, against the plain one."""

import gc
import weakref
from unittest.mock import patch

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import eigsh
from sklearn.neighbors import KNeighborsTransformer

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._core.diffusion import eigensolver
from dsscanpy._core.geometry import coordinates
from dsscanpy._core.plan import Plan, SpectrumPlan

from support import dense
from support.checks import assert_doubly_stochastic, one_warning, overlap, weights
from support.small import LISTS, cloud, counts, graph_of, tools, with_rep

POINTS, NEW, EPSILON = cloud(800, 4) + 3, cloud(150, 4, seed=1) + 3, 1.0
W, D = dense.scaled(POINTS, EPSILON)
# Each path's thresholds, and the relative error that it may cost the median cell's density.
PATHS = {
    "plain": ({}, 1e-6),
    "kept distances": ({"wide_columns": 1}, 1e-6),
    "all pairs, in lists": ({**LISTS, "all_pairs_sum_cells": 1000}, 1e-6),
    "lists, all summed": ({**LISTS, "unsampled_cells": 1000}, 0.02),
    "lists, sampled": (LISTS, 0.04),
}
each_path = pytest.mark.parametrize(("forced", "error"), PATHS.values(), ids=PATHS)
pytestmark = pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")


@pytest.mark.parametrize(
    ("shape", "task", "options", "expected"),
    [
        ((5000, 50), "adaptive graph", {}, ("from coordinates", "all pairs", "all pairs")),
        ((5001, 50), "adaptive graph", {}, ("from coordinates", "near lists", "sampled")),
        ((5000, 50), "estimators", {}, ("from coordinates", "all pairs", "all pairs")),
        ((10_000, 50), "estimators", {}, ("from coordinates", "all lists", "all pairs")),
        ((10_001, 50), "estimators", {}, ("from coordinates", "near lists", "sampled")),
        ((10_000, 257), "adaptive graph", {}, ("kept", "all pairs", "all pairs")),
        ((10_001, 257), "adaptive graph", {}, ("from coordinates", "near lists", "sampled")),
        ((20_000, 9), "one-bandwidth graph", {"exact": True}, ("kept", "all pairs", "all pairs")),
        ((20_000, 9), "estimators", {"exact": True}, ("from coordinates", *["all pairs"] * 2)),
        (
            (6000, 9),
            "adaptive graph",
            {"transformer": "sklearn"},
            ("from coordinates", "all lists", "sampled"),
        ),
        (
            (99, 300),
            "adaptive graph",
            {"transformer": object()},
            ("from coordinates", "transformer", "all pairs"),
        ),
    ],
)
def test_the_documented_thresholds(shape, task, options, expected):
    chosen = Plan.for_points(shape, task, **options)
    assert (chosen.distances, chosen.edge_search, chosen.row_sums) == expected


@pytest.mark.parametrize("transformer", [None, "sklearn", KNeighborsTransformer()])
@each_path
def test_the_adaptive_graph(forced, error, transformer):
    with plan.forced(**forced):
        adata = graph_of(POINTS, transformer=transformer)
    assert_doubly_stochastic(adata)
    plain = graph_of(POINTS)
    shared = overlap(adata, plain)
    assert shared.mean() > (0.96 if forced or transformer else 0.9999)
    assert shared.min() > 0.7
    for name in ("potential", "cell_bandwidth"):
        found, expected = (a.uns["neighbors"]["ds"][name] for a in (adata, plain))
        assert np.corrcoef(found, expected)[0, 1] > 0.95


def test_a_short_search_reports_its_recall(monkeypatch):
    monkeypatch.setattr("dsscanpy._core.search.shared_neighbors._MOST_PAIRS", 0)
    points = cloud(1200, 30)
    with plan.forced(**{**LISTS, "most_scanned": 200, "widest_scan": 200}):
        whole = graph_of(points, transformer="sklearn")
        with one_warning(ds.ConvergenceWarning, "%", "transformer='sklearn'"):
            short = graph_of(points)
    record = short.uns["neighbors"]["ds"]
    formula = dense.adaptive(points, record["potential"], record["cell_bandwidth"])
    heaviest = formula * (formula >= np.sort(formula)[:, [-15]])
    found = (heaviest * (weights(short) > 0)).sum(axis=1) / heaviest.sum(axis=1)
    assert whole.uns["neighbors"]["ds"]["recall"] > 0.999
    assert record["recall"] == pytest.approx(found.mean(), abs=0.04)


@each_path
def test_one_bandwidth(forced, error):
    with plan.forced(**forced):
        adata = graph_of(POINTS, bandwidth=EPSILON)
        ds.tl.noise(adata)
        ds.tl.density(adata, s=1)
        ds.tl.density(adata, normalization="traditional", key_added="plain")
        ds.tl.corrected_distances(adata, 5)
    assert_doubly_stochastic(adata)
    assert adata.uns["neighbors"]["ds"]["scalings"]["graph"]["all_pairs"] == (error < 1e-3)
    assert np.minimum(weights(adata), W).sum(axis=1).mean() > 0.995 - error
    noise = dense.noise(W, D, EPSILON, 2)
    expected = {
        "ds_density": dense.density(W, 1),
        "plain": dense.kernel(POINTS, EPSILON).sum(1) / 799,
    }
    for name, truth in expected.items():
        assert np.median(np.abs(adata.obs[name] / truth - 1)) < error
    assert np.median(np.abs(adata.obs["ds_noise"] - noise)) < 1.5 * error * EPSILON
    listed, found = adata.obsp["ds_corrected_sqdist"].tocoo(), adata.obs["ds_noise"].to_numpy()
    corrected = dense.distances(POINTS) - found - found[:, None]
    np.testing.assert_allclose(listed.data, corrected[listed.row, listed.col], atol=1e-4)


def test_few_stored_entries_are_the_heaviest():
    with plan.forced(stored_entries=1):
        adata = graph_of(POINTS, bandwidth=EPSILON)
    heaviest = np.sort(W)[:, [-64]] <= W
    stored = weights(adata) > 0
    assert not (stored & ~(heaviest | heaviest.T)).any()
    assert adata.uns["neighbors"]["ds"]["kept_mass"] == pytest.approx(W[stored].sum() / 800, 1e-4)
    assert W[stored].sum() > 0.999 * W[heaviest | heaviest.T].sum()


@pytest.mark.parametrize("alpha", [0, 1])
def test_walks_on_the_stored_edges(alpha):
    with plan.forced(**LISTS, stored_entries=1):
        adata = graph_of(POINTS, bandwidth=EPSILON)
        plain = ds.tl.transition_matrix(adata, alpha=alpha, normalization="traditional")
        robust = ds.tl.transition_matrix(adata, alpha=alpha)
        ds.tl.density(adata)
    stored, q = weights(adata), adata.obs["ds_density"].to_numpy()
    expected = dense.traditional(dense.kernel(POINTS, EPSILON) * (stored > 0), alpha)
    np.testing.assert_allclose(plain.toarray(), expected, atol=1e-6)
    expected = dense.stochastic(stored / np.outer(q, q) ** (alpha - 0.5))
    np.testing.assert_allclose(robust.toarray(), expected, atol=1e-6)


@pytest.mark.parametrize("bandwidth", ["adaptive", EPSILON])
@each_path
def test_new_cells(forced, error, bandwidth):
    def mapped():
        reference = graph_of(POINTS, bandwidth=bandwidth)
        reference.obs["x"] = POINTS[:, 0]
        for tool in (ds.tl.noise, ds.tl.density):
            tool(reference, bandwidth=EPSILON)
        return ds.tl.ingest(with_rep(NEW), reference, obs="x", copy=True).obs

    with plan.forced(**forced):
        found = mapped()
    rows = np.exp(-dense.distances(NEW, POINTS) / EPSILON) * D
    density = 1 / (dense.stochastic(rows) ** 2).sum(axis=1) / 799
    assert np.median(np.abs(found["ds_density"] / density - 1)) < error
    # The graph is searched in lists, even where its estimators are exact.
    in_lists = "list_size" in forced and bandwidth == "adaptive"
    assert np.median(np.abs(found["x"] - mapped()["x"])) < max(error, 0.01 * in_lists)
    assert np.corrcoef(found["x"], NEW[:, 0])[0, 1] > 0.95


@pytest.mark.parametrize("alpha", [0.5, 1])
@pytest.mark.parametrize("dense_cells", [1000, 0])
@pytest.mark.parametrize("double_cells", [1000, 0])
@pytest.mark.parametrize("reorder_cells", [1000, 0])
def test_the_diffusion_map(alpha, dense_cells, double_cells, reorder_cells):
    adata = graph_of(POINTS[:400])
    with plan.forced(
        dense_eigen_cells=dense_cells,
        dense_fallback_cells=0,
        double_eigen_cells=double_cells,
        reorder_cells=reorder_cells,
    ):
        chosen = SpectrumPlan.for_graph(400, adata.obsp["connectivities"].nnz)
        ds.tl.diffmap(adata, alpha=alpha)
    assert (chosen.reordered, chosen.precision == np.float32) == (
        not reorder_cells,
        not double_cells,
    )
    ds.tl.density(adata)
    walk = dense.stochastic(weights(adata) * adata.obs["ds_density"].to_numpy() ** (0.5 - alpha))
    values, vectors = adata.uns["diffmap_evals"], adata.obsm["X_diffmap"]
    np.testing.assert_allclose(values, np.sort(np.linalg.eigvals(walk).real)[::-1][:15], atol=1e-5)
    np.testing.assert_allclose(walk @ vectors, vectors * values, atol=3e-5)
    assert (vectors.max(axis=0) == np.abs(vectors).max(axis=0)).all()


def _cloud_with_a_rare_type(generator):
    points = generator.normal(size=(32_000, 10)) * np.linspace(2, 1, 10)
    points[:20] = points[:20] / 3 + 5 * np.eye(1, 10, 9)
    return points


def _thin_line(generator):
    return np.c_[1000 * generator.random(32_000), generator.normal(0, 0.02, (32_000, 3))]


@pytest.mark.filterwarnings("ignore::dsscanpy.GraphWarning")
@pytest.mark.parametrize(
    ("make", "solver", "coarse"),
    [
        (_cloud_with_a_rare_type, {"which": "LA"}, lambda n: n < 1000),
        (_thin_line, {"sigma": 1 + 1e-6}, lambda n: n > 2000),
    ],
)
def test_lists_start_the_eigenvectors_only_where_they_hide_none(make, solver, coarse):
    points = make(np.random.default_rng(0))
    with plan.forced(list_size=56):
        adata = graph_of(points, n_neighbors=8)
    with patch.object(eigensolver, "_solve", wraps=eigensolver._solve) as solves:
        ds.tl.diffmap(adata, alpha=0.5)
    assert coarse(solves.call_args_list[1].args[0].shape[0])
    walk = adata.obsp["connectivities"].astype(float)
    scale = sparse.diags(np.ravel(walk.sum(axis=1)) ** -0.5)
    values, vectors = eigsh(scale @ walk @ scale, 8, v0=points[:, 1], **solver)
    moving = values < 1 - 1e-10
    assert np.abs(adata.obsm["X_diffmap"].T @ vectors[:, moving]).max(axis=0).min() > 0.98


def test_small_blocks_give_the_same_components():
    with plan.forced(block_entries=2000):
        found = ds.pp.pca(counts(), 10, copy=True)
    expected = ds.pp.pca(counts(), 10, copy=True)
    np.testing.assert_allclose(found.obsm["X_ds_pca"], expected.obsm["X_ds_pca"], atol=1e-4)
    np.testing.assert_allclose(found.obs["ds_left_out"], expected.obs["ds_left_out"], rtol=1e-4)


def test_wide_distances_are_reused_and_go_with_their_cells(monkeypatch):
    made, all_distances = [], coordinates.all_distances

    def counting(*arguments):
        made.append(weakref.ref(result := all_distances(*arguments)))
        return result

    monkeypatch.setattr(coordinates, "all_distances", counting)
    adata = tools(graph_of(cloud(100, 300), bandwidth="global"))
    assert len(made) == 1
    ds.pp.neighbors(adata, use_rep="rep", metric="cosine")
    assert [kept() is None for kept in made] == [True, False]
    del adata
    gc.collect()
    assert made[1]() is None
