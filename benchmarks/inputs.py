"""The cells that benchmarks run on. "Tissue" is Kang's blood cells, filled in to any size."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from sklearn.neighbors import NearestNeighbors

import dsscanpy as ds

from benchmarks import harness
from support import makers

# So many cells around a real one give a mean and a spread, and are still local.
_NEIGHBORS = 30
# This many cells are drawn at a time.
_BLOCK = 20_000
# This many real cells give their molecules to one that is made up.
_POOLED = 6
# So many cells reach the approximate paths of both sides, which a warm-up must compile.
WARM_UP_CELLS = 12_000
# The treated samples of `study` lose half of this type.
LOST_TYPE = "cluster_0"


@cache
def components(name: str) -> np.ndarray:
    """Our 50 components of a public file."""
    adata = makers.public(name)
    ds.pp.pca(adata)
    return adata.obsm["X_ds_pca"]


def filled_in(real: np.ndarray, n: int, seed: int = 0) -> AnnData:
    """Each point lies between the local means of a real cell and of one of its neighbours.

    It gets noise with the local spread of each component.
    """
    generator, out = np.random.default_rng(seed), np.empty((n, real.shape[1]), np.float32)
    near = NearestNeighbors(n_neighbors=_NEIGHBORS).fit(real).kneighbors(real)[1]
    mean, spread = real[near].mean(axis=1), real[near].std(axis=1)
    for block in np.array_split(out, max(1, n // _BLOCK)):
        cell = generator.integers(len(real), size=len(block))
        other = near[cell, generator.integers(_NEIGHBORS, size=len(block))]
        share = generator.random((len(block), 1))
        block[:] = (1 - share) * mean[cell] + share * mean[other]
        block += spread[cell] * generator.normal(size=block.shape)
    return AnnData(out)


def named(name: str) -> AnnData:
    """By kind and number of cells, such as "tissue 100,000"."""
    kind, cells = name.split()
    n = harness.size(int(cells.replace(",", "")))
    if kind == "tissue":
        return filled_in(components("kang"), n)
    if kind == "curve":  # thin, so that its eigenvalues crowd near 1
        generator = np.random.default_rng(0)
        along = np.sin(np.outer(generator.random(n), generator.normal(0, 3, 50)))
        return AnnData((along + generator.normal(0, 0.01, along.shape)).astype(np.float32))
    return (
        AnnData(components(kind)[:n].copy()) if kind == "xenium" else makers.noisy_points(kind, n)
    )


def with_depth(name: str) -> AnnData:
    """With a made-up depth, which turns on all that the graph does to someone else's PCA."""
    adata = named(name)
    adata.obs["total_counts"] = np.random.default_rng(0).lognormal(8, 0.5, adata.n_obs).round()
    return adata


def counts(n: int, n_rare: int = 0) -> AnnData:
    """Counts of 10,000 genes at a median depth of 2,000."""
    shape = harness.size(n), harness.size(10_000)
    return ds.datasets.simulated_counts(*shape, n_clusters=8, n_rare=n_rare)


def pooled_counts(n: int) -> AnnData:
    """Each cell keeps a sixth of the molecules of six neighbours among Kang's cells."""
    n, real, generator = harness.size(n), makers.public("kang"), np.random.default_rng(0)
    near = NearestNeighbors(n_neighbors=_NEIGHBORS).fit(components("kang")).kneighbors()[1]
    values, parts = sparse.csr_matrix(real.X, dtype=np.int32), []
    for size in map(len, np.array_split(np.arange(n), max(1, n // _BLOCK))):
        chosen = generator.permuted(near[generator.integers(len(near), size=size)], axis=1)
        pooled = sum(values[cells] for cells in chosen.T[:_POOLED])
        pooled.data = generator.binomial(pooled.data, 1 / _POOLED).astype(np.float32)
        pooled.eliminate_zeros()
        parts.append(pooled.sorted_indices())
    return AnnData(sparse.vstack(parts, format="csr"), var=real.var[[]])


@cache
def counts_file(n: int) -> Path:
    """The same in a file, which is written once and lasts as long as this process."""
    counts(n).write_h5ad(path := Path(_folder().name) / f"counts_{n}.h5ad")
    return path


@cache
def _folder() -> TemporaryDirectory[str]:
    return harness.scratch()


def study(n: int) -> AnnData:
    """Counts of 1,000 genes in 40 samples and 20 batches. The treated lose half of one type."""
    n = harness.size(n)
    cells = ds.datasets.simulated_counts(n, 1_000, n_clusters=8, median_depth=500)
    generator = np.random.default_rng(0)
    treated = generator.random(n) < np.where(cells.obs["label"] == LOST_TYPE, 1 / 3, 1 / 2)
    batch = generator.integers(20, size=n)
    cells.obs["condition"] = pd.Categorical(np.where(treated, "treated", "control"))
    cells.obs["sample"] = pd.Categorical((2 * batch + treated).astype(str))
    return makers.with_batches(cells, batch, 0.3)
