"""From counts to clusters, beside brisc, which is the fastest toolkit on CPUs that we know.

Run it as `python -m benchmarks.speed.to_clusters`, and keep the machine otherwise idle.
"""

from __future__ import annotations

from pathlib import Path

import anndata
import pandas as pd

import dsscanpy as ds

from benchmarks import harness, inputs
from benchmarks.harness import Figures, in_new_process, seconds, timed

CELLS = 200_000


def _ours(path: Path) -> Figures:
    adata = anndata.read_h5ad(path)
    steps = {"components, s": ds.pp.pca, "graph, s": ds.pp.neighbors, "clusters, s": ds.tl.clusters}
    return {name: seconds(step, adata) for name, step in steps.items()}


def _briscs(path: Path) -> Figures:
    from brisc import SingleCell

    steps = {
        "components, s": lambda cells: cells.hvg().normalize().pca(),
        "graph, s": lambda cells: cells.neighbors().shared_neighbors(),
        "clusters, s": lambda cells: cells.cluster(),
    }
    cells, times = SingleCell(path, num_threads=2).skip_qc(), {}
    for name, step in steps.items():
        cells, times[name] = timed(step, cells)
    return times


_SIDES = {"dsscanpy": _ours, "brisc": _briscs}


def _measured(side: str, small: Path, large: Path) -> Figures:
    _SIDES[side](small)
    times = _SIDES[side](large)
    return {**times, "total, s": sum(times.values()), "peak memory, GiB": harness.peak()}


def to_clusters() -> None:
    """Each side in a process of its own, after a warm-up. Reading the file is not timed."""
    with harness.scratch() as folder:
        paths = [Path(folder) / name for name in ("small.h5ad", "large.h5ad")]
        for path, n in zip(paths, (inputs.WARM_UP_CELLS, CELLS), strict=True):
            inputs.pooled_counts(n).write_h5ad(path)
        table = pd.DataFrame({side: in_new_process(_measured, side, *paths) for side in _SIDES})
    table["ratio"] = table["dsscanpy"] / table["brisc"]
    harness.save("speed_to_clusters", table.rename_axis("").reset_index())


if __name__ == "__main__":
    harness.main(to_clusters)
