"""A solve with one bandwidth says when it is degenerate or has not converged."""

import pytest

import dsscanpy as ds
from dsscanpy._core.affinity.one_bandwidth import exact_solve

from support.checks import (
    assert_doubly_stochastic,
    one_warning,
)
from support.small import cloud, graph_of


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
