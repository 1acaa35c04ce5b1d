"""Any number of cells that are shaped like real tissue: Kang's blood cells, filled in."""

from __future__ import annotations

import common
import numpy as np
from anndata import AnnData
from sklearn.neighbors import NearestNeighbors

import dsscanpy as ds

_NEIGHBORS = 30  # around a real cell: enough for a mean and a spread, and few enough to be local
_BLOCK = 20_000  # cells drawn at a time


def components(name: str) -> np.ndarray:
    """Our 50 components of a public file."""
    adata = common.public(name)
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
