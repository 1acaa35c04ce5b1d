"""Scanpy's call: each keyword is honoured."""

import inspect
import logging

import numpy as np
import pytest
import scanpy as sc

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._core.affinity.adaptive import depth_term as depth_term

from support import dense, scores
from support.checks import (
    assert_doubly_stochastic,
    snapshot,
    weights,
)
from support.small import LISTS, cloud, graph_of, with_rep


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
    assert (np.diff(values) >= 0).all()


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


def test_long_lists_leave_narrow_rows_narrow():
    adata = graph_of(cloud(600, 20), n_neighbors=100, perplexity=10)
    assert_doubly_stochastic(adata)
    reached = np.median(dense.perplexity(weights(adata)))
    assert reached == pytest.approx(10, rel=0.15)
    assert adata.uns["neighbors"]["ds"]["perplexity_reached"] == pytest.approx(reached, rel=0.01)
