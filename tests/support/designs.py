"""Designs in which batches are bound up with biology, so that a correction can do harm."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from support import makers


def time_course(overlap: float, effect: float = 0, n: int = 1600, seed: int = 0) -> AnnData:
    """Four days of one differentiation, in which `overlap` is a day's spread over the days' gap.

    With a batch `effect`, each day has two samples. The labels are eight stretches of true time.
    """
    draw, n_genes = np.random.default_rng(seed), 1500
    day = draw.integers(4, size=n)
    time = np.clip((day + 0.5 + draw.normal(0, overlap, n)) / 4, 0, 1)
    swing = 2 * draw.choice([-1, 1], n_genes) * (draw.random(n_genes) < 0.3)
    switched = 1 / (1 + np.exp(10 * (draw.random(n_genes) - time[:, None])))
    rate = np.exp(draw.normal(0, 1.3, n_genes) + swing * switched)
    rate *= draw.lognormal(8, 0.4, (n, 1)) / rate.sum(axis=1, keepdims=True)
    adata = AnnData(sparse.csr_matrix(draw.poisson(rate), dtype=np.float32))
    adata = (
        makers.with_batches(adata, 2 * day + draw.integers(2, size=n), effect, seed)
        if effect
        else adata
    )
    adata.obs["day"], adata.obs["time"] = pd.Categorical(day.astype(str)), time
    adata.obs["label"] = pd.Categorical(np.minimum(8 * time, 7).astype(int).astype(str))
    return adata if effect else by_column(adata, "day")


def by_column(adata: AnnData, column: str, most: int = 1600) -> AnnData:
    """At most so many random cells, with `column` as their batch."""
    adata = adata[np.sort(np.random.default_rng(0).permutation(adata.n_obs)[:most])].copy()
    adata.obs["batch"] = adata.obs[column].astype(str).astype("category")
    return adata


def opposite_shares(kang: AnnData) -> AnnData:
    """One batch is nine tenths myeloid, and the other as much lymphoid."""
    myeloid = kang.obs["label"].str.contains("Monocytes|DC").to_numpy()
    stimulated = (kang.obs["batch"] == "stim").to_numpy()
    kept = np.where(stimulated, np.where(myeloid, 0.6, 0.03), np.where(myeloid, 0.06, 0.3))
    return kang[np.random.default_rng(0).random(kang.n_obs) < kept].copy()
