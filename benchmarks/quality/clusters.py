"""`tl.clusters` beside scanpy's Leiden, on known truths, and against a second draw of molecules.

Run it as `python -m benchmarks.quality.clusters`.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise, product

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from sklearn.metrics import adjusted_rand_score

import dsscanpy as ds

from benchmarks import harness
from benchmarks.quality import scoreboard
from benchmarks.quality.batches import harmonised
from support import makers, scores, studies

TWELVE = [*scoreboard.MAIN, "cell_lines", "kang", "pancreas", "protocols"]
FURTHER = ["worm", "rna_mix_protocols", "cite_pbmc10k", "onek1k", "snare", "tal1", "tea", "lps"]
# These are corrected for their batches, on scanpy's side by Harmony.
WITH_BATCHES = {"kang", "pancreas", "protocols", "worm", "rna_mix_protocols"}
OURS, ONE_LINE = "`tl.clusters`", "`tl.clusters` on scanpy's PCA"
PEERS = {resolution: f"scanpy at {resolution}" for resolution in (1, 0.5, 0.25)}
SEEDS = range(3)
DRAWS = range(20)
CONFIDENCE_BINS = [0, 0.5, 0.7, 0.9, 0.99, 1]


def _with_graph(counts: AnnData, name: str) -> AnnData:
    return studies.with_graph(counts, "batch" if name in WITH_BATCHES else None)


def _ours(adata: AnnData) -> list[pd.DataFrame]:
    """The cells' columns, for each seed."""
    runs = []
    for seed in SEEDS:
        ds.tl.clusters(adata, random_state=seed)
        runs.append(adata.obs.copy())
    return runs


def _clusterings(counts: AnnData, name: str) -> Iterator[tuple[str, list[np.ndarray]]]:
    """Each method's clusters, for each seed."""
    runs = _ours(_with_graph(counts, name))
    for method, ending in {
        OURS: "",
        "its coarse level": "_coarse",
        "its fine level": "_fine",
    }.items():
        yield method, [obs["ds_clusters" + ending].cat.codes.to_numpy() for obs in runs]
    logs = counts[:, np.ravel((counts.X > 0).sum(axis=0)) >= 3].copy()
    makers.scanpy_pca(logs)
    components = harmonised(logs) if name in WITH_BATCHES else logs.obsm["X_pca"]
    runs = _ours(scoreboard.built(ds, counts, components))
    yield ONE_LINE, [obs["ds_clusters"].cat.codes.to_numpy() for obs in runs]
    leiden = scores.leiden(scoreboard.built(sc, counts, components))
    for resolution, method in PEERS.items():
        yield method, [leiden(resolution, seed) for seed in SEEDS]


def _scored(name: str) -> Iterator[dict[str, object]]:
    counts = makers.public(name)
    labels = counts.obs["label"]
    for method, runs in _clusterings(counts, name):
        yield {
            "method": method,
            "data": name,
            "labels": labels.nunique(),
            "clusters": np.mean([run.max() + 1 for run in runs]),
            "ARI": np.mean([adjusted_rand_score(labels, run) for run in runs]),
            "F1": np.mean([scores.label_f1(labels, run) for run in runs]),
            "ARI between seeds": scores.seed_ari(runs),
        }


def _summary(table: pd.DataFrame) -> pd.DataFrame:
    table = table.set_index(["method", "data"])
    gain = (table["ARI"] - table.loc[PEERS[1], "ARI"]).groupby("method", sort=False)
    means = table.groupby("method", sort=False)[["ARI", "F1", "ARI between seeds"]].mean()
    means.insert(1, "less scanpy's at 1", gain.mean())
    means.insert(2, "lowest", gain.min())
    return means.rename_axis("").reset_index()


def labelled() -> None:
    """Agreement with the studies' labels."""
    groups = {"twelve": harness.cases(TWELVE), "further": harness.cases(FURTHER)}
    tables = [
        pd.DataFrame(row for name in names for row in _scored(name)) for names in groups.values()
    ]
    for group, table in zip(groups, tables, strict=True):
        harness.save(f"clusters_{group}", _summary(table), ".3f")
    table = pd.concat(tables).set_index(["data", "labels", "method"])
    columns = {
        score: table[score]
        .map(f"{{:{digits}}}".format)
        .unstack(sort=False)[[OURS, *PEERS.values()]]
        .agg(" / ".join, axis=1)
        for score, digits in {"clusters": ".0f", "ARI": ".2f", "F1": ".2f"}.items()
    }
    harness.save("clusters_by_data", pd.DataFrame(columns).reset_index())


def simulated() -> None:
    """In how many draws one type gives one cluster, and three give three."""
    rows = []
    for n, dispersion in harness.cases(product((200, 2_000, 20_000), (0, 0.5))):
        row = {"cells": n, "counts": "overdispersed" if dispersion else "Poisson"}
        for title, sizes in {"one type": [n], "three types": [n // 2, 3 * n // 10, n // 5]}.items():
            right = np.zeros(2, dtype=int)
            for seed in harness.cases(DRAWS):
                cells = studies.with_graph(makers.pure_types(sizes, dispersion, seed), None)
                ds.tl.clusters(cells)
                right += cells.obs[["ds_clusters", "ds_clusters_fine"]].nunique().to_numpy() == len(
                    sizes
                )
            row |= {title: int(right[0]), f"{title}, fine level": int(right[1])}
        rows.append(row)
    harness.save("clusters_simulated", pd.DataFrame(rows))


def _second_draw(name: str) -> pd.DataFrame:
    """Cluster half of each cell's molecules, and see where the other half lands."""
    first, rest = makers.split_molecules(makers.public(name), 0.5)
    second = AnnData(rest, obs=first.obs, var=first.var)
    seen = (np.ravel(first.X.sum(axis=1)) > 0) & (np.ravel(rest.sum(axis=1)) > 0)
    first, second = (_with_graph(half[seen].copy(), name) for half in (first, second))
    for half in (first, second):
        ds.tl.clusters(half)
    cluster = first.obs["ds_clusters"].cat.codes.to_numpy()
    votes = scores.walk(second) @ np.eye(cluster.max() + 1)[cluster]
    columns = {
        "mean confidence": first.obs["ds_clusters_confidence"].to_numpy(float),
        "among its cluster again": votes.argmax(axis=1) == cluster,
        "same cluster in a new clustering": scores.matched(cluster, second.obs["ds_clusters"]),
    }
    return pd.DataFrame(columns)


def confidence() -> None:
    """The cells of all labelled sets, by their confidence."""
    cells = pd.concat(map(_second_draw, harness.cases(TWELVE + FURTHER)), ignore_index=True)
    names = [f"{low} to {high}" for low, high in pairwise(CONFIDENCE_BINS)]
    bins = pd.cut(cells["mean confidence"], CONFIDENCE_BINS, labels=names, include_lowest=True)
    by_bin = cells.groupby(bins.rename("confidence"), observed=True)
    table = by_bin.mean()
    table.insert(0, "cells", by_bin.size())
    harness.save("clusters_confidence", table.reset_index(), ".2f")


if __name__ == "__main__":
    harness.main(labelled, simulated, confidence)
