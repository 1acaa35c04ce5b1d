"""Our graph against scanpy's, on labelled data as given and unevenly thinned.

Run `python benchmarks/scoreboard.py`; it rewrites the `scoreboard_*` tables in `results/`.
"""

from __future__ import annotations

from collections.abc import Iterator
from unittest.mock import patch

import common
import numpy as np
import pandas as pd
import scanpy as sc
import scores
from anndata import AnnData
from scipy.stats import gmean, spearmanr

import dsscanpy as ds

MAIN = ["zheng", "rna_mix", "nine_cell_mix", "paul"]
OURS, LOG_PIPELINES = "dsscanpy", ["scanpy, 2,000 genes", "scanpy, all genes"]
# Each step of the method, and the private name whose replacement switches it off.
STEPS = {
    "the clip": ("pca.genes._CLIP_CELLS", 1e-12),
    "one clip for projecting": ("pca.genes._SHALLOW_QUANTILE", 1),
    "the overdispersion trend and gene selection": (
        "pca.genes._overdispersion",
        lambda s, _: s * 0 + 1,
    ),
    "gene selection": ("pca.genes._SELECTIVITY", 0),
    "shrinking to the noise edge": ("pca.model._NOISE_KEPT", 1),
    "the depth term": ("affinity.adaptive.local_contrast", lambda depth, _: depth * 0),
    "the bandwidth ceiling": ("affinity.sweeps._CEILING", 1e9),
}


def datasets() -> dict[str, AnnData]:
    """Public and simulated counts; `obs["rare"]` marks a rare group where there is one."""
    data = {name: common.public(name) for name in common.FILES}
    data["pbmc3k"].obs["rare"] = scores.platelets(data["pbmc3k"])
    data["simulated"] = ds.datasets.simulated_counts(n_rare=8)
    data["simulated"].obs["rare"] = data["simulated"].obs["label"] == "rare"
    data["dominant_genes"] = ds.datasets.simulated_counts(
        trajectory_share=1, dominant_share=0.5, median_depth=4000
    )
    return data


def light(adata: AnnData, components: np.ndarray) -> AnnData:
    """The cells with a representation and without their counts."""
    return AnnData(obs=adata.obs.copy(), obsm={"X_pca": components, "rep": components})


def ours(counts: AnnData) -> AnnData:
    """The defaults."""
    adata = ds.pp.pca(counts, copy=True)
    adata = AnnData(obs=adata.obs, obsm={"X_ds_pca": adata.obsm["X_ds_pca"]})
    ds.pp.neighbors(adata)
    adata.obsm["rep"] = adata.obsm["X_ds_pca"]
    return adata


def graphs(counts: AnnData) -> Iterator[tuple[str, AnnData]]:
    """Every method's graph on these counts."""
    yield OURS, (default := ours(counts))
    seen = counts[:, np.ravel((counts.X > 0).sum(axis=0)) >= 3]
    variable, every, residuals = seen.copy(), seen.copy(), seen.copy()
    common.scanpy_pca(variable)
    common.scanpy_pca(every, None)
    sc.experimental.pp.recipe_pearson_residuals(residuals, n_top_genes=min(2000, seen.n_vars))
    for name, components, build, options in (
        (LOG_PIPELINES[0], variable.obsm["X_pca"], sc, {}),
        (LOG_PIPELINES[1], every.obsm["X_pca"], sc, {}),
        ("scanpy, Pearson residuals", residuals.obsm["X_pca"], sc, {}),
        ("scanpy, Gaussian kernel", variable.obsm["X_pca"], sc, {"method": "gauss"}),
        ("scanpy's graph on X_ds_pca", default.obsm["rep"], sc, {}),
        ("our graph on X_pca", variable.obsm["X_pca"], ds, {}),
    ):
        adata = light(counts, components)
        build.pp.neighbors(adata, use_rep="X_pca", **options)
        yield name, adata


def score(adata: AnnData, as_given: AnnData | None, *, brief: bool) -> dict[str, float]:
    """All scores that apply. `as_given` is the same method's graph before thinning."""
    clusters = scores.leiden(adata)
    clusterings = [clusters(1, seed) for seed in scores.SEEDS]
    in_degree = np.ravel(scores.picks(adata).sum(axis=0))
    row = {
        "seed ARI": scores.seed_ari(clusterings),
        "perplexity": scores.perplexity(adata),
        "largest in-degree": in_degree.max(),
        "never picked": (in_degree == 0).sum(),
        "owned components": scores.owned_components(adata.obsm["rep"]),
    }
    if "label" in adata.obs:
        row |= {
            "error": scores.transition_error(adata),
            "best ARI": scores.best_ari(adata, clusters),
        }
    if "rare" in adata.obs:
        row["rare F1"] = scores.rare_f1(clusterings, adata.obs["rare"].to_numpy())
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


def measure() -> pd.DataFrame:
    """One row per method, data set and depth."""
    rows = {}
    for name, counts in datasets().items():
        print(name, flush=True)
        pair = (counts, common.thinned(counts))
        results = [(m, a, b) for (m, a), (_, b) in zip(*map(graphs, pair), strict=True)]
        for step, (target, value) in STEPS.items():
            with patch(f"dsscanpy._core.{target}", value):
                results.append((f"without {step}", *map(ours, pair)))
        for method, given, thin in results:
            brief = method.startswith("without")
            rows[method, name, "given"] = score(given, None, brief=brief)
            rows[method, name, "thinned"] = score(thin, given, brief=brief)
    return pd.DataFrame(rows).T.rename_axis(["method", "data", "depth"])


def headline(table: pd.DataFrame, method: str) -> dict[str, object]:
    """A method against the better of scanpy's two log pipelines on each score."""
    own, peers = table.loc[method], table.loc[LOG_PIPELINES].groupby(["data", "depth"])
    ratio = (own["error"] / peers["error"].min()).dropna()
    others, pbmc = ratio.drop(MAIN, level="data"), own.loc["pbmc3k", "given"]
    return {
        "": method,
        "error ratio": gmean(ratio[MAIN]),
        "worst": ratio[MAIN].max(),
        "on other data": gmean(others),
        "best ARI gain": (own["best ARI"] - peers["best ARI"].max())[MAIN].mean(),
        "depth correlation": own["depth correlation"][MAIN].abs().max(),
        "depth, all data": own["depth correlation"].abs().max(),
        "perplexity ratio": (own["perplexity"] / peers["perplexity"].max())[MAIN].min(),
        "platelet F1": pbmc["rare F1"],
        "seed ARI": pbmc["seed ARI"],
        "owned components": int(pbmc["owned components"]),
    }


def main() -> None:
    """Measure, and write the tables."""
    common.configure()
    table = measure()
    methods = list(table.index.unique("method"))
    steps = [m for m in methods if m.startswith("without")]
    peers = [m for m in methods if m not in steps]
    common.save("scoreboard_headline", pd.DataFrame(headline(table, m) for m in peers), ".2f")
    common.save("scoreboard_steps", pd.DataFrame(headline(table, m) for m in [OURS, *steps]), ".2f")

    columns = {}
    for name in ("error", "best ARI", "depth correlation"):
        columns[f"{name}: ours"] = table.loc[OURS, name]
        for short, method in zip(("2,000 genes", "all genes"), LOG_PIPELINES, strict=True):
            columns[f"{short} ({name})"] = table.loc[method, name]
    by_data = pd.DataFrame(columns).drop("pbmc3k").reset_index()
    common.save("scoreboard_by_data", by_data, ".3f")

    grouped = table.loc[peers].groupby("method", sort=False)
    rest = pd.concat(
        [
            grouped[["largest in-degree"]].max().astype(int),
            grouped[["never picked"]].sum().astype(int),
            grouped[
                ["seed ARI", "rare F1", "pseudotime", "neighbours kept", "density kept"]
            ].mean(),
        ],
        axis=1,
    )
    common.save("scoreboard_other", rest.rename_axis("").reset_index(), ".2f")


if __name__ == "__main__":
    main()
