"""The cells that large benchmarks run on. "Tissue" is Kang's blood cells, filled in to any size."""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd
from anndata import AnnData
from sklearn.neighbors import NearestNeighbors

import dsscanpy as ds

from support import makers

_NEIGHBORS = 30  # around a real cell: enough for a mean and a spread, and few enough to be local
_BLOCK = 20_000  # cells drawn at a time
LOST_TYPE = "cluster_0"  # of `study`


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
    n = int(cells.replace(",", ""))
    if kind == "tissue":
        return filled_in(components("kang"), n)
    if kind == "curve":  # thin, so that its eigenvalues crowd near 1
        generator = np.random.default_rng(0)
        along = np.sin(np.outer(generator.random(n), generator.normal(0, 3, 50)))
        return AnnData((along + generator.normal(0, 0.01, along.shape)).astype(np.float32))
    return AnnData(components(kind).copy()) if kind == "xenium" else makers.noisy_points(kind, n)


def with_depth(name: str) -> AnnData:
    """With a made-up depth, which turns on all that the graph does to someone else's PCA."""
    adata = named(name)
    adata.obs["total_counts"] = np.random.default_rng(0).lognormal(8, 0.5, adata.n_obs).round()
    return adata


def study(n: int) -> AnnData:
    """Counts of 1,000 genes in 40 samples and 20 batches. The treated lose half of one type."""
    cells = ds.datasets.simulated_counts(n, 1_000, n_clusters=8, median_depth=500)
    generator = np.random.default_rng(0)
    treated = generator.random(n) < np.where(cells.obs["label"] == LOST_TYPE, 1 / 3, 1 / 2)
    batch = generator.integers(20, size=n)
    cells.obs["condition"] = pd.Categorical(np.where(treated, "treated", "control"))
    cells.obs["sample"] = pd.Categorical((2 * batch + treated).astype(str))
    return makers.with_batches(cells, batch, 0.3)
