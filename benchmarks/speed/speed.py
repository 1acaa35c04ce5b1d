"""Time and peak memory beside a peer: `python benchmarks/speed.py [table ...]`.

Every measurement runs in a process of its own, on two threads, after a warm-up that compiles both
sides. Keep the machine otherwise idle.
"""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks import harness
from benchmarks.speed import workloads
from support import makers

KINDS = ("clustered", "continuous")
_SCRATCH = tempfile.TemporaryDirectory()
_COLD = {
    "dsscanpy": "import dsscanpy as ds\n"
    "for f in (ds.pp.pca, ds.pp.neighbors, ds.tl.noise, ds.tl.density, ds.tl.diffmap): f(a)",
    "scanpy": "sc.pp.normalize_total(a); sc.pp.log1p(a)\n"
    "sc.pp.highly_variable_genes(a, n_top_genes=2000)\n"
    "sc.pp.pca(a); sc.pp.neighbors(a); sc.tl.diffmap(a)",
}


@cache
def measured(job: str, *arguments: object, script: str = "workloads.py") -> Any:
    """The figures that one of the jobs in `script` reports, from a new process."""
    command = [sys.executable, Path(__file__).with_name(script), job, json.dumps(arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


@cache
def counts_file(n: int) -> str:
    """Simulated counts, written once."""
    path = Path(os.environ.get("DSSCANPY_SCRATCH", _SCRATCH.name)) / f"counts_{n}.h5ad"
    if not path.exists():
        workloads.counts(n).write_h5ad(path)
    return str(path)


def pipeline() -> pd.DataFrame:
    """The five calls on counts, stage by stage."""
    runs = {
        "ours, 10,000": measured("pipeline", "dsscanpy", counts_file(10_000)),
        "ours, 100,000": measured("pipeline", "dsscanpy", counts_file(100_000)),
        "scanpy, 100,000": measured("pipeline", "scanpy", counts_file(100_000)),
        "ours, 100,000, backed": measured("pipeline", "backed", counts_file(100_000)),
    }
    table = pd.DataFrame(runs)
    table["ours / scanpy"] = table["ours, 100,000"] / table["scanpy, 100,000"]
    return table.rename_axis("").reset_index()


def peers() -> pd.DataFrame:
    """Single steps beside their peers."""
    cases = {
        "`pp.neighbors` / scanpy's, on scanpy's PCA of 100,000 cells": measured(
            "one_line", counts_file(100_000)
        ),
        "exact solve / POT's log-domain Sinkhorn, 3,000 cells, tolerance 1e-6": measured("exact"),
    }
    first, later = zip(*map(_in_new_processes, _COLD), strict=True)
    cases["five calls / scanpy's steps on pbmc3k, new process"] = dict(enumerate(later))
    cases["the same in a new environment, with nothing compiled"] = dict(enumerate(first))
    return _beside_peers(cases)


def studies() -> pd.DataFrame:
    """Batches and mapping, at 100,000 cells."""
    path = counts_file(100_000)
    cases = {
        "`pp.pca` in 20 batches / scanpy's steps and Harmony": measured("batch_pca", path),
        "`tl.ingest` / building the reference": measured("ingest", path, 0),
        "the same, with a batch effect to remove": measured("ingest", path, 0.3),
    }
    return _beside_peers(cases)


def abundance() -> pd.DataFrame:
    """The test of 100,000 cells in 50 samples, beside building their graph."""
    path = counts_file(100_000)
    cases = {"`tl.abundance` / `pp.neighbors`": False, "the same, as 25 pairs": True}
    return _beside_peers({name: measured("abundance", path, on) for name, on in cases.items()})


def reading() -> pd.DataFrame:
    """20,000 cells by 20,000 genes, as a table and as a 10x folder."""
    rows = []
    with tempfile.TemporaryDirectory(dir=os.environ.get("DSSCANPY_SCRATCH")) as folder:
        size = measured("write_inputs", folder)["GiB"]
        for work, name in (
            ("CSV / `pandas.read_csv`", "counts.csv"),
            ("10x folder / scanpy", "10x"),
        ):
            ours, peer = (measured("read", f"{folder}/{name}", side) for side in ("ours", "peer"))
            rows.append({
                "work": work, "ours, s": ours["seconds"], "peer, s": peer["seconds"],
                "ratio": ours["seconds"] / peer["seconds"],
                "ours, GiB": ours["peak"], "peer, GiB": peer["peak"], "the counts, GiB": size,
            })  # fmt: skip
    return pd.DataFrame(rows)


def _beside_peers(cases: dict[str, dict[str, float]]) -> pd.DataFrame:
    rows = ([name, *times.values()] for name, times in cases.items())
    table = pd.DataFrame(rows, columns=["work", "ours, s", "peer, s"])
    return table.assign(ratio=table["ours, s"] / table["peer, s"])


def files() -> pd.DataFrame:
    """The five calls on each public file, and one bandwidth of the paper's sweep."""
    rows = [{"work": name, **measured("file", name)} for name in makers.FILES]
    return pd.DataFrame([*rows, {"work": "one ε of the PBMC sweep", **measured("sweep")}])


def accuracy() -> pd.DataFrame:
    """The fast paths against exact search and all pairs."""
    sets = ("tissue", *KINDS, "counts")
    return pd.DataFrame({"data": kind, **measured("accuracy", kind, 20_000)} for kind in sets)


def _in_new_processes(side: str) -> tuple[float, float]:
    """The first run, which fills an empty cache of compiled code, and the best later one."""
    path = Path(os.environ["DSSCANPY_DATA"]) / makers.FILES["pbmc3k"]
    code = f"import scanpy as sc\nsc.settings.n_jobs = 2\na = sc.read_h5ad({str(path)!r})\n"
    run = partial(subprocess.run, [sys.executable, "-c", code + _COLD[side]], capture_output=True)
    with tempfile.TemporaryDirectory() as folder:
        variables = {**os.environ, "NUMBA_CACHE_DIR": folder}
        times = [workloads.seconds(run, check=True, env=variables) for _ in range(3)]
    return times[0], min(times[1:])


if __name__ == "__main__":
    jobs = (pipeline, peers, studies, abundance, reading, files, accuracy)
    tables = {job.__name__: job for job in jobs}
    for name in sys.argv[1:] or tables:
        harness.save(f"speed_{name}", tables[name]())
