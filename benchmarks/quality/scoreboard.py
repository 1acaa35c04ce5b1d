"""Our graphs against scanpy's, on labelled data as given and unevenly thinned.

Run `python -m benchmarks.quality.scoreboard` with scanpy 1.13 or later. It rewrites the
`scoreboard_*` tables in `docs/scoreboard.md`.
"""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from scipy.stats import gmean, spearmanr

import dsscanpy as ds

from benchmarks import harness
from benchmarks.quality import guards, switches
from support import makers, scores

MAIN = [
    "zheng",
    "rna_mix",
    "nine_cell_mix",
    "hashed_lines",
    "pollen",
    "paul",
    "cite_pbmc",
    "starmap",
]
# These labels favour a pipeline like the one that made them.
FROM_CLUSTERING = MAIN[-3:]
OTHER = ["cell_lines", "pbmc3k", "simulated", "dominant_genes", "three_types", "quartered"]
COUNTS, ONE_LINE = "dsscanpy from counts", "dsscanpy, one line"
NO_COUNTS, NO_DEPTH = "one line, only totals kept", "one line, depth unknown"
LOG_PIPELINES = ["scanpy, 2,000 genes", "scanpy, all genes"]
# These steps act on few cells, or only on how the graph is stored, so `guards.py` alone shows them.
GUARDS_ONLY = ["the least perplexity", "pruning", "the cap", "the fewest edges", "demoting hubs"]
GRAPH_STEPS = [step for step in switches.GRAPH if step not in GUARDS_ONLY]
# The one line has the same graph, so only its main steps are switched off a second time.
ONE_LINE_STEPS = [
    *switches.ADJUSTMENT,
    "the depth term",
    "evening (the plain kernel)",
    "shared neighbours",
]
RESEEDED = "with another seed"
# A type needs this many cells to be one of the two that differ most in depth.
FEWEST_OF_A_TYPE = 20


def versions(name: str) -> dict[str, AnnData]:
    """A data set's counts by depth; `obs["rare"]` marks a rare group where there is one."""
    if name == "quartered":
        return {"given": makers.half_quartered(makers.public("zheng"))}
    if name == "three_types":
        return {"given": makers.redrawn(makers.public("zheng"), makers.THREE_TYPES)}
    if name == "simulated":
        counts = ds.datasets.simulated_counts(n_rare=8)
        counts.obs["rare"] = counts.obs["label"] == "rare"
    elif name == "dominant_genes":
        counts = ds.datasets.simulated_counts(
            trajectory_share=1, dominant_share=0.5, median_depth=4000
        )
    else:
        counts = makers.public(name)
    if name == "pbmc3k":
        counts.obs["rare"] = scores.platelets(counts)
        return {"given": counts}
    return {"given": counts, "thinned": makers.thinned(counts)}


def built(
    package: object, counts: AnnData, components: np.ndarray, *, kept: str = "counts"
) -> AnnData:
    """A graph on these components, of cells that have `kept` their counts, totals or nothing."""
    obs = counts.obs.filter(["label", "rare", "pseudotime", "log_kept", "shallow"])
    if kept == "totals":
        obs = obs.assign(total_counts=np.ravel(counts.X.sum(axis=1)))
    matrix = counts.X if kept == "counts" else None
    adata = AnnData(matrix, obs=obs, obsm={"X_pca": components, "rep": components})
    package.pp.neighbors(adata, use_rep="X_pca")
    return adata


def from_counts(counts: AnnData, components: AnnData | None = None) -> AnnData:
    """Both of our calls; `components` spares the first."""
    adata = ds.pp.pca(counts, copy=True) if components is None else components
    adata = AnnData(
        obs=adata.obs, obsm={key: adata.obsm[key] for key in ("X_ds_pca", "ds_pca_cells")}
    )
    ds.pp.neighbors(adata)
    adata.obsm["rep"] = adata.obsm["X_ds_pca"]
    return adata


def graphs(counts: AnnData, *, steps: bool) -> Iterator[tuple[str, AnnData]]:
    """Every method's graph on these counts."""
    yield COUNTS, (ours := from_counts(counts))
    seen = counts[:, np.ravel((counts.X > 0).sum(axis=0)) >= 3]
    variable, every, residuals, ratios = (seen.copy() for _ in range(4))
    makers.scanpy_pca(variable)
    makers.scanpy_pca(every, None)
    sc.experimental.pp.recipe_pearson_residuals(residuals, n_top_genes=min(2000, seen.n_vars))
    sc.pp.normalize_shifted_clr(ratios)
    genes = variable.var.get("highly_variable", np.ones(seen.n_vars, dtype=bool))
    usual = variable.obsm["X_pca"]
    yield ONE_LINE, built(ds, counts, usual)
    yield NO_COUNTS, built(ds, counts, usual, kept="totals")
    yield NO_DEPTH, built(ds, counts, usual, kept="nothing")
    for name, components in {
        LOG_PIPELINES[0]: usual,
        LOG_PIPELINES[1]: every.obsm["X_pca"],
        "scanpy, 15 components": usual[:, :15],
        "scanpy, shifted CLR": sc.pp.pca(ratios.X[:, np.asarray(genes)].astype(np.float32), 50),
        "scanpy, Pearson residuals": residuals.obsm["X_pca"],
        "scanpy's graph on X_ds_pca": ours.obsm["rep"],
    }.items():
        yield name, built(sc, counts, components)
    if steps:
        yield from switched_off(counts, ours, usual)


def switched_off(
    counts: AnnData, ours: AnnData, usual: np.ndarray
) -> Iterator[tuple[str, AnnData]]:
    """Our graphs without one step each. Another seed shows how far a score moves by chance."""
    yield f"{COUNTS}: {RESEEDED}", from_counts(counts, ds.pp.pca(counts, random_state=1, copy=True))
    for step in [*switches.PCA, *GRAPH_STEPS]:
        with switches.without(step):
            graph = from_counts(counts, None if step in switches.PCA else ours)
        yield f"{COUNTS}: without {step}", graph
    for step in ONE_LINE_STEPS:
        with switches.without(step):
            graph = built(ds, counts, usual)
        yield f"{ONE_LINE}: without {step}", graph


def score(adata: AnnData, as_given: AnnData | None, *, brief: bool) -> dict[str, float]:
    """All scores that apply. `as_given` is the same method's graph before thinning."""
    clusters = scores.leiden(adata)
    clusterings = [clusters(1, seed) for seed in scores.SEEDS]
    in_degree = np.ravel(scores.picks(adata).sum(axis=0))
    row = {
        "clusters": np.mean([labels.max() + 1 for labels in clusterings]),
        "seed ARI": scores.seed_ari(clusterings),
        "perplexity": scores.perplexity(adata),
        "edges": adata.obsp["connectivities"].nnz / adata.n_obs,
        "largest in-degree": in_degree.max(),
        "never picked": (in_degree == 0).sum(),
        "owned components": scores.owned_components(adata.obsm["rep"]),
    }
    if "label" in adata.obs:
        row |= {
            "error": scores.transition_error(adata),
            "best ARI": scores.best_ari(adata, clusters),
            "default ARI": scores.default_ari(adata, clusterings),
        }
    if "rare" in adata.obs:
        row["rare F1"] = scores.rare_f1(clusterings, adata.obs["rare"].to_numpy())
    if "shallow" in adata.obs:
        row["mixing"] = scores.mixing(adata, adata.obs["shallow"].to_numpy())
    if as_given is not None:
        row["depth correlation"] = scores.depth_correlation(adata)
    if brief:
        return row
    if "pseudotime" in adata.obs:
        row["pseudotime"] = scores.pseudotime(adata)
    if as_given is not None:
        before = scores.picks(as_given)
        row["neighbours kept"] = before.multiply(scores.picks(adata)).sum() / before.sum()
        row["density kept"] = spearmanr(scores.density(as_given), scores.density(adata))[0]
    return row


def measure(name: str) -> dict[tuple[str, str, str], dict[str, float]]:
    """One row per method and depth."""
    harness.configure(threads=1)
    rows, given = {}, {}
    steps = name in (*MAIN, "pbmc3k", "three_types")
    for depth, counts in versions(name).items():
        for method, adata in graphs(counts, steps=steps):
            rows[method, name, depth] = score(adata, given.get(method), brief=": " in method)
            given[method] = adata
    print(name, flush=True)
    return rows


def headline(table: pd.DataFrame, method: str) -> dict[str, object]:
    """One line is set against scanpy on the same components, and all else against its better."""
    same = method.startswith((ONE_LINE, NO_COUNTS, NO_DEPTH))
    peers = table.loc[LOG_PIPELINES[:1] if same else LOG_PIPELINES].groupby(["data", "depth"])
    own, best = table.loc[method], peers.max()
    ratio, gain = (own["error"] / peers["error"].min())[MAIN], (own - best).loc[MAIN]
    return {
        "": method.split(": ")[-1],
        "error ratio": gmean(ratio),
        "median": ratio.median(),
        "worst": ratio.max(),
        "best ARI gain": gain["best ARI"].mean(),
        "lowest": gain["best ARI"].min(),
        "default ARI gain": gain["default ARI"].mean(),
        "cluster ratio": gmean((own["clusters"] / peers["clusters"].mean())[MAIN]),
        "seed ARI gain": gain["seed ARI"].mean(),
        "depth correlation": own["depth correlation"][MAIN].abs().mean(),
        "perplexity ratio": (own["perplexity"] / best["perplexity"])[MAIN].min(),
        "three types": own.loc[("three_types", "given"), "clusters"],
        "platelet F1": own.loc[("pbmc3k", "given"), "rare F1"],
        "owned components": int(own.loc[("pbmc3k", "given"), "owned components"]),
    }


def by_data(table: pd.DataFrame) -> pd.DataFrame:
    """Each score as: from counts / one line / scanpy on 2,000 genes / scanpy on all."""
    methods, columns = [COUNTS, ONE_LINE, *LOG_PIPELINES], {}
    formats = {"error": ".3f", "best ARI": ".2f", "default ARI": ".2f", "clusters": ".0f"}
    for name, digits in formats.items():
        side_by_side = table[name].unstack("method")[methods].loc[MAIN + OTHER[:1] + OTHER[2:4]]
        columns[name] = side_by_side.map(f"{{:{digits}}}".format).agg(" / ".join, axis=1)
    marks = {name: f"{name} †" for name in FROM_CLUSTERING}
    return pd.DataFrame(columns).rename(index=marks, level="data").reset_index()


def other(table: pd.DataFrame) -> pd.DataFrame:
    """The scores that have no target against a peer."""
    grouped = table.groupby("method", sort=False)
    means = ["edges", "rare F1", "pseudotime", "mixing", "neighbours kept", "density kept"]
    parts = [
        grouped[["largest in-degree"]].max().astype(int),
        grouped[["never picked"]].sum().astype(int),
        grouped[means].mean(),
    ]
    return pd.concat(parts, axis=1).rename_axis("").reset_index()


def pair_row(name: str) -> dict[str, object]:
    """The errors on a set's shallowest and deepest type alone, with a PCA of their own."""
    by_depth = versions(name)
    labels = by_depth["given"].obs["label"].astype(str)
    totals = pd.Series(np.ravel(by_depth["given"].X.sum(axis=1))).groupby(labels.to_numpy())
    medians = totals.median()[totals.size() >= FEWEST_OF_A_TYPE].sort_values().iloc[[0, -1]]
    row = {"data": name, "depth ratio": f"{medians.iloc[1] / medians.iloc[0]:.1f}"}
    for depth, counts in by_depth.items():
        two = counts[labels.isin(medians.index).to_numpy()].copy()
        logs = two[:, np.ravel((two.X > 0).sum(axis=0)) >= 3].copy()
        makers.scanpy_pca(logs, n_comps=min(50, two.n_obs - 1))
        for column, package in {"one line": ds, "scanpy": sc}.items():
            graph = built(package, two, logs.obsm["X_pca"])
            row[f"{depth}: {column}"] = scores.transition_error(graph)
    return row


def pairs() -> None:
    """Where depth is biology, a correction for it can only do harm."""
    harness.save("scoreboard_pairs", pd.DataFrame(map(pair_row, harness.cases(MAIN))), ".3f")


def write(table: pd.DataFrame) -> None:
    """Write the tables that sum up these scores."""
    methods = list(table.index.unique("method"))
    whole = [method for method in methods if ": " not in method]
    ours = {step: f"{COUNTS}: without {step}" for step in switches.PCA | switches.GRAPH}
    groups = {
        "headline": whole,
        "steps_pca": [COUNTS, f"{COUNTS}: {RESEEDED}", *map(ours.get, switches.PCA)],
        "steps_graph": [COUNTS, *map(ours.get, GRAPH_STEPS)],
        "steps_one_line": [method for method in methods if method.startswith(ONE_LINE)],
    }
    for name, group in groups.items():
        harness.save(f"scoreboard_{name}", pd.DataFrame(headline(table, m) for m in group), ".2f")
    harness.save("scoreboard_by_data", by_data(table))
    harness.save("scoreboard_other", other(table.loc[whole]), ".2f")


def main() -> None:
    """Measure, and write the tables."""
    with ProcessPoolExecutor(2) as pool:
        rows = {key: row for part in pool.map(measure, MAIN + OTHER) for key, row in part.items()}
    write(pd.DataFrame(rows).T.rename_axis(["method", "data", "depth"]))
    harness.configure(threads=1)
    harness.save("scoreboard_guards", guards.table(), ".2g")
    pairs()


if __name__ == "__main__":
    main()
