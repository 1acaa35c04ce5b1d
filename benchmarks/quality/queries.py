"""Whether aligning new cells ever costs labels, on many drawn queries, and what each step is for.

Run it as `python -m benchmarks.quality.queries`.
"""

from __future__ import annotations

from functools import cache

import numpy as np
import pandas as pd
from anndata import AnnData

import dsscanpy as ds

from benchmarks import harness
from benchmarks.quality import mapping_steps
from support import queries, scores, studies

GENES = 3000
SPLITS = {"no": queries.WITHOUT_EFFECT, "yes": queries.WITH_EFFECT}


def _scored(new: AnnData, reference: AnnData) -> list[dict[str, object]]:
    """One row with all steps, and one for each step that is switched off."""

    def mapped(*, align: bool = True) -> AnnData:
        return ds.tl.ingest(new, reference, obs="label", align=align, copy=True)

    def right(result: AnnData) -> int:
        return int(np.sum(result.obs["label"].to_numpy(str) == new.obs["label"].to_numpy(str)))

    with mapping_steps.reusing_directions():
        plain, rows = mapped(align=False), []
        for step in ("nothing", *mapping_steps.PLACE):
            with mapping_steps.without(step):
                result = mapped()
            rows.append({
                "without": step, "cells": new.n_obs, "plain": right(plain), "right": right(result),
                "moved": not np.array_equal(result.obsm["X_ds_pca"], plain.obsm["X_ds_pca"]),
                "offset": scores.offset(AnnData(obs=new.obs, obsm=result.obsm), reference),
                "unknown": (result.obs["ds_novelty"] > studies.UNKNOWN).mean(),
            })  # fmt: skip
    return rows


@cache
def _all_queries() -> pd.DataFrame:
    rows = []
    for effect, splits in SPLITS.items():
        for data, make in harness.cases(splits.items()):
            split = make().on_abundant_genes(GENES)
            reference = split.built()
            for kind, name, new in harness.cases(split.queries()):
                query = {"batch effect": effect, "data": data, "kind": kind, "query": name}
                rows += [query | row for row in _scored(new, reference)]
    table = pd.DataFrame(rows)
    lost = table["plain"] - table["right"]
    return table.assign(harmed=lost > np.maximum(3, 0.03 * table["cells"]))


def _summary(table: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    share = table[["plain", "right"]].div(table["cells"], axis=0)
    table = table.assign(**share, change=share["right"] - share["plain"])
    columns = {
        "queries": ("cells", "size"),
        "moved": ("moved", "sum"),
        "harmed": ("harmed", "sum"),
        "right, align=False": ("plain", "mean"),
        "right": ("right", "mean"),
        "worst change": ("change", "min"),
        "best change": ("change", "max"),
        "unknown": ("unknown", "mean"),
    }
    return table.groupby(by, sort=False).agg(**columns).reset_index()


def drawn() -> None:
    """The queries by their kind."""
    table = _all_queries().query("without == 'nothing'")
    harness.save("mapping_queries", _summary(table, ["batch effect", "kind"]), ".3f")


def steps() -> None:
    """All queries, without one step at a time."""
    table = _summary(_all_queries(), ["without"])[["without", "harmed", "worst change", "right"]]
    whole = _all_queries().query("`batch effect` == 'yes' and kind == 'all types'")
    table["right, all types with an effect"] = _summary(whole, ["without"])["right"]
    table["their offset"] = whole.groupby("without", sort=False)["offset"].mean().to_numpy()
    harness.save("mapping_steps", table, ".3f")


if __name__ == "__main__":
    harness.main(drawn, steps)
