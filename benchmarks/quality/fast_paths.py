"""What the approximate search and the sampled sums cost in accuracy.

Run it as `python -m benchmarks.quality.fast_paths`.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.stats import spearmanr

import dsscanpy as ds
from dsscanpy._core import plan

from benchmarks import harness, inputs
from benchmarks.harness import Figures

KINDS = ("tissue", "clustered", "continuous", "counts")
# So many cells take the fast paths, and can still be solved on all pairs.
CELLS = 20_000


def against_exact(kind: str, n: int) -> Figures:
    """The size limits are lifted for the exact side. Twenty cells form a rare, distant group."""
    if kind == "counts":
        fast = inputs.counts(n, n_rare=20)
        ds.pp.pca(fast)
        rare = (fast.obs["label"] == "rare").to_numpy()
        fast = AnnData(fast.obsm["X_ds_pca"])
    else:
        fast, rare = inputs.named(f"{kind} {n}"), np.arange(n) < 20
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


def accuracy() -> None:
    """The fast paths against an exact search and all pairs."""
    rows = [{"data": kind, **against_exact(kind, harness.size(CELLS))} for kind in KINDS]
    harness.save("speed_accuracy", pd.DataFrame(rows))


if __name__ == "__main__":
    harness.main(accuracy)
