"""Memory for each cell, for the sums in `docs/scaling.md`.

Run it as `python -m benchmarks.speed.footprint`. It needs Linux with glibc.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import psutil
from anndata import AnnData

import dsscanpy as ds
from dsscanpy._core.runtime import workers
from dsscanpy._core.runtime.dask_client import pickled_bytes

from benchmarks import harness, inputs

_WARM_UP = "tissue 32,000"
_MEASURED = "tissue 1,000,000"
_PROJECTED_CELLS = 10**8
# Writing this to `clear_refs` resets the peak of memory.
_RESET_PEAK = "5"


def _graph(adata: AnnData) -> None:
    ds.pp.neighbors(adata, use_rep="X")


def _estimators(adata: AnnData) -> None:
    for step in (ds.tl.noise, ds.tl.density, ds.tl.diffmap):
        step(adata)


def _peak_bytes(step: Callable[[AnnData], None], adata: AnnData) -> float:
    Path("/proc/self/clear_refs").write_text(_RESET_PEAK)
    step(adata)
    return harness.peak() * 2**30


def bytes_held() -> pd.DataFrame:
    """What the caller and a worker hold, beyond what Python and the libraries take."""
    warm = inputs.with_depth(_WARM_UP)
    _graph(warm)
    _estimators(warm)
    adata, sent, map_blocks = inputs.with_depth(_MEASURED), [], workers.map_blocks
    ctypes.CDLL(None).malloc_trim(0)  # freed memory would be used again, unseen
    empty = psutil.Process().memory_info().rss - adata.X.nbytes

    def counting(function: Callable[..., object], tasks: object, *shared: object) -> object:
        sent.append(pickled_bytes(shared))
        return map_blocks(function, tasks, *shared)

    with mock.patch.object(workers, "map_blocks", counting):
        in_graph, in_estimators = (_peak_bytes(s, adata) - empty for s in (_graph, _estimators))
    kept = [adata.X, adata.obs, adata.uns, dict(adata.obsm), dict(adata.obsp)]
    sizes = {
        "The caller keeps the components, the graph and the results.": pickled_bytes(kept),
        "The caller needs this in all while it builds the graph.": in_graph,
        "The caller needs this in all for noise, density and the diffusion map.": in_estimators,
        "Each worker is sent this for a pass, besides its tasks' coordinates.": max(sent),
    }
    each = np.array(list(sizes.values())) / adata.n_obs
    figures = {"bytes per cell": each, "GB for 100 million cells": each * _PROJECTED_CELLS / 1e9}
    return pd.DataFrame({"who holds what": list(sizes), **figures})


def footprint() -> None:
    """The bytes for each cell, and what they come to for far more cells."""
    harness.save("footprint", harness.in_new_process(bytes_held))


if __name__ == "__main__":
    harness.main(footprint)
