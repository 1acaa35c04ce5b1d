"""What a batch correction keeps and mixes, where batches are bound up with biology.

Run it as `python -m benchmarks.quality.designs`. Harmony comes with the extra `test`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData

import dsscanpy as ds

from benchmarks import harness
from benchmarks.quality.batches import harmonised, scanpy_components
from support import designs, makers, scores, studies


def by(name: str, column: str) -> AnnData:
    """A public file, with one of its columns as the batch."""
    return designs.by_column(makers.public(name), column)


def kang() -> AnnData:
    """A sample of Kang's two conditions."""
    return studies.sample(makers.public("kang"))


def blood() -> AnnData:
    """Six donors, with many platelets."""
    return designs.blood(makers.public("covid"))


def two_slides() -> AnnData:
    """Random halves of one imaging panel."""
    adata = designs.by_column(makers.public("starmap"), "batch", 2000)
    adata.obs["batch"] = pd.Categorical(np.arange(adata.n_obs) % 2).rename_categories(str)
    return adata


def one_type() -> AnnData:
    """Kang's B cells, in their two conditions."""
    kang = makers.public("kang")
    return kang[kang.obs["label"] == "B"].copy()


# In these designs each batch is a state of its own, so a correction can only do harm.
STATES: dict[str, Callable[[], AnnData]] = {
    "hashed_lines, by hashtag": partial(by, "hashed_lines", "sample"),
    **{
        f"{name}, by label": partial(by, name, "label")
        for name in ("pollen", "zheng", "lps", "paul", "kang", "worm", "protocols")
    },
    "four days that hardly overlap": partial(designs.time_course, 0.25),
    "four days that overlap": partial(designs.time_course, 0.5),
    "four days whose cells cycle": designs.cycling_time_course,
    "the same, overlapping by half": partial(designs.cycling_time_course, span=2),
    "eight days whose cells cycle": partial(designs.cycling_time_course, days=8),
}
# These have a real batch effect. Each comes with what a user might say of it.
EFFECTS: dict[str, tuple[Callable[[], AnnData], dict[str, Any]]] = {
    "kang, with opposite shares": (lambda: designs.opposite_shares(makers.public("kang")), {}),
    "kang, only B cells": (one_type, {"same_cells": True}),
    "four days, in two samples each": (
        partial(designs.time_course, 0.3, 0.2),
        {"preserve": "day", "same_cells": True},
    ),
    "four cycling days, on the same two lanes": (
        lambda: designs.in_two_samples(designs.cycling_time_course(), 0.2, lanes=True),
        {"preserve": "day"},
    ),
    "four cycling days, in two samples each": (
        lambda: designs.in_two_samples(designs.cycling_time_course(), 0.2),
        {"preserve": "day"},
    ),
    "covid, six donors": (blood, {}),
    "kang, in 300 wells": (lambda: designs.in_wells(kang(), 150), {}),
    "kang, each lacking 14% of genes": (lambda: designs.outer_join(kang()), {}),
    "starmap, each half lacking 14% of genes": (lambda: designs.outer_join(two_slides()), {}),
}
# In these, one type is hard to correct, and is scored alone.
TYPES: dict[str, tuple[Callable[[], AnnData], str]] = {
    "covid's platelets": (blood, "platelets"),
    "kang's CD14+ monocytes": (kang, "CD14+ Monocytes"),
    "kang's B cells, at an eighth of their depth": (lambda: designs.with_shallow(kang(), "B"), "B"),
    "kang's B cells, 15 in each batch": (
        lambda: designs.with_rare(kang(), "B", {"ctrl": 15, "stim": 15}),
        "B",
    ),
    "kang's B cells, 20 in one batch only": (
        lambda: designs.with_rare(kang(), "B", {"stim": 20}),
        "B",
    ),
}


def graph(adata: AnnData, **options: Any) -> AnnData:
    """A copy with our components and graph."""
    adata = ds.pp.pca(adata, copy=True, **options)
    ds.pp.neighbors(adata)
    return adata


def graphs(adata: AnnData) -> dict[str, AnnData]:
    """Our graph without and with the correction, and scanpy's after Harmony."""
    peer, key = scanpy_components(adata), "well" if "well" in adata.obs else "batch"
    peer.obsm["harmony"] = harmonised(peer, key)
    sc.pp.neighbors(peer, use_rep="harmony", transformer="sklearn")
    return {"uncorrected": graph(adata), "ours": graph(adata, batch_key=key), "Harmony": peer}


def states() -> None:
    """The weight that cells keep in their own label."""
    rows = [
        {
            "design": name,
            **{how: 1 - scores.transition_error(one) for how, one in graphs(make()).items()},
        }
        for name, make in harness.cases(STATES.items())
    ]
    harness.save("designs_states", pd.DataFrame(rows), ".2f")


def effects() -> None:
    """The mixing, and that weight."""
    rows = []
    for name, (make, known) in harness.cases(EFFECTS.items()):
        built = graphs(adata := make())
        told = {"ours, told": graph(adata, batch_key="batch", **known)} if known else {}
        both = {
            how: f"{scores.batch_mixing(one):.2f} / {1 - scores.transition_error(one):.2f}"
            for how, one in (built | told).items()
        }
        rows.append({"design": name, **both})
    harness.save("designs_effects", pd.DataFrame(rows))


def types() -> None:
    """The same two scores, for one type."""

    def both(adata: AnnData, label: str) -> str:
        shared = adata.obs["batch"][adata.obs["label"] == label].nunique() > 1
        mixing = f"{scores.batch_mixing(adata, label):.2f}" if shared else "–"
        return f"{mixing} / {scores.own_weight(adata, (label,)):.2f}"

    rows = [
        {"type": name, **{how: both(one, label) for how, one in graphs(make()).items()}}
        for name, (make, label) in harness.cases(TYPES.items())
    ]
    harness.save("designs_types", pd.DataFrame(rows))


if __name__ == "__main__":
    harness.main(states, effects, types)
