"""Abundance among real donors, beside Milo and beside tests that know the types.

Run it as `python -m benchmarks.quality.abundance_donors`. Milo comes with the extra `peers`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
import scanpy as sc

import dsscanpy as ds

from benchmarks import harness
from benchmarks.quality.abundance import CALLED, milo, ours_of
from support import donors, makers

DESIGNS = (("onek1k", (3, 12)), ("onek1k", (4, 4)), ("onek1k", (10, 10)), ("kang", (4, 4)))
TROUBLES = {"as given": {}, "a quarter of the depth": {"kept": 0.25}, "swamped": {"swamped": True}}
LOST = {
    "onek1k": ("bmem", "cd4nc", "monoc", "mononc"),
    "kang": ("B", "CD14+ Monocytes", "NK cells"),
}
# A study makes calls if they are over this share of its cells.
_NOTICED = 0.01
_NULL_SPLITS = 100
_PLANTED_SPLITS = 40


def _names(name: str, sizes: tuple[int, int]) -> dict[str, str]:
    return {"donors": f"{name}, {sizes[0]} against {sizes[1]}"}


def _unchanged(case: tuple[Any, str, int]) -> dict[str, Any]:
    (name, sizes), trouble, seed = case
    harness.configure(1)
    adata = donors.split(donors.donors_of(name), sizes, seed, **TROUBLES[trouble])
    ds.pp.neighbors(adata)
    cells, types = ours_of(adata), ds.tl.abundance_by(adata, "label")
    return _names(name, sizes) | {
        "study": trouble,
        "cells": (cells["qvalue"] < CALLED).mean() > _NOTICED,
        "`abundance_by`": (types["qvalue"] < CALLED).any(),
        "t test": (donors.by_known_types(adata.obs)["t"] < CALLED).any(),
        "intervals that hold 0": ((types["lfc_low"] < 0) & (types["lfc_high"] > 0)).mean(),
    }


def _planted(case: tuple[Any, str, int]) -> dict[str, Any]:
    (name, sizes), lost, seed = case
    harness.configure(1)
    ours = donors.split(donors.donors_of(name), sizes, seed, lost=lost)
    theirs = ours.copy()
    ds.pp.neighbors(ours)
    makers.scanpy_pca(theirs)
    sc.pp.neighbors(theirs)
    cells, known = ours_of(ours), donors.by_known_types(ours.obs).loc[lost] < CALLED
    called = cells["qvalue"] < CALLED
    return _names(name, sizes) | {
        "type": lost,
        "cells": _power(cells),
        "`abundance_by`": ds.tl.abundance_by(ours, "label")["qvalue"][lost] < CALLED,
        "t test": known["t"],
        "rank test": known["rank"],
        "Milo": _power(milo(theirs)),
        "false share": (called & (cells["truth"] == 0)).sum() / max(called.sum(), 1),
        "calls": called.sum(),
    }


def _power(results: pd.DataFrame) -> float:
    moved = results[results["truth"] != 0]
    return float(np.mean((moved["qvalue"] < CALLED) & (moved["lfc"] * moved["truth"] > 0)))


def _each(work: Callable[[Any], dict[str, Any]], cases: Iterable[Any]) -> pd.DataFrame:
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        return pd.DataFrame(pool.map(work, harness.cases(cases), chunksize=5))


def unchanged() -> None:
    """The share of random splits in which something is called."""
    rows = _each(_unchanged, product(DESIGNS, TROUBLES, range(_NULL_SPLITS)))
    table = rows.groupby(["donors", "study"], sort=False).mean().reset_index()
    harness.save("abundance_unchanged_donors", table, ".2f")


def planted() -> None:
    """With one type three times rarer on one side."""
    splits = range(_PLANTED_SPLITS)
    rows = _each(_planted, [(d, t, seed) for d in DESIGNS for t in LOST[d[0]] for seed in splits])
    rows["pooled"] = rows["false share"] * rows["calls"]
    table = rows.groupby(["donors", "type"], sort=False).mean()
    table["pooled"] /= table.pop("calls")
    harness.save("abundance_planted", table.reset_index(), ".2f")


if __name__ == "__main__":
    harness.main(unchanged, planted)
