"""The near-linear paths against exact ones."""

import signal
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest
from scipy.sparse.linalg import eigsh

import dsscanpy as ds
from dsscanpy._core import plan
from dsscanpy._core.runtime import progress

from benchmarks.speed import workloads
from support.checks import any_warnings, assert_doubly_stochastic
from support.small import cloud, graph_of, tools


@plan.forced(
    all_pairs_search_cells=1000, all_pairs_sum_cells=1000, fewest_scanned=800, affordable_pairs=0
)
def test_follows_exact_search_and_all_pairs():
    figures = workloads.accuracy("continuous", 4000)
    assert figures["mass kept"] > 0.95
    for name in ("noise", "density"):
        assert figures[f"{name}: Spearman"] > 0.98
        assert figures[f"{name}: rare cells"] < 0.05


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
    vectors, values = adata.obsm["X_diffmap"], adata.uns["diffmap_evals"]
    misfit = adata.obsp["connectivities"] @ vectors - vectors * values
    assert np.linalg.norm(misfit, axis=0).max() < 5e-5


@pytest.mark.parametrize("width", [1, 3])
def test_crowded_eigenvalues(width):
    adata = graph_of(np.random.default_rng(0).random((8000, width)), n_neighbors=25)
    with any_warnings():
        ds.tl.diffmap(adata)
    graph, vectors = adata.obsp["connectivities"].astype(float), adata.obsm["X_diffmap"]
    walk = graph.multiply(1 / graph.sum(axis=1))
    truth = np.sort(
        eigsh((walk + walk.T).tocsc() / 2, 15, sigma=1.0001, return_eigenvectors=False)
    )[::-1]
    np.testing.assert_allclose(1 - adata.uns["diffmap_evals"], 1 - truth, rtol=0.01, atol=3e-7)
    assert (
        np.linalg.norm(graph @ vectors - vectors * adata.uns["diffmap_evals"], axis=0).max() < 5e-5
    )


def test_progress_bars_can_be_turned_off(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LINE_SECONDS", 0)
    graph_of(cloud())
    assert capsys.readouterr().err == ""
    ds.settings.progress = True
    graph_of(cloud())
    assert "neighbors" in capsys.readouterr().err


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_leaves_adata_unchanged():
    code = """
import signal, anndata, numpy as np, scanpy as sc, dsscanpy as ds
from dsscanpy._core import plan
signal.signal(signal.SIGINT, signal.default_int_handler)
sc.settings.n_jobs = 2
adata = anndata.AnnData(np.random.default_rng(0).random((400_000, 40), dtype="float32"))
with plan.forced(all_pairs_sum_cells=100):
    ds.pp.neighbors(adata[:600].copy(), bandwidth="global")
print("solving", flush=True)
try:
    ds.pp.neighbors(adata, bandwidth="global")
except KeyboardInterrupt:
    print("interrupted", list(adata.obsp), list(adata.uns))
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout.readline() == "solving\n"
        time.sleep(2)
        child.send_signal(signal.SIGINT)
        assert child.communicate(timeout=15)[0] == "interrupted [] []\n"
