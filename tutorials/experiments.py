"""The paper's experiments, one trial each, through the public functions.

`sweeps.py` repeats them into the tables in `data/results`, and the tests hold them to the paper.
"""

from __future__ import annotations

import os
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from sklearn.metrics.pairwise import euclidean_distances

import dsscanpy as ds

TABLES = Path(__file__).parent.parent / "data" / "results"
NORMALIZATIONS = ("robust", "traditional")


def solved(adata: AnnData, epsilon: float = 0.1) -> AnnData:
    """With the paper's affinity on `X`."""
    ds.pp.neighbors(adata, use_rep="X", bandwidth=epsilon, exact=True, tol=1e-9)
    return adata


def density_errors(adata: AnnData, exponents: tuple[float, ...] = (2,)) -> dict[str, float]:
    """The largest error of the standard KDE, and of the DS-KDE at each exponent."""
    ds.tl.density(adata, dim=1, normalization="traditional", key_added="KDE")
    names = {f"DS-KDE, s={s}": s for s in exponents}
    for name, s in names.items():
        ds.tl.density(adata, dim=1, s=s, key_added=name)
    return {n: float((adata.obs[n] - adata.obs["density"]).abs().max()) for n in ("KDE", *names)}


def laplacian_errors(adata: AnnData) -> dict[str, float]:
    """The largest error of each Laplacian on f = (cos θ + sin 2θ) / 5."""
    theta = adata.obs["theta"].to_numpy()
    f, truth = (np.cos(theta) + np.sin(2 * theta)) / 5, (np.cos(theta) + 4 * np.sin(2 * theta)) / 5
    laplacians = ((n, ds.tl.laplacian(adata, alpha=1, normalization=n)) for n in NORMALIZATIONS)
    return {name: float(np.abs(matrix @ f - truth).max()) for name, matrix in laplacians}


def all_distances(adata: AnnData) -> dict[str, np.ndarray]:
    """Squared distances of all pairs, with an infinite diagonal."""
    ds.tl.corrected_distances(adata, adata.n_obs - 1)
    noisy, noise = euclidean_distances(adata.X, squared=True), adata.obs["noise"].to_numpy()
    kinds = {
        "clean": euclidean_distances(adata.obsm["X_clean"], squared=True),
        "noisy": noisy,
        "corrected": adata.obsp["ds_corrected_sqdist"].toarray(),
        "true noise subtracted": noisy - noise - noise[:, None],
    }
    return {name: matrix + np.diag([np.inf] * adata.n_obs) for name, matrix in kinds.items()}


def neighbors_found(distances: dict[str, np.ndarray], most: int = 50) -> pd.DataFrame:
    """For each k, the share of the true k nearest that each kind of distance finds."""
    ranks = {name: matrix.argsort().argsort() for name, matrix in distances.items()}
    truth, ks = ranks.pop("clean"), range(1, most + 1)
    shares = {n: [((r < k) & (truth < k)).sum(1).mean() / k for k in ks] for n, r in ranks.items()}
    return pd.DataFrame(shares, index=pd.Index(ks, name="k"))


def pbmc() -> tuple[AnnData, str]:
    """The paper's six populations and where they came from: a local copy, or else a download."""
    local = Path(os.environ.get("DSSCANPY_DATA", ".")) / "zheng_pbmc_facs.h5ad"
    if local.exists():
        adata = anndata.read_h5ad(local)
        return adata[adata.obs["in_paper_six"]].copy(), f"the subset in {local.name}"
    return ds.datasets.zheng_pbmc(), "the full data from 10x Genomics"


def subsample(adata: AnnData, seed: int, most: int = 500) -> AnnData:
    """At most `most` random cells of each type, as proportions."""
    shuffled = adata[np.random.default_rng(seed).permutation(adata.n_obs)]
    chosen = shuffled[shuffled.obs.groupby("label", observed=True).cumcount() < most].copy()
    ds.pp.normalize(chosen)
    return chosen


def transition_errors(adata: AnnData, epsilon: float) -> pd.DataFrame:
    """The mean and the worst type's error of all six walks. Distances are reused between calls."""
    ds.pp.neighbors(adata, layer="proportions", bandwidth=epsilon, exact=True, tol=1e-6)
    rows = []
    for normalization in NORMALIZATIONS:
        for alpha in (0, 0.5, 1):
            walk = ds.tl.transition_matrix(adata, alpha=alpha, normalization=normalization)
            errors = ds.tl.transition_error(adata, "label", transitions=walk)
            mean = np.average(errors["error"], weights=errors["n_cells"])
            rows.append((epsilon, normalization, alpha, mean, errors["error"].max()))
    return pd.DataFrame(rows, columns=["epsilon", "normalization", "alpha", "mean", "worst"])
