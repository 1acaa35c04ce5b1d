"""The joint graph of 100,000 cells, beside the graph of their RNA and beside muon's.

Run it as `python -m benchmarks.speed.modalities`, and keep the machine otherwise idle.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from mudata import MuData
from scipy import sparse

import dsscanpy as ds

from benchmarks import harness, inputs
from benchmarks.harness import Figures, in_new_process, peak, seconds
from support import modalities

CELLS = 100_000


def _ours(mdata: MuData) -> None:
    ds.pp.neighbors(mdata)


def _of_rna(mdata: MuData) -> None:
    ds.pp.neighbors(mdata["rna"])


def _muons(mdata: MuData) -> None:
    import muon

    parts = {name: AnnData(part.obsm["X_ds_pca"]) for name, part in mdata.mod.items()}
    for part in parts.values():
        sc.pp.neighbors(part)
        part.obsp["distances"] = sparse.csr_matrix(part.obsp["distances"])  # as muon 0.2 needs
    muon.pp.neighbors(MuData(parts))


WAYS = {"RNA alone": _of_rna, "joint": _ours, "muon": _muons}


def _filled_in(name: str, n: int) -> dict[str, AnnData]:
    """Both modalities are filled in together. Each cell takes its other values from a real one."""
    parts = modalities.public(name)
    for part in parts.values():
        ds.pp.pca(part)
    real = [part.obsm["X_ds_pca"] for part in parts.values()]
    points = np.split(inputs.filled_in(np.hstack(real), n).X, [real[0].shape[1]], axis=1)
    made, rows = {}, np.random.default_rng(0).integers(len(real[0]), size=n)
    for (key, part), own in zip(parts.items(), points, strict=True):
        obsm = {"X_ds_pca": own.copy(), "ds_pca_cells": part.obsm["ds_pca_cells"][rows]}
        made[key] = AnnData(shape=(n, 0), obsm=obsm, uns=part.uns)
    return made


def _measured(way: str, small: dict[str, AnnData], large: dict[str, AnnData]) -> Figures:
    WAYS[way](MuData(small))
    mdata, before = MuData(large), harness.new_peak()
    return {"seconds": seconds(WAYS[way], mdata), "added GiB": peak() - before}


def joint() -> None:
    """Each in a process of its own, after a warm-up."""
    rows = []
    for name in harness.cases(["cite_pbmc10k", "snare"]):
        small, large = (_filled_in(name, harness.size(n)) for n in (inputs.WARM_UP_CELLS, CELLS))
        for way in WAYS:
            rows.append(
                {"data": name, "graph": way, **in_new_process(_measured, way, small, large)}
            )
    table = pd.DataFrame(rows)
    alone = table.groupby("data")[["seconds", "added GiB"]].transform("first")
    table["time over RNA's"] = table["seconds"] / alone["seconds"]
    table["memory over RNA's"] = table["added GiB"] / alone["added GiB"]
    harness.save("modalities_speed", table)


if __name__ == "__main__":
    harness.main(joint)
