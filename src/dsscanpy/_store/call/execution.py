"""What every computation runs within: threads or a cluster, progress, and a guard on memory."""

from __future__ import annotations

from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import joblib
import numba
import scanpy as sc
from anndata import AnnData

from dsscanpy._core.plan import limits
from dsscanpy._core.runtime import dask_client, progress, workers
from dsscanpy._errors import NotEnoughMemoryError
from dsscanpy._settings import settings
from dsscanpy._store import matrices

if TYPE_CHECKING:
    from collections.abc import Iterator


@contextmanager
def computing(what: str, adata: AnnData | None = None) -> Iterator[None]:
    """Run the enclosed work as `sc.settings` says, and on a Dask client if `adata` is worth it."""
    start = sc.logging.info(f"computing {what}")
    shown = settings.progress and sc.settings.verbosity > 0
    client = dask_client.current() if settings.use_dask and _is_large(adata) else None
    try:
        with workers.running(threads(), client=client), progress.shown(what, enabled=shown):
            yield
    except MemoryError as error:  # an estimate was too low, or another program took the room
        if isinstance(error, NotEnoughMemoryError):
            raise
        msg = f"The memory ran out while computing {what}. Use fewer cells, or a larger machine."
        raise NotEnoughMemoryError(msg) from error
    sc.logging.info("    finished", time=start)


def threads() -> int:
    """The number of threads that `sc.settings.n_jobs` asks for, within the cores that we may use.

    Joblib knows a container's quota and the process's affinity, and numba the user's own limit.
    """
    cores = min(joblib.cpu_count(), int(numba.config.NUMBA_NUM_THREADS))
    n_jobs = int(sc.settings.n_jobs)
    return max(1, min(cores, n_jobs if n_jobs > 0 else cores + 1 + n_jobs))


def _is_large(adata: AnnData | None) -> bool:
    """Many cells, or a matrix that the workers can read by themselves."""
    if adata is None or adata.n_obs > limits().local_cells:
        return adata is not None
    whole = adata._adata_ref if isinstance(adata, AnnData) and adata.is_view else adata
    return any(map(matrices.is_lazy, _held(whole)))


def _held(adata: AnnData) -> list[Any]:
    """The large matrices; none of a view, whose matrices would be cut out only to be looked at."""
    if not isinstance(adata, AnnData) or adata.is_view:
        return []
    layers = [adata.layers[name] for name in adata.layers if name is not None]
    counts = [] if adata.isbacked else [adata.X, getattr(adata.raw, "X", None)]  # may be closed
    return [*counts, *layers, *adata.obsm.values(), *adata.obsp.values()]
