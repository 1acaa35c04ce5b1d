"""`tl.clusters` beside one run of scanpy's Leiden on the same graph.

Run it as `python -m benchmarks.speed.clusters`, and keep the machine otherwise idle.
"""

from __future__ import annotations

import pandas as pd
import scanpy as sc

import dsscanpy as ds

from benchmarks import harness, inputs
from benchmarks.harness import Figures, in_new_process, seconds

# Scanpy's Leiden is timed on the sets that are marked True.
SETS = {
    "tissue 200,000": True,
    "clustered 200,000": True,
    "tissue 20,000": True,
    "tissue 1,000,000": False,
}


def both(name: str) -> Figures:
    """The memory is what our call adds to that of the cells and their graph."""
    cells = inputs.named(name)
    for adata in (cells[: inputs.WARM_UP_CELLS].copy(), cells):
        ds.pp.neighbors(adata, use_rep="X")
        before = harness.new_peak()
        ours = seconds(ds.tl.clusters, adata)
    added = (harness.peak() - before) * 2**30 / cells.n_obs
    options = {"flavor": "igraph", "n_iterations": 2, "directed": False}
    peer = seconds(sc.tl.leiden, cells, **options) if SETS[name] else float("nan")
    return {
        "data": name,
        "ours, s": ours,
        "peer, s": peer,
        "ratio": ours / peer,
        "added bytes a cell": added,
    }


def clusters() -> None:
    """Each set in a process of its own."""
    rows = [in_new_process(both, name) for name in harness.cases(SETS)]
    harness.save("speed_clusters", pd.DataFrame(rows))


if __name__ == "__main__":
    harness.main(clusters)
