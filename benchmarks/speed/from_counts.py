"""From counts to the diffusion map, stage by stage, and on each public file.

Run it as `python -m benchmarks.speed.from_counts`, and keep the machine otherwise idle.
"""

from __future__ import annotations

from pathlib import Path

import anndata
import pandas as pd
import scanpy as sc
from anndata import AnnData

import dsscanpy as ds

from benchmarks import harness, inputs
from benchmarks.harness import Figures, in_new_process, peak, seconds
from support import makers


def stage_by_stage(side: str, path: Path) -> Figures:
    """The side is "dsscanpy", "scanpy", or "backed" for ours with the counts on disk."""
    stages = {"components, s": ds.pp.pca, "neighbors, s": ds.pp.neighbors}
    stages["noise and density, s"] = lambda adata: (ds.tl.noise(adata), ds.tl.density(adata))
    stages["diffusion map, s"] = ds.tl.diffmap
    if side == "scanpy":
        stages = {"components, s": makers.scanpy_pca, "neighbors, s": sc.pp.neighbors}
        stages["diffusion map, s"] = sc.tl.diffmap
    n = harness.size(inputs.WARM_UP_CELLS)
    warm = ds.datasets.simulated_counts(n, 300, median_depth=200, trajectory_share=1)
    for stage in stages.values():
        stage(warm)
    del warm
    adata = anndata.read_h5ad(path, backed="r" if side == "backed" else None)
    times = {name: seconds(stage, adata) for name, stage in stages.items()}
    return {**times, "total, s": sum(times.values()), "peak memory, GiB": peak()}


def five_calls(name: str) -> Figures:
    """The second run on a public file."""
    makers.five_calls(makers.public(name))
    adata = makers.public(name)
    return {"cells": adata.n_obs, "seconds": seconds(makers.five_calls, adata), "GiB": peak()}


def one_bandwidth_of_the_sweep() -> Figures:
    """One bandwidth with all six matrices, distances included."""
    cells = makers.public("zheng")
    cells = cells[cells.obs["in_paper_six"]]
    cells = cells[cells.obs.groupby("label", observed=True).cumcount() < 500]

    def one(adata: AnnData) -> None:
        ds.pp.normalize(adata)
        ds.pp.neighbors(adata, layer="proportions", bandwidth=2e-5)
        for normalization in ("robust", "traditional"):
            for alpha in (0, 0.5, 1):
                matrix = ds.tl.transition_matrix(adata, alpha=alpha, normalization=normalization)
                ds.tl.transition_error(adata, "label", transitions=matrix)

    one(cells[:300].copy())
    return {"cells": cells.n_obs, "seconds": seconds(one, cells.copy()), "GiB": peak()}


def pipeline() -> None:
    """The five calls on simulated counts, beside scanpy's steps."""
    small, large = inputs.counts_file(10_000), inputs.counts_file(100_000)
    table = pd.DataFrame({
        "ours, 10,000": in_new_process(stage_by_stage, "dsscanpy", small),
        "ours, 100,000": in_new_process(stage_by_stage, "dsscanpy", large),
        "scanpy, 100,000": in_new_process(stage_by_stage, "scanpy", large),
        "ours, 100,000, backed": in_new_process(stage_by_stage, "backed", large),
    })  # fmt: skip
    table["ours / scanpy"] = table["ours, 100,000"] / table["scanpy, 100,000"]
    harness.save("speed_pipeline", table.rename_axis("").reset_index())


def files() -> None:
    """The five calls on each public file, and one bandwidth of the paper's sweep."""
    works = {name: in_new_process(five_calls, name) for name in harness.cases(makers.FILES)}
    works["one ε of the PBMC sweep"] = in_new_process(one_bandwidth_of_the_sweep)
    harness.save("speed_files", pd.DataFrame({"work": work, **row} for work, row in works.items()))


if __name__ == "__main__":
    harness.main(pipeline, files)
