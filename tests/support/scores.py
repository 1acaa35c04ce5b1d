"""What makes a neighbour graph good, one function per score."""

from __future__ import annotations

import random
from collections.abc import Callable
from functools import cache
from itertools import combinations

import igraph
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy import sparse
from scipy.special import kl_div
from scipy.stats import spearmanr
from sklearn.metrics import adjusted_rand_score

import dsscanpy as ds

RESOLUTIONS = (0.1, 0.25, 0.5, 1, 1.5)
SEEDS = range(5)


def walk(adata: AnnData) -> sparse.csr_matrix:
    """The graph with its rows scaled to sum 1."""
    weights = sparse.csr_matrix(adata.obsp["connectivities"], dtype=float)
    return sparse.diags(1 / np.ravel(weights.sum(axis=1))) @ weights


def leiden(adata: AnnData) -> Callable[[float, int], np.ndarray]:
    """Clusters by resolution and seed: `sc.tl.leiden(flavor="igraph")`, with each edge once."""
    weights = sparse.triu(adata.obsp["connectivities"], format="coo")
    graph = igraph.Graph(adata.n_obs, np.column_stack([weights.row, weights.col]))
    graph.es["weight"] = weights.data.tolist()

    @cache
    def clusters(resolution: float, seed: int) -> np.ndarray:
        igraph.set_random_number_generator(random.Random(seed))
        found = graph.community_leiden("modularity", "weight", resolution, n_iterations=2)
        return np.array(found.membership)

    return clusters


def transition_error(adata: AnnData) -> float:
    """The mean over labels."""
    return float(ds.tl.transition_error(adata, "label")["error"].mean())


def best_ari(adata: AnnData, clusters: Callable[[float, int], np.ndarray]) -> float:
    """The best agreement of Leiden with the labels over the resolutions; mean of three seeds."""
    runs = [[clusters(r, seed) for r in RESOLUTIONS] for seed in SEEDS[:3]]
    return float(
        np.mean([max(adjusted_rand_score(adata.obs["label"], c) for c in run) for run in runs])
    )


def default_ari(adata: AnnData, clusterings: list[np.ndarray]) -> float:
    """The agreement of these clusterings with the labels; mean of the first three seeds."""
    return float(np.mean([adjusted_rand_score(adata.obs["label"], c) for c in clusterings[:3]]))


def mixing(adata: AnnData, half: np.ndarray) -> float:
    """The weight that crosses between two equal halves: 1 if they mix as by chance."""
    return float(2 * (walk(adata) @ ~half)[half].mean())


def batch_mixing(adata: AnnData, only: str | None = None) -> float:
    """Within a type, the weight that crosses batches over what chance gives; the mean over types.

    Types of under 30 cells, or of one batch, do not count. `only` names one type to score alone.
    """
    steps, batch, found = walk(adata), pd.factorize(adata.obs["batch"])[0], []
    for label, cells in adata.obs.groupby("label", observed=True).indices.items():
        by_chance = 1 - np.sum((np.bincount(batch[cells]) / len(cells)) ** 2)
        if len(cells) >= 30 and by_chance > 0 and only in (None, label):
            within = steps[cells][:, cells].tocoo()
            crossing = batch[cells][within.row] != batch[cells][within.col]
            found.append(within.data[crossing].sum() / within.data.sum() / by_chance)
    return float(np.mean(found))


def own_weight(adata: AnnData, labels: tuple[str, ...]) -> float:
    """The weight that the cells of these types keep in their own type."""
    masks = ((adata.obs["label"] == label).to_numpy() for label in labels)
    return float(np.mean([(walk(adata) @ mask)[mask].mean() for mask in masks]))


def offset(mapped: AnnData, reference: AnnData) -> float:
    """How far the labels' means lie from the reference's, over how far those lie from their own."""
    new, old = (
        pd.DataFrame(cells.obsm["X_ds_pca"]).groupby(cells.obs["label"].to_numpy(str)).mean()
        for cells in (mapped, reference)
    )
    return float(np.sqrt(np.mean((new - old).dropna().to_numpy() ** 2) / old.var(ddof=0).mean()))


def seed_ari(clusterings: list[np.ndarray]) -> float:
    """The mean agreement between seeds."""
    return float(np.mean([adjusted_rand_score(a, b) for a, b in combinations(clusterings, 2)]))


def rare_f1(clusterings: list[np.ndarray], rare: np.ndarray) -> float:
    """The F1 of the cluster that best matches a rare group, for the worst seed."""
    return min(
        float((2 * np.bincount(c, rare) / (np.bincount(c) + rare.sum())).max()) for c in clusterings
    )


def label_f1(labels: np.ndarray, clusters: np.ndarray) -> float:
    """The F1 of each label's best match among the clusters; the mean over labels."""
    both = pd.crosstab(np.asarray(labels), np.asarray(clusters)).to_numpy()
    return float(np.mean((2 * both / (both.sum(axis=1)[:, None] + both.sum(axis=0))).max(axis=1)))


def matched(clusters: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether a cell's cluster is the one that most cells of its other cluster have."""
    clusters, others = np.asarray(clusters), np.asarray(others)
    return pd.crosstab(others, clusters).idxmax(axis=1)[others].to_numpy() == clusters


def depth_correlation(adata: AnnData) -> float:
    """Between a cell's log thinning factor and its neighbours' weighted mean."""
    kept = adata.obs["log_kept"].to_numpy()
    return float(np.corrcoef(kept, walk(adata) @ kept)[0, 1])


def picks(adata: AnnData) -> sparse.csr_matrix:
    """Each cell's neighbour list, without itself, as a matrix of ones."""
    listed = sparse.csr_matrix(adata.obsp["distances"] > 0, dtype=float)
    return listed - sparse.diags(listed.diagonal())


def perplexity(adata: AnnData) -> float:
    """The median over rows."""
    steps = walk(adata)
    steps.data *= -np.log(np.maximum(steps.data, 1e-300))
    return float(np.exp(np.median(np.ravel(steps.sum(axis=1)))))


def pseudotime(adata: AnnData) -> float:
    """Spearman's correlation of diffusion pseudotime with the truth, on the trajectory."""
    truth = adata.obs["pseudotime"].to_numpy()
    on_path = np.flatnonzero(~np.isnan(truth))
    (ds if "ds" in adata.uns["neighbors"] else sc).tl.diffmap(adata)
    adata.uns["iroot"] = int(np.nanargmin(truth))
    sc.tl.dpt(adata)
    return float(spearmanr(truth[on_path], adata.obs["dpt_pseudotime"].iloc[on_path])[0])


def density(adata: AnnData) -> np.ndarray:
    """Ours on our graph; on scanpy's, one over the distance to the last neighbour."""
    if "ds" in adata.uns["neighbors"]:
        return ds.tl.density(adata, copy=True).obs["ds_density"].to_numpy()
    return 1 / adata.obsp["distances"].max(axis=1).toarray().ravel()


def owned_components(components: np.ndarray) -> int:
    """The components in which five cells hold half the variance."""
    squares = np.sort((components - components.mean(axis=0)) ** 2, axis=0)
    return int((squares[-5:].sum(axis=0) > squares.sum(axis=0) / 2).sum())


def deviance(shares: np.ndarray, held: sparse.csr_matrix, genes: np.ndarray) -> float:
    """Poisson's, for each held-out molecule of these genes. A little of the mean avoids log 0."""
    seen = held[:, genes].toarray()
    expected = (0.99 * shares + 0.01 * shares.mean(axis=0)) * np.asarray(held.sum(axis=1))
    return float(2 * np.sum(kl_div(seen, expected)) / seen.sum())


def platelets(counts: AnnData) -> np.ndarray:
    """The cells that spend over 1% of their counts on PPBP."""
    return counts[:, "PPBP"].X.toarray().ravel() > 0.01 * np.ravel(counts.X.sum(axis=1))
