"""Correcting and mapping the batches of public studies, beside peers.

Run it as `python -m benchmarks.quality.batches`. The peers come with the extra `peers`.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData

from benchmarks import harness
from support import makers, scores, studies

# A case names a file, a type that only the largest batch keeps, and one that only it loses.
CASES = {
    "kang": ("kang", ()),
    "kang, B and NK private": ("kang", ("B", "NK cells")),
    "pancreas": ("pancreas", ()),
    "pancreas, delta and acinar private": ("pancreas", ("delta", "acinar")),
    "protocols": ("protocols", ()),
    "rna_mix_protocols": ("rna_mix_protocols", ()),
    "worm": ("worm", ()),
    "worm, AWA and AWB private": ("worm", ("AWA", "AWB")),
}


def scanpy_components(adata: AnnData) -> AnnData:
    """Logs of 2,000 genes that vary within batches, scaled, on 30 components."""
    adata = adata.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000, batch_key="batch")
    adata = adata[:, adata.var["highly_variable"]].copy()
    sc.pp.scale(adata, max_value=10)
    sc.pp.pca(adata, 30)
    return adata


def harmonised(adata: AnnData, key: str = "batch") -> np.ndarray:
    """Harmony on `X_pca`."""
    import harmonypy

    result = harmonypy.run_harmony(adata.obsm["X_pca"], adata.obs, key, verbose=False)
    return np.asarray(result.Z_corr)


def graphs(adata: AnnData) -> Iterator[tuple[str, AnnData]]:
    """Each method's graph. An object is reused, so score one before taking the next."""
    yield "dsscanpy", studies.with_graph(adata)
    yield "dsscanpy, uncorrected", studies.with_graph(adata, None)
    peer = scanpy_components(adata)
    sc.pp.neighbors(peer, transformer="sklearn")
    yield "scanpy, uncorrected", peer
    peer.obsm["harmony"] = harmonised(peer)
    sc.pp.neighbors(peer, use_rep="harmony", transformer="sklearn")
    yield "scanpy, Harmony", peer
    sc.pp.bbknn(peer, batch="obs.batch", transformer="sklearn")
    yield "scanpy, BBKNN", peer


def scored(adata: AnnData, private: tuple[str, ...] = ()) -> dict[str, float]:
    """The four scores of a graph."""
    return {
        "mixing": scores.batch_mixing(adata),
        "error": scores.transition_error(adata),
        "best ARI": scores.best_ari(adata, scores.leiden(adata)),
        "private": scores.own_weight(adata, private) if private else np.nan,
    }


def against_harmony(table: pd.DataFrame) -> pd.DataFrame:
    """One row for each method."""
    table = table.assign(mixing=table["mixing"].clip(upper=1)).set_index(["method", "case"])
    peer, rows = table.loc["scanpy, Harmony"], []
    for method in table.index.unique("method").drop("scanpy, Harmony"):
        own = table.loc[method]
        less = own - peer
        # Where neither side errs, their ratio is 1.
        ratio = (own["error"] + 0.002) / (peer["error"] + 0.002)
        rows.append({
            "method": method,
            "mixing, mean": less["mixing"].mean(), "mixing, lowest": less["mixing"].min(),
            "best ARI, mean": less["best ARI"].mean(), "best ARI, lowest": less["best ARI"].min(),
            "private": less["private"].mean(), "error ratio": np.exp(np.log(ratio).mean()),
        })  # fmt: skip
    return pd.DataFrame(rows)


def correction() -> None:
    """All methods on all cases."""
    table = pd.DataFrame(
        {"case": case, "method": method, **scored(graph, private)}
        for case, (name, private) in harness.cases(CASES.items())
        for method, graph in graphs(studies.sample(makers.public(name), private))
    )
    harness.save("batches_by_case", table, ".3f")
    harness.save("batches_headline", against_harmony(table), ".3f")


def halves() -> None:
    """What correcting costs where there is nothing to correct, beside a change of seed."""
    rows = []
    for name in harness.cases(("zheng", "paul", "cite_pbmc")):
        adata = makers.public(name)
        adata.obs["batch"] = pd.Categorical(np.random.default_rng(0).integers(2, size=adata.n_obs))
        plain, seeded, split = (
            pd.Series(scored(studies.with_graph(adata, *how)))
            for how in ((None, 0), (None, 1), ("batch", 0))
        )
        changes = {"other seed": seeded - plain, "halves": split - plain}
        row = {f"{s}, {how}": by[s] for s in ("error", "best ARI") for how, by in changes.items()}
        rows.append({"data": name, **row})
    harness.save("batches_halves", pd.DataFrame(rows), "+.3f")


if __name__ == "__main__":
    harness.main(correction, halves)
