"""Which columns find odd cells that were put among real ones: `python benchmarks/odd_cells.py`."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import sparse
from sklearn.metrics import roc_auc_score

import dsscanpy as ds

from benchmarks import harness
from support import makers

DATA, SEEDS = ("pbmc3k", "zheng"), range(2)  # the public files with mitochondrial genes
_SHARE = 0.02  # of the cells are odd: too few to shape the components
_CYTOPLASM_KEPT = 0.2
_ODD_GENES, _ODD_SHARE = 30, 0.1  # of a lone cell: its own genes, and their share of its counts
_LIKE_DEPTH = 101  # cells, whose median ratio is the usual one at their depth
OURS = ("ds_noise", "ds_noise_ratio", "ds_signal", "ds_density")
# From a few cells, as many others, the mean profile and the mitochondrial genes, to odd cells.
Maker = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.random.Generator], np.ndarray]


def _lone(cells: np.ndarray, ambient: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    out, seen = generator.binomial(cells, 1 - _ODD_SHARE), np.flatnonzero(ambient)
    for row, depth in zip(out, cells.sum(axis=1), strict=True):
        genes = generator.choice(seen, _ODD_GENES, replace=False)
        row[genes] += generator.poisson(depth * _ODD_SHARE / _ODD_GENES, _ODD_GENES)
    return out


KINDS: dict[str, Maker] = {
    "doublets": lambda a, b, ambient, mito, g: a + b,
    "doublets of ordinary depth": lambda a, b, ambient, mito, g: g.binomial(a + b, 0.5),
    "damaged cells": lambda a, b, ambient, mito, g: g.binomial(
        a, np.where(mito, 1, _CYTOPLASM_KEPT)
    ),
    "ambient droplets": lambda a, b, ambient, mito, g: g.multinomial(a.sum(axis=1), ambient),
    "half-ambient cells": lambda a, b, ambient, mito, g: (
        g.binomial(a, 0.5) + g.multinomial(a.sum(axis=1) // 2, ambient)
    ),
    "lone cells": lambda a, b, ambient, mito, g: _lone(a, ambient, g),
}


def spiked(cells: AnnData, kind: str, seed: int = 0) -> AnnData:
    """With odd cells, marked in `obs["odd"]`. The cells that they are made from are taken out."""
    generator, n = np.random.default_rng(seed), round(_SHARE * cells.n_obs)
    counts = sparse.csr_matrix(cells.X)[generator.permutation(cells.n_obs)]
    first, second = counts[: 2 * n].toarray().astype(int).reshape(2, n, -1)
    totals = np.ravel(counts.sum(axis=0, dtype=float))
    mito = np.asarray(cells.var_names.str.startswith("MT-"))
    odd = KINDS[kind](first, second, totals / totals.sum(), mito, generator)
    joined = sparse.vstack([sparse.csr_matrix(odd), counts[2 * n :]], "csr", np.float32)
    adata = AnnData(joined, var=cells.var[[]].assign(mt=mito))
    adata.obs["odd"] = np.arange(adata.n_obs) < n
    return adata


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


def found() -> pd.DataFrame:
    """The chance that an odd cell has a higher value than a real one."""
    rows = []
    for name in DATA:
        for kind in KINDS:
            studies = [spiked(makers.public(name), kind, seed) for seed in SEEDS]
            areas = [
                columns(one).apply(lambda values, odd=one.obs["odd"]: roc_auc_score(odd, values))
                for one in studies
            ]
            rows.append({"odd cells": kind, "among": name, **pd.DataFrame(areas).mean()})
    return pd.DataFrame(rows).sort_values(
        "odd cells", key=lambda k: k.map(list(KINDS).index), kind="stable"
    )


def depth() -> pd.DataFrame:
    """Rank correlations with depth, in the cells as they are."""
    rows = []
    for name in (*DATA, "paul", "starmap", "pollen"):
        ours = our_columns(adata := makers.public(name))
        ranks = ours.corrwith(adata.obs["ds_total_counts"], method="spearman")
        rows.append({"data": name, **ranks, "median ratio": adata.obs["ds_noise_ratio"].median()})
    return pd.DataFrame(rows)


if __name__ == "__main__":
    harness.configure()
    harness.save("odd_cells_depth", depth(), ".2f")
    harness.save("odd_cells_found", found(), ".2f")
