"""Rows are evened out where noise ranks them, and only there."""

from types import SimpleNamespace

import numpy as np
import pytest
from anndata import AnnData

import dsscanpy as ds
from dsscanpy._core.affinity.adaptive import even
from dsscanpy._core.sparse.edges import Edges

from support.checks import assert_doubly_stochastic, weights
from support.dense import perplexity
from support.small import cloud, graph_of


def test_closure_equals_the_dense_formula():
    matrix = graph_of(cloud(300)).obsp["connectivities"]
    w = matrix.toarray().astype(float)
    closed, two_steps = even.closure(Edges.of(matrix), matrix.data)
    np.testing.assert_allclose(two_steps, (w @ w)[w > 0], rtol=1e-4, atol=1e-9)
    np.testing.assert_allclose(
        closed, w @ w @ (w @ w * (w + np.eye(300) > 0)).sum(axis=1), rtol=1e-4
    )


@pytest.fixture(scope="module")
def cells():
    """One large type and, in the last 12 cells, a small one."""
    generator = np.random.default_rng(0)
    profiles = generator.dirichlet(np.ones(500), 2)
    profiles[1] = (3 * profiles[0] + profiles[1]) / 4
    rates = generator.lognormal(6.5, 0.3, (1200, 1)) * profiles[(np.arange(1200) >= 1188) * 1]
    return ds.pp.pca(AnnData(generator.poisson(rates)), copy=True)


def test_a_large_type_is_evened_and_a_small_one_keeps_to_itself(cells, monkeypatch):
    default, plain = (ds.pp.neighbors(cells, perplexity=p, copy=True) for p in (None, 15))
    assert_doubly_stochastic(default)
    assert np.median(perplexity(weights(plain))) < 15 < 25 < np.median(perplexity(weights(default)))
    assert ((weights(default) > 0) == (weights(plain) > 0)).mean() > 0.9999
    assert default.uns["neighbors"]["ds"]["kept_mass"] == pytest.approx(
        plain.uns["neighbors"]["ds"]["kept_mass"], abs=0.01
    )
    listed, expected = (adata.obsp["distances"] > 0 for adata in (default, plain))
    assert listed.multiply(expected).sum() > 0.97 * expected.sum()
    assert listed.sum(axis=0).min() > 0
    monkeypatch.setattr(even, "_CLOSED", 9)
    monkeypatch.setattr(even, "_OPEN", 8)
    leaks = [weights(a)[1188:, :1188].sum() for a in (default, ds.pp.neighbors(cells, copy=True))]
    assert leaks[0] < 0.7 * leaks[1]
    assert np.median(perplexity(weights(default))[1188:]) < 20


def test_no_weight_jumps_where_an_edge_is_pruned():
    matrix = graph_of(cloud(600, 30)).obsp["connectivities"]
    values = np.log(matrix.data)
    floor = np.quantile(values, 0.2)
    solution = SimpleNamespace(
        edges=Edges.of(matrix), log_weights=values.copy(), perplexity=15, contrasts=[]
    )
    even.even(solution, floor)
    change = solution.log_weights - values
    assert not change[values < floor].any()
    assert np.abs(change[values < floor + 0.01]).max() < 0.05 < 0.5 < change.max()
