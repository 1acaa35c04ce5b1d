"""The near-linear paths against exact ones."""

import tracemalloc

import numpy as np
import pytest
from scipy.stats import spearmanr

import dsscanpy as ds
from dsscanpy._core import plan

from support import makers
from support.checks import any_warnings, assert_doubly_stochastic
from support.small import graph_of, tools


def test_follows_exact_search_and_all_pairs():
    def solved(most_for_all_pairs, bandwidth):
        with plan.forced(
            all_pairs_search_cells=most_for_all_pairs,
            all_pairs_sum_cells=most_for_all_pairs,
            fewest_scanned=800,
            affordable_pairs=0,
        ):
            adata = graph_of(points)
            ds.tl.noise(adata, bandwidth=bandwidth)
            ds.tl.density(adata, bandwidth=bandwidth)
        return adata, adata.uns["neighbors"]["ds"]

    points, rare = makers.noisy_points("continuous", 4000).X, slice(20)
    points[rare] = 12 + np.random.default_rng(1).normal(size=(20, 50))
    fast, record = solved(1000, None)
    exact, exact_record = solved(4000, record["tools"]["noise"]["bandwidth"])
    assert (record["approximate"], exact_record["approximate"]) == (True, False)
    kept = exact.obsp["connectivities"].multiply(fast.obsp["connectivities"] > 0)
    assert kept.sum() / 4000 > 0.95
    for name in ("ds_noise", "ds_density"):
        values, truth = fast.obs[name].to_numpy(), exact.obs[name].to_numpy()
        unit = truth if name == "ds_density" else np.median(np.abs(truth))
        assert spearmanr(values, truth)[0] > 0.98
        assert np.median((np.abs(values - truth) / unit)[rare]) < 0.05


@pytest.mark.parametrize(("bandwidth", "n"), [("adaptive", 31_000), ("global", 14_000)])
@plan.forced(stored_entries=1)
def test_right_results_with_no_array_of_all_pairs(bandwidth, n):
    adata = ds.datasets.circle(n, 60)
    tracemalloc.start()
    ds.pp.neighbors(adata, use_rep="X", bandwidth=bandwidth)
    with any_warnings():
        tools(adata)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * n
    assert_doubly_stochastic(adata)
    assert adata.uns["neighbors"]["ds"]["approximate"]
    assert np.corrcoef(adata.obs["ds_noise"], adata.obs["noise"])[0, 1] > 0.97
    vectors = adata.obsm["X_diffmap"]
    values = adata.uns["neighbors"]["ds"]["tools"]["diffmap"]["eigenvalues"]
    misfit = adata.obsp["connectivities"] @ vectors - vectors * values
    assert np.linalg.norm(misfit, axis=0).max() < 5e-5
