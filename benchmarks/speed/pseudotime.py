"""`tl.pseudotime` beside the graph that it needs.

Run it as `python -m benchmarks.speed.pseudotime`, and keep the machine otherwise idle.
"""

from __future__ import annotations

import pandas as pd

import dsscanpy as ds

from benchmarks import harness, inputs
from benchmarks.harness import Figures, in_new_process, seconds

SETS = ["tissue 100,000", "tissue 1,000,000", "curve 1,000,000"]


def both(name: str) -> Figures:
    """A few of the cells warm both calls up."""
    cells = inputs.named(name)
    for adata in (cells[: inputs.WARM_UP_CELLS].copy(), cells):
        graph = seconds(ds.pp.neighbors, adata, use_rep="X")
        ours = seconds(ds.tl.pseudotime, adata, 0)
    return {"data": name, "pseudotime, s": ours, "graph, s": graph, "ratio": ours / graph}


def pseudotime() -> None:
    """Each set in a process of its own."""
    rows = [in_new_process(both, name) for name in harness.cases(SETS)]
    harness.save("speed_pseudotime", pd.DataFrame(rows))


if __name__ == "__main__":
    harness.main(pseudotime)
