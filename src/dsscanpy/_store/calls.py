"""What surrounds every call: threads, logging, warnings, and the object that is written to."""

from __future__ import annotations

import os
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numba
import scanpy as sc

from dsscanpy._core.runtime import workers
from dsscanpy._settings import settings
from dsscanpy._store import arguments

if TYPE_CHECKING:
    from collections.abc import Iterator

    from anndata import AnnData

_PACKAGE = str(Path(__file__).parent.parent) + os.sep


@contextmanager
def computing(what: str) -> Iterator[None]:
    """Run the enclosed work as `sc.settings` says, and on the current Dask client if any."""
    start = sc.logging.info(f"computing {what}")
    progress = settings.progress and sc.settings.verbosity > 0
    with workers.running(threads(), progress=progress, client=_client()), workers.stage(what):
        yield
    sc.logging.info("    finished", time=start)


def note(message: str) -> None:
    """Log at scanpy's `info` level."""
    sc.logging.info(f"    {message}")


def warn(message: str) -> None:
    """Warn, pointing at the caller's line."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and _is_ours(frame.f_code.co_filename):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def check_writable(adata: AnnData, *, copy: bool, key_added: str | None) -> None:
    """The checks that every writing function starts with."""
    arguments.check_adata(adata)
    arguments.check_key_added(key_added)
    if adata.is_view and adata.isbacked and not copy:
        msg = "A view of a backed AnnData cannot be written to. Call `adata.to_memory()` first."
        raise ValueError(msg)


def target(adata: AnnData, *, copy: bool) -> AnnData:
    """The object to write results to. As in scanpy, a view becomes an object of its own."""
    if copy:
        return adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    if adata.is_view:
        adata._init_as_actual(adata.copy())
    return adata


def _is_ours(filename: str) -> bool:
    return filename.startswith(_PACKAGE) or filename == contextmanager.__code__.co_filename


def threads() -> int:
    """As many as `sc.settings.n_jobs` asks for, and numba allows."""
    cores, n_jobs = int(numba.config.NUMBA_NUM_THREADS), int(sc.settings.n_jobs)
    return max(1, min(cores, n_jobs if n_jobs > 0 else cores + 1 + n_jobs))


def _client() -> Any:
    distributed = sys.modules.get("distributed")  # no client exists unless it was imported
    if distributed is None:
        return None
    try:
        client = distributed.default_client()
    except ValueError:
        return None
    return client if client.status == "running" else None
