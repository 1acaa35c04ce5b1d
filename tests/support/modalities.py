"""Cells with two modalities, simulated and real, and the usual recipes for antibodies and peaks."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.utils.extmath import randomized_svd

from support import makers

# Each public set's second modality, by its key in `obsm`.
SECOND = {"cite_pbmc10k": "adt", "tea": "adt", "snare": "atac"}


def of_counts(counts: object, obs: pd.DataFrame, prefix: str) -> AnnData:
    """With features that are named by `prefix` and a number."""
    adata = AnnData(sparse.csr_matrix(counts, dtype=np.float32), obs=obs.copy())
    adata.var_names = prefix + adata.var_names
    return adata


def simulated(n: int = 600, seed: int = 0) -> dict[str, AnnData]:
    """Six types. Genes tell only three pairs of them apart, and antibodies only each pair's two."""
    fixed, generator, label = (
        np.random.default_rng(0),
        np.random.default_rng(seed),
        np.arange(n) % 6,
    )
    obs = pd.DataFrame({"label": pd.Categorical(label.astype(str))}, [f"c{i}" for i in range(n)])
    shares = np.exp(fixed.normal(size=150) + 0.5 * fixed.normal(size=(3, 150)))[label // 2]
    genes = generator.poisson(shares * generator.lognormal(1, 0.4, (n, 1)))
    levels = np.exp(4 + fixed.normal(size=10) + 0.8 * fixed.normal(size=(2, 10)))[label % 2]
    stained = levels * generator.lognormal(0, 0.4, (n, 1)) * generator.lognormal(0, 0.4, (n, 10))
    return {
        "rna": of_counts(genes, obs, "g"),
        "prot": of_counts(generator.poisson(stained), obs, "p"),
    }


def sampling_noise(obs: pd.DataFrame, n_features: int, seed: int = 0) -> AnnData:
    """All cells have one profile, at very uneven depths."""
    generator = np.random.default_rng(seed)
    depth = 20 + generator.lognormal(np.log(300), 0.7, len(obs))
    counts = generator.poisson(np.outer(depth, generator.dirichlet(np.ones(n_features))))
    return of_counts(counts, obs, "noise")


def public(name: str, *, thinned: bool = False) -> dict[str, AnnData]:
    """Each modality is thinned by itself. Cells that this leaves empty in one are dropped."""
    rna = makers.public(name)
    both = {"rna": rna, SECOND[name]: of_counts(rna.obsm.pop(SECOND[name]), rna.obs, "feature")}
    if thinned:
        both = {key: makers.thinned(one, seed=k) for k, (key, one) in enumerate(both.items())}
    kept = np.all([np.ravel(one.X.sum(axis=1)) > 0 for one in both.values()], axis=0)
    return {key: one[kept].copy() for key, one in both.items()}


def clr(adata: AnnData, axis: int = 1) -> np.ndarray:
    """Components of the centred log ratios, as Seurat takes them: in cells (1) or features (0)."""
    counts = adata.X.toarray()
    ratios = np.log1p(counts / np.exp(np.log1p(counts).mean(axis, keepdims=True)))
    return PCA(min(50, adata.n_vars), svd_solver="full").fit_transform(ratios)


def lsi(adata: AnnData, n_comps: int = 30) -> np.ndarray:
    """Signac's recipe: log TF-IDF, and standardised components without the first."""
    totals = [np.maximum(np.ravel(adata.X.sum(axis=k)), 1) for k in (1, 0)]
    weighted = sparse.diags(1e4 / totals[0]) @ adata.X @ sparse.diags(adata.n_obs / totals[1])
    left = randomized_svd(weighted.log1p(), n_comps, n_iter=10, random_state=0)[0][:, 1:]
    return ((left - left.mean(axis=0)) / left.std(axis=0)).astype(np.float32)


def with_stains(adata: AnnData, seed: int = 0) -> AnnData:
    """Three batches, each with its own strength and its own background for each antibody."""
    generator = np.random.default_rng(seed)
    out = makers.with_batches(adata, batch := generator.integers(3, size=adata.n_obs), 0.6, seed)
    background = generator.poisson(generator.gamma(2, 2, (3, adata.n_vars))[batch])
    out.X = sparse.csr_matrix(out.X + background, dtype=np.float32)
    return out
