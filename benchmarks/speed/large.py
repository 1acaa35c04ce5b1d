"""Up to a million cells, beside peers: `python benchmarks/large.py [table ...]`.

As in `speed.py`, each side runs in a process of its own, on two threads, after a warm-up. The
tables `searches` and `eigensolvers` need the `peers` extra. Keep the machine otherwise idle.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path

import anndata
import pandas as pd
import psutil

from benchmarks import harness
from benchmarks.speed import shapes, speed

SETS = ("tissue 10,000", "xenium 34,082", "tissue 100,000", "tissue 1,000,000")
HARD = "clustered 1,000,000"
_JOB = "--batch-key batch --condition-key condition --sample-key sample --n-jobs 2 --force --quiet"
_WATCH_SECONDS = 0.2  # between looks at the memory
measured = partial(speed.measured, script="large_workloads.py")


def stages() -> pd.DataFrame:
    """Each stage over scanpy's graph. Sizes rise, so that each has its own peak of memory."""
    ours = measured("stages", SETS) + measured("stages", (HARD,), ("graph",))
    for one, with_depth in zip(ours, measured("graph_with_depth", SETS), strict=False):
        one.update(with_depth)
    peers = measured("scanpys_graph", (*SETS, HARD))
    columns = {}
    for name, one, peer in zip((*SETS, HARD), ours, peers, strict=True):
        times = {k: v for k, v in one.items() if k.endswith(", s")}
        ratios = {k.replace(", s", " / scanpy's graph"): v / peer["scanpy's graph, s"]
                  for k, v in times.items()}  # fmt: skip
        columns[name] = {**times, **ratios, **peer, **one}
    return pd.DataFrame(columns).rename_axis("").reset_index()


def searches() -> pd.DataFrame:
    """Plain nearest neighbours, by our search alone and by its peers."""
    rows = []
    for search in ("dsscanpy", "FAISS", "pipnn"):
        for name, one in zip(SETS[2:], measured("search", search, SETS[2:]), strict=True):
            rows.append({"data": name, "search": search, **one})
    return _over_ours(pd.DataFrame(rows))


def eigensolvers() -> pd.DataFrame:
    """Fifteen eigenvectors of our graph."""
    sets = ("curve 30,000", *SETS[1:3])
    found = measured("eigensolvers", sets)
    return _over_ours(pd.DataFrame(found))


def _over_ours(table: pd.DataFrame) -> pd.DataFrame:
    ours = table.groupby("data")["seconds"].transform("first")
    return table.assign(**{"over ours": table["seconds"] / ours}).sort_values("data", kind="stable")


def job() -> pd.DataFrame:
    """`dsscanpy run` on a million cells of counts on disk, with batches and abundance."""
    from distributed import LocalCluster

    rows = []
    with tempfile.TemporaryDirectory(dir=os.environ.get("DSSCANPY_SCRATCH")) as folder:
        small, large, out = (Path(folder) / f"{name}.h5ad" for name in ("small", "large", "out"))
        shapes.study(12_000).write_h5ad(small)
        shapes.study(1_000_000).write_h5ad(large)
        for where in ("two threads", "two Dask workers"):
            with (
                LocalCluster(2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1")
                if "Dask" in where
                else nullcontext()
            ) as cluster:
                flags = _JOB.split() + (
                    ["--scheduler", cluster.scheduler_address] if cluster else []
                )
                for path in (small, large):
                    figures = _watched(["-m", "dsscanpy", "run", path, "-o", out, *flags])
            obs = anndata.read_h5ad(out, backed="r").obs
            called = obs["ds_abundance_qvalue"] < 0.1
            moved = obs["label"] == shapes.LOST_TYPE
            rows.append({"work done by": where, **figures,
                         "called, of the lost type": called[moved].mean(),
                         "called, of the others": called[~moved].mean()})  # fmt: skip
    table = pd.DataFrame(rows)
    table.insert(2, "ratio", table["seconds"] / table["seconds"][0])
    return table


def _watched(arguments: list[object]) -> dict[str, float]:
    """Run Python; the memory is that of it alone, and of the largest other child of ours."""
    start, peaks = time.perf_counter(), {}
    with subprocess.Popen([sys.executable, *map(str, arguments)]) as run:
        while run.poll() is None:
            for child in psutil.Process().children(recursive=True):
                with suppress(psutil.Error):
                    peaks[child.pid] = max(peaks.get(child.pid, 0), child.memory_info().rss / 2**30)
            time.sleep(_WATCH_SECONDS)
    if run.returncode:
        raise subprocess.CalledProcessError(run.returncode, run.args)
    figures = {"seconds": time.perf_counter() - start, "caller, GiB": peaks.pop(run.pid)}
    return {**figures, "a worker, GiB": max(peaks.values(), default=float("nan"))}


if __name__ == "__main__":
    tables = {table.__name__: table for table in (stages, searches, eigensolvers, job)}
    for name in sys.argv[1:] or tables:
        harness.save(f"large_{name}", tables[name]())
