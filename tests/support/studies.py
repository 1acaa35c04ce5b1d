"""Public studies with several batches, and the calls that correct and map them."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

import dsscanpy as ds

# The manual calls a new cell unknown above this novelty.
UNKNOWN = 1.25
# A sample of a study has at most this many cells.
_CELLS = 3000


def sample(adata: AnnData, private: tuple[str, ...] = (), seed: int = 0) -> AnnData:
    """Random cells. Only the largest batch has the first `private` type, and it lacks the other."""
    adata = adata[np.sort(np.random.default_rng(seed).permutation(adata.n_obs)[:_CELLS])]
    if private:
        largest = adata.obs["batch"] == adata.obs["batch"].value_counts().index[0]
        only, never = (adata.obs["label"] == label for label in private)
        adata = adata[~(only & ~largest) & ~(never & largest)]
    return adata.copy()


def held_out(adata: AnnData, batch: str) -> tuple[AnnData, AnnData]:
    """One batch as new cells, and the others as their reference."""
    new = (adata.obs["batch"].str.lower().str.replace("-", "") == batch).to_numpy()
    return adata[new].copy(), adata[~new].copy()


def with_graph(adata: AnnData, batch_key: str | None = "batch", seed: int = 0) -> AnnData:
    """A copy with our components, corrected for `batch_key`, and the graph on them."""
    adata = ds.pp.pca(adata, batch_key=batch_key, random_state=seed, copy=True)
    ds.pp.neighbors(adata)
    return adata


def as_reference(adata: AnnData) -> AnnData:
    """A copy with our graph, on components that are corrected if it has several batches."""
    several = "batch" in adata.obs and adata.obs["batch"].nunique() > 1
    return with_graph(adata, "batch" if several else None)


def mapped(new: AnnData, reference: AnnData, *, align: bool = True) -> pd.DataFrame:
    """Our labels and novelty, on a reference that is built first."""
    return ds.tl.ingest(new, as_reference(reference), obs="label", align=align, copy=True).obs
