"""Cells with a true time in `obs["time"]`, real and simulated. The benchmarks use them too."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from support import makers

# Each lineage of the tree is a row of stretches, which share the time equally.
TREE = [("trunk", "a", "a1"), ("trunk", "a", "a2"), ("trunk", "b", "b1")]


def timed(name: str, line: int = 0) -> AnnData:
    """A public set. In mixtures of cell lines, time is the share that is not of one `line`."""
    adata = makers.public(name)
    if "time" not in adata.obs:
        shares = adata.obs["label"].astype(str).str.split("_", expand=True).astype(float)
        adata.obs["time"] = 1 - shares[line] / shares.sum(axis=1)
    return adata


def early_roots(adata: AnnData, n: int = 5, seed: int = 0) -> np.ndarray:
    """Random cells among the earliest hundredth, or among the earliest `n`."""
    time = adata.obs["time"].to_numpy(float)
    early = np.flatnonzero(time <= np.sort(time)[max(n, len(time) // 100) - 1])
    return np.random.default_rng(seed).choice(early, n, replace=False)


def simulated(
    n: int = 1500,
    *,
    tree: bool = False,
    points: int = 0,
    depth_gain: float = 1,
    width: float = 0.15,
    states: float = 0,
    depth: float = 2000,
    seed: int = 0,
) -> AnnData:
    """Counts of 1,000 genes, of which three tenths rise and fall over `width` of the time.

    With `points`, cells are taken near only so many times, which leaves gaps. Depth grows by
    `depth_gain` along the way. `states` is the strength of four programs that have no time.
    """
    generator, n_genes = np.random.default_rng(seed), 1000
    time, lineage = generator.random(n), generator.integers(3 if tree else 1, size=n)
    if points:
        time = (generator.integers(points, size=n) + 0.3 * time) / (points - 0.7)
    peak, changes = generator.random(n_genes), generator.random(n_genes) < 0.3
    logs = generator.normal(0, 1.3, n_genes) + 2 * changes * np.exp(
        -(((time[:, None] - peak) / width) ** 2)
    )
    stretches = np.array(TREE)[lineage]
    for name in np.unique(TREE) if tree else ():
        along = ((stretches == name) * np.clip(3 * time[:, None] - range(3), 0, 1)).sum(axis=1)
        logs += np.outer(along, generator.normal(0, 2, n_genes) * (generator.random(n_genes) < 0.1))
    programs = generator.normal(size=(4, n_genes)) * (generator.random((4, n_genes)) < 0.1)
    rates = np.exp(logs + generator.normal(0, states, (n, 4)) @ programs)
    totals = depth * generator.lognormal(0, 0.4, n) * depth_gain ** (time - 0.5)
    counts = generator.poisson(rates * (totals / rates.sum(axis=1))[:, None])
    adata = AnnData(sparse.csr_matrix(counts.astype(np.float32)))
    stretch = stretches[np.arange(n), np.minimum(3 * time, 2).astype(int)]
    adata.obs["time"], adata.obs["stretch"] = time, pd.Categorical(stretch)
    return adata
