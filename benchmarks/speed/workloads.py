"""The jobs that `speed.py` runs, one per process. Each returns its figures by name."""

from __future__ import annotations

import json
import re
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy.io import mmwrite
from scipy.stats import spearmanr

import dsscanpy as ds
from dsscanpy._core import plan

from benchmarks import harness
from benchmarks.quality import batches
from support import makers

Figures = dict[str, float]
_WARM_UP_CELLS = 12_000  # enough to reach the approximate paths of both sides


def counts(n: int, n_rare: int = 0) -> AnnData:
    """Counts of 10,000 genes at a median depth of 2,000."""
    return ds.datasets.simulated_counts(n, 10_000, n_clusters=8, n_rare=n_rare)


def seconds(work: Callable[..., object], *arguments: object, **options: object) -> float:
    """Wall time."""
    start = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - start


def peak() -> float:
    """The process's largest resident memory so far, in GiB (Linux)."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20


def pipeline(side: str, path: str) -> Figures:
    """From counts to the diffusion map."""
    stages = {"components, s": ds.pp.pca, "neighbors, s": ds.pp.neighbors}
    stages["noise and density, s"] = lambda adata: (ds.tl.noise(adata), ds.tl.density(adata))
    stages["diffusion map, s"] = ds.tl.diffmap
    if side == "scanpy":
        stages = {"components, s": makers.scanpy_pca, "neighbors, s": sc.pp.neighbors}
        stages["diffusion map, s"] = sc.tl.diffmap
    warm = ds.datasets.simulated_counts(_WARM_UP_CELLS, 300, median_depth=200, trajectory_share=1)
    for stage in stages.values():
        stage(warm)
    del warm
    adata = anndata.read_h5ad(path, backed="r" if side == "backed" else None)
    times = {name: seconds(stage, adata) for name, stage in stages.items()}
    return {**times, "total, s": sum(times.values()), "peak memory, GiB": peak()}


def one_line(path: str) -> Figures:
    """Both graphs on scanpy's PCA. Ours has to recover the depth from the logs."""
    adata, times = anndata.read_h5ad(path), {}
    makers.scanpy_pca(adata)
    for side in (ds, sc):
        side.pp.neighbors(adata[:_WARM_UP_CELLS].copy())
        times[side.__name__] = min(seconds(side.pp.neighbors, adata) for _ in range(3))
    return times


def write_inputs(folder: str) -> Figures:
    """The same counts as a table of genes by cells, and as an unzipped 10x folder."""
    adata, root = ds.datasets.simulated_counts(20_000, 20_000), Path(folder)
    by_gene = adata.X.T.tocsr().astype(np.int32)
    with (root / "counts.csv").open("w") as file:
        print("", *adata.obs_names, sep=",", file=file)
        for name, row in zip(adata.var_names, by_gene, strict=True):
            print(name, ",".join(map(str, row.toarray()[0].tolist())), sep=",", file=file)
    (root / "10x").mkdir()
    mmwrite(root / "10x/matrix.mtx", by_gene, symmetry="general")
    (root / "10x/genes.tsv").write_text("".join(f"{g}\t{g}\n" for g in adata.var_names))
    (root / "10x/barcodes.tsv").write_text("\n".join(adata.obs_names))
    return {"GiB": 8 * by_gene.nnz / 2**30}


def read(path: str, side: str) -> Figures:
    """One input, into memory."""
    table = path.endswith(".csv")
    peer = partial(pd.read_csv, index_col=0) if table else getattr(sc, "io", sc).read_10x_mtx
    return {"seconds": seconds(ds.read if side == "ours" else peer, path), "peak": peak()}


def batch_pca(path: str) -> Figures:
    """From counts in 20 batches to corrected components."""
    cells = anndata.read_h5ad(path)
    cells = makers.with_batches(cells, np.random.default_rng(0).integers(20, size=cells.n_obs), 0.3)
    for adata in (cells[:3000].copy(), cells):
        peer = seconds(lambda adata=adata: batches.harmonised(batches.scanpy_components(adata)))
        times = {"ours": seconds(ds.pp.pca, adata, batch_key="batch"), "peer": peer}
    return times


def abundance(path: str, paired: bool) -> Figures:  # noqa: FBT001
    """50 samples, which differ in their types as donors do, so that the widest setting is taken."""
    cells, generator = anndata.read_h5ad(path), np.random.default_rng(0)
    chances = generator.dirichlet(np.ones(50), len(cells.obs["label"].cat.categories)).cumsum(
        axis=1
    )
    sample = (generator.random((cells.n_obs, 1)) > chances[cells.obs["label"].cat.codes]).sum(
        axis=1
    )
    cells.obs = cells.obs.assign(
        sample=sample, treated=sample % 2 == 1, donor=(sample // 2).astype(str)
    )
    ds.pp.pca(cells)
    design = {"sample_key": "sample", "covariates": "donor" if paired else None}
    for adata in (cells[:_WARM_UP_CELLS].copy(), cells):
        peer = seconds(ds.pp.neighbors, adata)
        times = {"ours": seconds(ds.tl.abundance, adata, "treated", **design), "peer": peer}
    return times


def exact() -> Figures:
    """Both sides from coordinates to the whole matrix, with row sums within 1e-6."""
    import ot

    n, adata = 3000, ds.datasets.circle(3000, 100)

    def peer() -> None:
        cost = ot.dist(adata.X)
        np.fill_diagonal(cost, 1e6)
        plan = ot.sinkhorn(np.ones(n), np.ones(n), cost, 0.1, "sinkhorn_log", stopThr=1e-6 * n**0.5)
        if abs(plan - adata.obsp["connectivities"]).max() > 1e-5:
            msg = "the two solvers disagree"
            raise RuntimeError(msg)

    options = {"use_rep": "X", "bandwidth": 0.1, "exact": True, "tol": 1e-6}
    ours = min(seconds(ds.pp.neighbors, adata, **options) for _ in range(3))
    return {"ours": ours, "peer": seconds(peer)}


def ingest(path: str, spread: float) -> Figures:
    """The query is a thinned copy of the reference, with a batch effect of this `spread`."""
    cells = anndata.read_h5ad(path)
    for reference in (cells[:_WARM_UP_CELLS].copy(), cells):
        query = makers.thinned(reference, 0.5)
        query = makers.with_batches(query, np.zeros(query.n_obs, dtype=int), spread)
        build = seconds(makers.five_calls, reference)
        mapping = seconds(ds.tl.ingest, query, reference, obs=["label", "pseudotime"])
    return {"ours": mapping, "peer": build}


def file(name: str) -> Figures:
    """The five calls, the second time."""
    makers.five_calls(makers.public(name))
    adata = makers.public(name)
    return {"cells": adata.n_obs, "seconds": seconds(makers.five_calls, adata), "GiB": peak()}


def sweep() -> Figures:
    """One bandwidth with all six matrices, distances included."""
    cells = makers.public("zheng")
    cells = cells[cells.obs["in_paper_six"]]
    cells = cells[cells.obs.groupby("label", observed=True).cumcount() < 500]

    def one(adata: AnnData) -> None:
        ds.pp.normalize(adata)
        ds.pp.neighbors(adata, layer="proportions", bandwidth=2e-5)
        for normalization in ("robust", "traditional"):
            for alpha in (0, 0.5, 1):
                matrix = ds.tl.transition_matrix(adata, alpha=alpha, normalization=normalization)
                ds.tl.transition_error(adata, "label", transitions=matrix)

    one(cells[:300].copy())
    return {"cells": cells.n_obs, "seconds": seconds(one, cells.copy()), "GiB": peak()}


def accuracy(kind: str, n: int) -> Figures:
    """The size limits are lifted for the exact side. Twenty cells form a rare, distant group."""
    from benchmarks.speed.shapes import named  # which imports this module

    if kind == "counts":
        fast = counts(n, n_rare=20)
        ds.pp.pca(fast)
        rare = (fast.obs["label"] == "rare").to_numpy()
        fast = AnnData(fast.obsm["X_ds_pca"])
    else:
        fast, rare = named(f"{kind} {n}"), np.arange(n) < 20
        fast.X[rare] = 12 + np.random.default_rng(1).normal(size=(20, 50))
    slow = fast.copy()
    _graph_and_estimators(fast, None)
    with plan.forced(all_pairs_search_cells=n, all_pairs_sum_cells=n):
        _graph_and_estimators(slow, fast.uns["neighbors"]["ds"]["tools"]["noise"]["bandwidth"])
    weights = slow.obsp["connectivities"]
    figures = {"mass kept": float(weights.multiply(fast.obsp["connectivities"] > 0).sum() / n)}
    for name in ("noise", "density"):
        ours, truth = (adata.obs[f"ds_{name}"].to_numpy() for adata in (fast, slow))
        error = np.abs(ours - truth) / (truth if name == "density" else np.median(np.abs(truth)))
        figures[f"{name}: Spearman"] = spearmanr(ours, truth)[0]
        figures[f"{name}: median error"] = np.median(error)
        figures[f"{name}: rare cells"] = np.median(error[rare])
    return figures


def _graph_and_estimators(adata: AnnData, bandwidth: float | None) -> None:
    ds.pp.neighbors(adata)
    ds.tl.noise(adata, bandwidth=bandwidth)
    ds.tl.density(adata, bandwidth=bandwidth)


if __name__ == "__main__":
    harness.configure()
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
