"""Steps that hardly move the scoreboard, each on the kind of input that it is there for."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import dsscanpy as ds

from benchmarks.quality import switches
from support import dense, makers, scores

LEIDEN_SEEDS = 60
public = cache(makers.public)


def graph(counts: AnnData, seed: int = 0) -> AnnData:
    """Both of our calls."""
    adata = ds.pp.pca(counts, random_state=seed, copy=True)
    ds.pp.neighbors(adata)
    return adata


def graph_on(points: np.ndarray, **options: float) -> AnnData:
    """Our graph on plain coordinates."""
    adata = AnnData(shape=(len(points), 0), obsm={"rep": points})
    ds.pp.neighbors(adata, use_rep="rep", **options)
    return adata


@cache
def diffusion_map() -> np.ndarray:
    """That of pbmc3k. It is kept, so that a switch changes only the graph that is built on it."""
    return ds.tl.diffmap(graph(public("pbmc3k")), copy=True).obsm["X_diffmap"]


def among_t_cells(n_monocytes: int) -> sparse.csr_matrix:
    """The graph of a few monocytes, which come first, and a thousand T cells."""
    label = public("zheng").obs["label"]
    few, many = np.flatnonzero(label == "cd14_monocytes"), np.flatnonzero(label.str.contains("_t"))
    cells = public("zheng")[np.concatenate([few[:n_monocytes], many[:1000]])].copy()
    return graph(cells).obsp["connectivities"]


def components_owned_by_bursts() -> int:
    """Thirty cells each get a quarter more counts, all in one gene of their own."""
    adata, generator = makers.redrawn(public("zheng"), makers.THREE_TYPES), np.random.default_rng(0)
    cells = generator.choice(adata.n_obs, 30, replace=False)
    genes = generator.choice(np.flatnonzero(adata.X.getnnz(axis=0) >= 3), 30, replace=False)
    bursts = np.ravel(adata.X.sum(axis=1))[cells] // 4
    adata.X = adata.X + sparse.csr_matrix((bursts, (cells, genes)), adata.shape)
    return scores.owned_components(ds.pp.pca(adata, out=True).embedding)


def seeds_that_lose_the_platelets() -> int:
    """The seeds of Leiden at which no cluster matches them with an F1 of 0.85."""
    clusters, platelets = scores.leiden(graph(public("pbmc3k"))), scores.platelets(public("pbmc3k"))
    return sum(scores.rare_f1([clusters(1, s)], platelets) < 0.85 for s in range(LEIDEN_SEEDS))


def leak_of_three_monocytes() -> float:
    """The share of their weight that goes to T cells."""
    return float(among_t_cells(3)[:3, 3:].sum() / 3)


def pieces_with_ten_monocytes() -> int:
    """Pseudotime cannot cross from one piece to another."""
    return int(connected_components(among_t_cells(10))[0])


def narrowest_row() -> float:
    """A perplexity of 1 is a closed pair."""
    weights = graph_on(diffusion_map(), n_neighbors=5).obsp["connectivities"]
    return float(dense.perplexity(weights.toarray().astype(float)).min())


def change_between_seeds() -> float:
    """The share of the weight that two seeds of the PCA give to different edges."""
    first, second = (graph(public("pbmc3k"), seed).obsp["connectivities"] for seed in (0, 1))
    return float(1 - first.minimum(second).sum() / first.shape[0])


def dropped_by_umap() -> float:
    """The share of the edges that are under 1/200 of the heaviest."""
    weights = graph(public("pbmc3k")).obsp["connectivities"].data
    return float(np.mean(weights < weights.max() / 200))


def lost_to_pruning() -> float:
    """The share of the kernel's weight that is not stored."""
    return 1 - float(graph(public("pbmc3k")).uns["neighbors"]["ds"]["kept_mass"])


def largest_in_degree() -> int:
    """Rows this narrow fill their lists with cells to which they give no weight."""
    points = sparse.csr_matrix(public("starmap").X).toarray().astype(np.float32)
    return int(np.bincount(graph_on(points, perplexity=2).obsp["distances"].indices).max())


_LOST = f"seeds of Leiden, of {LEIDEN_SEEDS}, that lose the platelets"
# Each step has an input, the name of a score, and the function that measures it.
CASES: dict[str, tuple[str, str, Callable[[], float]]] = {
    "the clip": (
        "the three types, where 30 cells each have a burst of one gene",
        "owned components",
        components_owned_by_bursts,
    ),
    "one clip for projecting": ("pbmc3k", _LOST, seeds_that_lose_the_platelets),
    "further searches": ("pbmc3k", _LOST, seeds_that_lose_the_platelets),
    "the bandwidth ceiling": (
        "3 of Zheng's monocytes among 1,000 T cells",
        "share of their weight that goes to T cells",
        leak_of_three_monocytes,
    ),
    "the least perplexity": (
        "the diffusion map of pbmc3k, with 5 neighbours",
        "perplexity of the narrowest row; 1 is a closed pair",
        narrowest_row,
    ),
    "the taper": (
        "pbmc3k, with two seeds of the PCA",
        "share of the weight that differs",
        change_between_seeds,
    ),
    "pruning": ("pbmc3k", "share of the edges that UMAP drops", dropped_by_umap),
    "the cap": ("pbmc3k", "share of the kernel's weight that is pruned", lost_to_pruning),
    "the fewest edges": (
        "10 of Zheng's monocytes among 1,000 T cells",
        "pieces of the graph",
        pieces_with_ten_monocytes,
    ),
    "demoting hubs": (
        "starmap's raw counts, with a perplexity of 2",
        "largest in-degree",
        largest_in_degree,
    ),
}


def table() -> pd.DataFrame:
    """Each case with its step, and then without."""
    rows = []
    for step, (data, score, measure) in CASES.items():
        default = measure()
        with switches.without(step):
            rows.append((step, data, score, default, measure()))
    # As objects, the counts stay whole numbers.
    return pd.DataFrame(rows, columns=["step", "input", "score", "with", "without"], dtype=object)
