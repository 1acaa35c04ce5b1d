"""Single steps beside their peers, and the cost of starting with nothing compiled.

Run it as `python -m benchmarks.speed.single_steps`, and keep the machine otherwise idle.
"""

from __future__ import annotations

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import anndata
import numpy as np
import scanpy as sc

import dsscanpy as ds

from benchmarks import harness, inputs
from benchmarks.harness import Figures, in_new_process, seconds
from support import makers

# Each side's script follows lines that import scanpy and read the counts into `a`.
_SCRIPTS = {
    "ours, s": "import dsscanpy as ds\n"
    "for f in (ds.pp.pca, ds.pp.neighbors, ds.tl.noise, ds.tl.density, ds.tl.diffmap): f(a)",
    "peer, s": "sc.pp.normalize_total(a); sc.pp.log1p(a)\n"
    "sc.pp.highly_variable_genes(a, n_top_genes=2000)\n"
    "sc.pp.pca(a); sc.pp.neighbors(a); sc.tl.diffmap(a)",
}


def one_line(path: Path) -> Figures:
    """Both graphs on scanpy's PCA. Ours has to recover the depth from the logs."""
    adata, times = anndata.read_h5ad(path), {}
    makers.scanpy_pca(adata)
    for column, side in {"ours, s": ds, "peer, s": sc}.items():
        side.pp.neighbors(adata[: inputs.WARM_UP_CELLS].copy())
        times[column] = min(seconds(side.pp.neighbors, adata) for _ in range(3))
    return times


def exact_solve() -> Figures:
    """Both sides from coordinates to the whole matrix, with row sums within 1e-6."""
    import ot

    n = harness.size(3000)
    adata = ds.datasets.circle(n, 100)

    def peer() -> None:
        cost = ot.dist(adata.X)
        np.fill_diagonal(cost, 1e6)
        plan = ot.sinkhorn(np.ones(n), np.ones(n), cost, 0.1, "sinkhorn_log", stopThr=1e-6 * n**0.5)
        if abs(plan - adata.obsp["connectivities"]).max() > 1e-5:
            msg = "the two solvers disagree"
            raise RuntimeError(msg)

    options = {"use_rep": "X", "bandwidth": 0.1, "exact": True, "tol": 1e-6}
    ours = min(seconds(ds.pp.neighbors, adata, **options) for _ in range(3))
    return {"ours, s": ours, "peer, s": seconds(peer)}


def _whole_scripts() -> tuple[Figures, Figures]:
    """Each side's first run, which fills an empty cache of compiled code, and its best later one.

    These times include the imports, so the scripts run in a bare Python that has no harness.
    """
    path = Path(os.environ["DSSCANPY_DATA"]) / makers.FILES["pbmc3k"]
    start = f"import scanpy as sc\nsc.settings.n_jobs = 2\na = sc.read_h5ad({str(path)!r})\n"
    first, later = {}, {}
    for column, script in _SCRIPTS.items():
        with harness.scratch() as folder:
            run = partial(
                subprocess.run,
                [sys.executable, "-c", start + script],
                env={**os.environ, "NUMBA_CACHE_DIR": folder},
                capture_output=True,
                check=True,
            )
            first[column] = seconds(run)
            later[column] = min(seconds(run) for _ in harness.cases(range(2)))
    return first, later


def peers() -> None:
    """Each step in a process of its own."""
    graphs = in_new_process(one_line, inputs.counts_file(100_000))
    solves = in_new_process(exact_solve)
    first, later = _whole_scripts()
    works = {
        "`pp.neighbors` / scanpy's, on scanpy's PCA of 100,000 cells": graphs,
        "exact solve / POT's log-domain Sinkhorn, 3,000 cells, tolerance 1e-6": solves,
        "five calls / scanpy's steps on pbmc3k, new process": later,
        "the same in a new environment, with nothing compiled": first,
    }
    harness.save("speed_peers", harness.beside_peers(works))


if __name__ == "__main__":
    harness.main(peers)
