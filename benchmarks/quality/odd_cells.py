"""Which columns find odd cells that were put among real ones.

Run it as `python -m benchmarks.quality.odd_cells`.
"""

from __future__ import annotations

import pandas as pd
import scanpy as sc
from anndata import AnnData
from sklearn.metrics import roc_auc_score

import dsscanpy as ds

from benchmarks import harness
from support import makers, odd_cells

# These public files have mitochondrial genes.
DATA = ("pbmc3k", "zheng")
SEEDS = range(2)
# The median ratio of this many cells of like depth is the usual one at that depth.
_LIKE_DEPTH = 101
OURS = ("ds_noise", "ds_noise_ratio", "ds_signal", "ds_density")


def our_columns(adata: AnnData) -> pd.DataFrame:
    """With the default settings. The last is no column of ours, but a trial of one."""
    for step in (ds.pp.pca, ds.pp.neighbors, ds.tl.noise, ds.tl.density):
        step(adata)
    ratio = adata.obs.sort_values("ds_total_counts")["ds_noise_ratio"]
    usual = ratio.rolling(_LIKE_DEPTH, center=True, min_periods=1).median()
    named = adata.obs[list(OURS)].rename(columns="`{}`".format)
    return named.assign(**{"ratio at like depth": ratio / usual})


def columns(adata: AnnData) -> pd.DataFrame:
    """The usual measures of quality, and ours."""
    quality = sc.pp.calculate_qc_metrics(adata, qc_vars=["mt"], percent_top=None)[0]
    # Only the scores are used; a threshold spares the package that would choose one.
    doublets = sc.pp.scrublet(adata, threshold=0.25, use_approx_neighbors=False, copy=True)
    usual = {
        "total counts": quality["total_counts"],
        "mitochondrial share": quality["pct_counts_mt"],
        "Scrublet": doublets.obs["doublet_score"],
    }
    return pd.DataFrame(usual).join(our_columns(adata))


def found() -> None:
    """The chance that an odd cell has a higher value than a real one."""
    rows = []
    for name in harness.cases(DATA):
        for kind in harness.cases(odd_cells.KINDS):
            studies = [
                odd_cells.spiked(makers.public(name), kind, seed) for seed in harness.cases(SEEDS)
            ]
            areas = [
                columns(one).apply(lambda values, odd=one.obs["odd"]: roc_auc_score(odd, values))
                for one in studies
            ]
            rows.append({"odd cells": kind, "among": name, **pd.DataFrame(areas).mean()})
    table = pd.DataFrame(rows).sort_values(
        "odd cells", key=lambda k: k.map(list(odd_cells.KINDS).index), kind="stable"
    )
    harness.save("odd_cells_found", table, ".2f")


def depth() -> None:
    """Rank correlations with depth, in the cells as they are."""
    rows = []
    for name in harness.cases((*DATA, "paul", "starmap", "pollen")):
        ours = our_columns(adata := makers.public(name))
        ranks = ours.corrwith(adata.obs["ds_total_counts"], method="spearman")
        rows.append({"data": name, **ranks, "median ratio": adata.obs["ds_noise_ratio"].median()})
    harness.save("odd_cells_depth", pd.DataFrame(rows), ".2f")


if __name__ == "__main__":
    harness.main(depth, found)
