"""How well `ds_novelty` tells a type that the reference lacks, and what each step is for.

Run it as `python -m benchmarks.quality.novelty`.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData
from sklearn.metrics import roc_auc_score

import dsscanpy as ds

from benchmarks import harness
from benchmarks.quality import mapping_steps
from support import makers, queries, studies

# A case names new cells with their reference, and types that it lacks in turn.
CASES = [
    ("kang", "stim", ["B", "NK cells", "DC", "CD16+ Monocytes"]),
    ("pancreas", "celseq", ["delta", "alpha", "acinar"]),
    ("pancreas", "indrop_human4", ["delta", "ductal"]),
    ("zheng", "a random half", ["cd56_nk", "cytotoxic_t"]),
]
SCORES = ["AUROC", "its cells unknown", "other cells unknown", "unknown if alone"]


def _scores(new: AnnData, reference: AnnData, label: str, steps: list[str]) -> pd.DataFrame:
    lacking, rows = (new.obs["label"] == label).to_numpy(), {step: [] for step in steps}
    for cells in (new, new[lacking]):
        with mapping_steps.reusing_directions():
            for step in steps:
                with mapping_steps.without(step):
                    result = ds.tl.ingest(cells, reference, copy=True)
                rows[step].append(result.obs["ds_novelty"].to_numpy())
    return pd.DataFrame(
        [
            step,
            roc_auc_score(lacking, score),
            *(np.mean(part > studies.UNKNOWN) for part in (score[lacking], score[~lacking], alone)),
        ]
        for step, (score, alone) in rows.items()
    ).set_axis(["without", *SCORES], axis=1)


def _all_cases() -> pd.DataFrame:
    tables = []
    for name, batch, left_out in harness.cases(CASES):
        cells, new = (
            queries.halves(makers.public(name))
            if batch == "a random half"
            else queries.held_out(name, batch)
        )
        for label in harness.cases(left_out):
            reference = studies.as_reference(cells[cells.obs["label"] != label])
            ds.tl.density(reference)
            case = {"data": name, "new cells": batch, "left out": label}
            tables.append(
                _scores(new, reference, label, ["nothing", *mapping_steps.NOVELTY]).assign(**case)
            )
    return pd.concat(tables)


def left_out() -> None:
    """Each case, and the means without one step at a time."""
    table = _all_cases()
    whole = table[table["without"] == "nothing"]
    harness.save("mapping_novelty", whole[["data", "new cells", "left out", *SCORES]], ".2f")
    means = table.groupby("without", sort=False)[SCORES].mean()
    means.insert(1, "lowest AUROC", table.groupby("without")["AUROC"].min())
    harness.save("mapping_novelty_steps", means.reset_index(), ".3f")


if __name__ == "__main__":
    harness.main(left_out)
