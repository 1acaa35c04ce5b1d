"""Public counts, and cells made from them with a known truth. The benchmarks use them too."""

from __future__ import annotations

import os
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import sparse

import dsscanpy as ds

FILES = {
    "zheng": "zheng_pbmc_facs.h5ad",
    "rna_mix": "cellbench_rnamix_celseq2.h5ad",
    "nine_cell_mix": "cellbench_9cellmix.h5ad",
    "paul": "paul15_tradeseq.h5ad",
    "cite_pbmc": "cite_pbmc.h5ad",
    "starmap": "starmap_mpfc.h5ad",
    "hashed_lines": "hashed_lines.h5ad",
    "pollen": "pollen_reads.h5ad",
    "cell_lines": "cellbench_3cl_dropseq.h5ad",
    "pbmc3k": "pbmc3k.h5ad",
}
STUDIES = {
    "kang": "kang_ifnb.h5ad",
    "pancreas": "pancreas_batches.h5ad",
    "protocols": "cellbench_protocols.h5ad",
    "rna_mix_protocols": "cellbench_rnamix.h5ad",
    "worm": "worm_embryo.h5ad",
    "covid": "covid_pbmc.h5ad",
    "lps": "lps_dendritic.h5ad",
    "tal1": "tal1_chimera.h5ad",
    "xenium": "xenium_breast.h5ad",
    "cite_pbmc10k": "cite_pbmc10k.h5ad",
    "onek1k": "onek1k_donors.h5ad",
    "snare": "snare_cortex.h5ad",
    "tea": "tea_pbmc.h5ad",
}
THREE_TYPES = {"b_cells": 1500, "cd56_nk": 1000, "cd14_monocytes": 500}  # of Zheng, for `redrawn`


def public(name: str) -> AnnData:
    """One of the public count files."""
    if not (folder := os.environ.get("DSSCANPY_DATA")):
        msg = "Set DSSCANPY_DATA to the folder with the public count files (see docs/data.md)."
        raise SystemExit(msg)
    adata = anndata.read_h5ad(Path(folder) / (FILES | STUDIES)[name])
    if name == "kang":  # Its two conditions were sequenced apart, so they are its batches.
        adata.obs["batch"] = adata.obs["condition"]
    return adata


def thinned(adata: AnnData, least: float = 0.15, seed: int = 0) -> AnnData:
    """Keep a log-uniform share of each cell's counts; its log goes to `obs["log_kept"]`."""
    generator, out = np.random.default_rng(seed), adata.copy()
    out.obs["log_kept"] = log_kept = generator.uniform(np.log(least), 0, adata.n_obs)
    out.X = sampled(out.X, np.exp(log_kept), generator)
    return out


def half_quartered(adata: AnnData, seed: int = 0) -> AnnData:
    """A random half of the cells, marked in `obs["shallow"]`, keeps a quarter of its counts."""
    generator, out = np.random.default_rng(seed), adata.copy()
    out.obs["shallow"] = shallow = generator.permutation(adata.n_obs) < adata.n_obs // 2
    out.X = sampled(out.X, np.where(shallow, 0.25, 1), generator)
    return out


def with_conditions(
    cells: AnnData, moved: tuple[str, ...] = (), kept: float = 1, seed: int = 0
) -> AnnData:
    """Half of the samples, drawn at random, are "treated" and keep a share of their counts.

    The samples are the donors, or else eight random parts. The treated ones get a quarter of the
    first of the `moved` types and three quarters of the second; `obs["truth"]` is the log2 fold.
    """
    generator, n = np.random.default_rng(seed), cells.n_obs
    truth = np.zeros(n)
    for label, sign in zip(moved, (-1, 1), strict=False):
        truth[cells.obs["label"] == label] = sign * np.log2(3)
    if "donor" in cells.obs:  # a cell cannot change its donor, so some are dropped
        sample, donors = pd.factorize(cells.obs["donor"])
        treated = (generator.permutation(len(donors)) < len(donors) // 2)[sample]
        stays = generator.random(n) < 2 ** np.where(treated, truth, -truth)
    else:
        treated, stays = generator.random(n) < 1 / (1 + 2**-truth), np.ones(n, bool)
        sample = 4 * treated + generator.integers(4, size=n)
    out = cells.copy()
    out.obs["sample"], out.obs["truth"] = pd.Categorical(sample.astype(str)), truth
    out.obs["condition"] = pd.Categorical(np.where(treated, "treated", "control"))
    out.X = sampled(out.X, np.where(treated, kept, 1), generator)
    return out[stays].copy()


def with_batches(adata: AnnData, batch: np.ndarray, spread: float = 0.5, seed: int = 0) -> AnnData:
    """Each batch, numbered from 0, keeps its own log-normal share of each gene's counts."""
    generator, out = np.random.default_rng(seed), adata.copy()
    kept = np.exp(spread * (generator.normal(size=(batch.max() + 1, adata.n_vars)) - 1)).clip(0, 1)
    out.X = counts = sparse.csr_matrix(out.X)
    chances = kept[np.repeat(batch, np.diff(counts.indptr)), counts.indices]
    counts.data = generator.binomial(counts.data.astype(int), chances).astype(np.float32)
    counts.eliminate_zeros()
    out.obs["batch"] = pd.Categorical(batch.astype(str))
    return out


def sampled(matrix: object, kept: np.ndarray, generator: np.random.Generator) -> sparse.csr_matrix:
    """Each cell keeps each molecule with its own chance."""
    counts = sparse.csr_matrix(matrix, copy=True)
    chances = np.repeat(kept, np.diff(counts.indptr))
    counts.data = generator.binomial(counts.data.astype(int), chances).astype(np.float32)
    counts.eliminate_zeros()
    return counts


def split_molecules(cells: AnnData, known_share: float = 0.8) -> tuple[AnnData, sparse.csr_matrix]:
    """The cells with a random share of their molecules, and the counts of the others."""
    known = cells.copy()
    known.X = sampled(known.X, np.full(cells.n_obs, known_share), np.random.default_rng(0))
    return known, sparse.csr_matrix(cells.X - known.X)


def redrawn(cells: AnnData, sizes: dict[str, int], seed: int = 0) -> AnnData:
    """Types with the mean profiles of these labels, whose cells differ by sampling alone."""
    generator, parts = np.random.default_rng(seed), []
    for label, size in sizes.items():
        profile = np.ravel(cells[cells.obs["label"] == label].X.sum(axis=0)).astype(float)
        depth = 1500 * generator.lognormal(0, 0.5, (size, 1))
        counts = generator.poisson(depth * profile / profile.sum())
        parts.append(sparse.csr_matrix(counts.astype(np.float32)))
    adata = AnnData(sparse.vstack(parts, format="csr"))
    adata.obs["label"] = pd.Categorical(np.repeat(list(sizes), list(sizes.values())))
    return adata


def pure_types(sizes: list[int], dispersion: float = 0, seed: int = 0) -> AnnData:
    """Types that differ in a tenth of 1,000 genes, at uneven depth, with nothing inside a type.

    A count's variance is its mean, plus `dispersion` times the square of that.
    """
    generator, parts = np.random.default_rng(seed), []
    common = generator.lognormal(0, 1.5, 1000)
    for size in sizes:
        profile = common * np.exp(generator.normal(0, 1, 1000) * (generator.random(1000) < 0.1))
        means = 1500 * generator.lognormal(0, 0.5, (size, 1)) * profile / profile.sum()
        if dispersion:
            means *= generator.gamma(1 / dispersion, dispersion, means.shape)
        parts.append(sparse.csr_matrix(generator.poisson(means).astype(np.float32)))
    adata = AnnData(sparse.vstack(parts, format="csr"))
    adata.obs["label"] = pd.Categorical(np.repeat(np.arange(len(sizes)), sizes).astype(str))
    return adata


def noisy_points(kind: str, n: int) -> AnnData:
    """50 coordinates with noise that differs between cells: 20 clusters, or one curved solid."""
    generator = np.random.default_rng(0)
    centres, waves = generator.normal(0, 3, (20, 50)), generator.normal(0, 2, (3, 50))
    phases, out = generator.uniform(0, 6, 50), np.empty((n, 50), dtype=np.float32)
    for block in np.array_split(out, max(1, n // 10_000)):
        if kind == "clustered":
            block[:] = centres[generator.integers(20, size=len(block))]
            block[:, :8] += generator.normal(0, 1.5, (len(block), 8))
        else:
            block[:] = 4 * np.sin(generator.random((len(block), 3)) @ waves + phases)
        block += generator.lognormal(0, 0.3, (len(block), 1)) * generator.normal(size=block.shape)
    return AnnData(out)


def scanpy_pca(adata: AnnData, n_top_genes: int | None = 2000, n_comps: int = 50) -> None:
    """Scanpy's standard steps, in place: normalise, log, variable genes, PCA."""
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    if n_top_genes and adata.n_vars > n_top_genes:
        sc.pp.highly_variable_genes(adata, n_top_genes=n_top_genes)
    sc.pp.pca(adata, n_comps)


def five_calls(adata: AnnData) -> None:
    """Our main job."""
    for step in (ds.pp.pca, ds.pp.neighbors, ds.tl.noise, ds.tl.density, ds.tl.diffmap):
        step(adata)
