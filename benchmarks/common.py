"""Data, peers and table writing, shared by the benchmarks and the tests."""

from __future__ import annotations

import os
import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import sparse

import dsscanpy as ds

RESULTS = Path(__file__).parent / "results"
FILES = {
    "zheng": "zheng_pbmc_facs.h5ad",
    "rna_mix": "cellbench_rnamix_celseq2.h5ad",
    "nine_cell_mix": "cellbench_9cellmix.h5ad",
    "paul": "paul15_tradeseq.h5ad",
    "cell_lines": "cellbench_3cl_dropseq.h5ad",
    "pbmc3k": "pbmc3k.h5ad",
}


def configure() -> None:
    """Two threads for both sides, and no chatter."""
    sc.settings.n_jobs, ds.settings.progress = 2, False
    warnings.simplefilter("ignore")


def public(name: str) -> AnnData:
    """One of the public count files."""
    if not (folder := os.environ.get("DSSCANPY_DATA")):
        msg = "Set DSSCANPY_DATA to the folder with the public count files (see docs/data.md)."
        raise SystemExit(msg)
    return anndata.read_h5ad(Path(folder) / FILES[name])


def thinned(adata: AnnData, least: float = 0.15, seed: int = 0) -> AnnData:
    """Keep a log-uniform share of each cell's counts; its log goes to `obs["log_kept"]`."""
    generator, out = np.random.default_rng(seed), adata.copy()
    out.obs["log_kept"] = log_kept = generator.uniform(np.log(least), 0, adata.n_obs)
    counts = sparse.csr_matrix(out.X)
    kept = np.repeat(np.exp(log_kept), np.diff(counts.indptr))
    counts.data = generator.binomial(counts.data.astype(int), kept).astype(np.float32)
    counts.eliminate_zeros()
    out.X = counts
    return out


def scanpy_pca(adata: AnnData, n_top_genes: int | None = 2000) -> None:
    """Scanpy's standard steps, in place: normalise, log, variable genes, PCA."""
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    if n_top_genes and adata.n_vars > n_top_genes:
        sc.pp.highly_variable_genes(adata, n_top_genes=n_top_genes)
    sc.pp.pca(adata, 50)


def five_calls(adata: AnnData) -> None:
    """Our main job."""
    for step in (ds.pp.pca, ds.pp.neighbors, ds.tl.noise, ds.tl.density, ds.tl.diffmap):
        step(adata)


def save(name: str, table: pd.DataFrame, digits: str = ".3g") -> None:
    """Print a table, and write it as the Markdown that the docs include."""

    def cell(value: object) -> str:
        if isinstance(value, float):
            return "" if np.isnan(value) else format(value, ",.0f" if abs(value) > 999 else digits)
        return f"{value:,}" if isinstance(value, int) else str(value)

    rows = [list(table.columns), ["---"] * table.shape[1], *table.itertuples(index=False)]
    text = "".join(f"| {' | '.join(map(cell, row))} |\n" for row in rows)
    (RESULTS / f"{name}.md").write_text(text)
    print(f"\n{name}\n{text}", flush=True)
