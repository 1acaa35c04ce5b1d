"""How time and memory grow beyond a million cells.

Run it as `python -m benchmarks.speed.growth`, and keep the machine otherwise idle.
"""

from __future__ import annotations

import pandas as pd

import dsscanpy as ds

from benchmarks import harness, inputs
from benchmarks.harness import Figures, in_new_process, peak, seconds
from benchmarks.speed.stages import STAGES, recall_of_graph

_SETS = ("tissue 1,000,000", "tissue 4,000,000", "tissue 10,000,000")
# Whole rows of more cells do not fit in memory beside the results.
_MOST_CHECKED = 4_000_000


def _measured(name: str) -> Figures:
    for adata in map(inputs.named, ("tissue 32,000", name)):
        times = {f"{stage}, s": seconds(step, adata) for stage, step in STAGES.items()}
        figures = {**times, "these together, s": sum(times.values())}
        figures["their peak, bytes a cell"] = peak() * 2**30 / adata.n_obs
        figures["clusters, s"] = seconds(ds.tl.clusters, adata)
    figures["peak with clusters, GiB"] = peak()
    figures["largest error of a row sum"] = adata.uns["neighbors"]["ds"]["residual"]
    figures["recall, by the graph's own check"] = adata.uns["neighbors"]["ds"]["recall"]
    if adata.n_obs <= _MOST_CHECKED:
        figures["recall by weight"] = recall_of_graph(adata)["our recall by weight"]
    print(name, figures, flush=True)
    return figures


def growth() -> None:
    """Each size in a process of its own, after a warm-up."""
    table = pd.DataFrame({name: in_new_process(_measured, name) for name in harness.cases(_SETS)})
    together = table.loc["these together, s"]
    table.loc["time over that of the first set"] = together / together.iloc[0]
    harness.save("large_growth", table.rename_axis("").reset_index())


if __name__ == "__main__":
    harness.main(growth)
