"""Memory for each cell, for the sums in `docs/scaling.md`: `python benchmarks/footprint.py`.

It needs Linux with glibc.
"""

from __future__ import annotations

import ctypes
import pickle
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import psutil
from anndata import AnnData

import dsscanpy as ds
from dsscanpy._core.runtime import workers

from benchmarks import harness
from benchmarks.speed import shapes
from benchmarks.speed.workloads import peak

_WARM_UP, _MEASURED = "tissue 32,000", "tissue 1,000,000"
_PROJECTED_CELLS = 10**8
_RESET_PEAK = "5"  # what `clear_refs` takes for that


def _graph(adata: AnnData) -> None:
    ds.pp.neighbors(adata, use_rep="X")


def _estimators(adata: AnnData) -> None:
    for step in (ds.tl.noise, ds.tl.density, ds.tl.diffmap):
        step(adata)


def _pickled_bytes(value: object) -> int:
    """Arrays are counted where they lie, since a copy would add to the peak."""
    buffers: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(value, protocol=5, buffer_callback=buffers.append)
    return len(rest) + sum(buffer.raw().nbytes for buffer in buffers)


def _peak_bytes(step: Callable[[AnnData], None], adata: AnnData) -> float:
    Path("/proc/self/clear_refs").write_text(_RESET_PEAK)
    step(adata)
    return peak() * 2**30


def footprint() -> pd.DataFrame:
    """What the caller and a worker hold, beyond what Python and the libraries take."""
    warm = shapes.with_depth(_WARM_UP)
    _graph(warm)
    _estimators(warm)
    adata, sent, map_blocks = shapes.with_depth(_MEASURED), [], workers.map_blocks
    ctypes.CDLL(None).malloc_trim(0)  # freed memory would be used again, unseen
    empty = psutil.Process().memory_info().rss - adata.X.nbytes

    def counting(function: Callable[..., object], tasks: object, *shared: object) -> object:
        sent.append(_pickled_bytes(shared))
        return map_blocks(function, tasks, *shared)

    with mock.patch.object(workers, "map_blocks", counting):
        in_graph, in_estimators = (_peak_bytes(s, adata) - empty for s in (_graph, _estimators))
    kept = [adata.X, adata.obs, adata.uns, dict(adata.obsm), dict(adata.obsp)]
    sizes = {
        "The caller keeps the components, the graph and the results.": _pickled_bytes(kept),
        "The caller needs this in all while it builds the graph.": in_graph,
        "The caller needs this in all for noise, density and the diffusion map.": in_estimators,
        "Each worker and the scheduler are sent this at once.": max(sent),
    }
    each = np.array(list(sizes.values())) / adata.n_obs
    figures = {"bytes per cell": each, "GB for 100 million cells": each * _PROJECTED_CELLS / 1e9}
    return pd.DataFrame({"who holds what": list(sizes), **figures})


if __name__ == "__main__":
    harness.configure()
    harness.save("footprint", footprint())
