"""`dsscanpy run` on a million cells of counts on disk, with batches and abundance.

Run it as `python -m benchmarks.speed.whole_job`, and keep the machine otherwise idle.
"""

from __future__ import annotations

import os
from pathlib import Path
from unittest import mock

import anndata
import numpy as np
import pandas as pd

from dsscanpy import _cli

from benchmarks import harness, inputs
from benchmarks.harness import Figures, in_new_process, peak, timed

_FLAGS = (
    "--batch-key batch --condition-key condition --sample-key sample --n-jobs 2 --force --quiet"
)
# A cell is called changed below this q-value.
_CALLED = 0.1


def run(path: Path, out: Path, scheduler: str | None) -> Figures:
    """The time and the memory of the command."""
    flags = _FLAGS.split() + (["--scheduler", scheduler] if scheduler else [])
    status, spent = timed(_cli.main, ["run", str(path), "-o", str(out), *flags])
    if status:
        msg = f"`dsscanpy run` ended with status {status}."
        raise RuntimeError(msg)
    return {"seconds": spent, "caller, GiB": peak()}


def _after_a_warm_up(folder: Path, scheduler: str | None) -> Figures:
    out = folder / "out.h5ad"
    in_new_process(run, folder / "small.h5ad", out, scheduler)
    return in_new_process(run, folder / "large.h5ad", out, scheduler)


def _on_threads(folder: Path) -> Figures:
    return {**_after_a_warm_up(folder, None), "a worker, GiB": np.nan}


def _on_dask_workers(folder: Path) -> Figures:
    from distributed import Client

    options = {"threads_per_worker": 1, "dashboard_address": None, "host": "127.0.0.1"}
    # Dask sets its workers' options for `malloc` in this process, where the caller would get them.
    with mock.patch.dict(os.environ):
        client = Client(n_workers=2, **options)
    with client:
        figures = _after_a_warm_up(folder, client.scheduler.address)
        return {**figures, "a worker, GiB": max(client.run(peak).values())}


def _calls(path: Path) -> Figures:
    adata = anndata.read_h5ad(path, backed="r")
    adata.file.close()
    called, lost = (
        adata.obs["ds_abundance_qvalue"] < _CALLED,
        adata.obs["label"] == inputs.LOST_TYPE,
    )
    return {
        "called, of the lost type": called[lost].mean(),
        "called, of the others": called[~lost].mean(),
    }


def job() -> None:
    """The same job on threads and on a local cluster."""
    rows = []
    with harness.scratch() as name:
        folder = Path(name)
        inputs.study(inputs.WARM_UP_CELLS).write_h5ad(folder / "small.h5ad")
        inputs.study(1_000_000).write_h5ad(folder / "large.h5ad")
        for where, work in {
            "two threads": _on_threads,
            "two Dask workers": _on_dask_workers,
        }.items():
            rows.append({"work done by": where, **work(folder), **_calls(folder / "out.h5ad")})
    table = pd.DataFrame(rows)
    table.insert(2, "ratio", table["seconds"] / table["seconds"][0])
    harness.save("large_job", table)


if __name__ == "__main__":
    harness.main(job)
