"""The few settings that scanpy's do not cover."""

from __future__ import annotations

import os
from dataclasses import dataclass


@dataclass(slots=True)
class Settings:
    """Threads and logging follow `scanpy.settings`; this holds the rest."""

    progress: bool = os.environ.get("DSSCANPY_PROGRESS", "1") != "0"
    """Whether each slow pass of a call shows a bar, in a terminal or a notebook."""

    check_memory: bool = os.environ.get("DSSCANPY_CHECK_MEMORY", "1") != "0"
    """Whether a dense array that would not fit in the free memory is refused beforehand."""

    use_dask: bool = True
    """Whether large work goes to a live `dask.distributed` client. False ignores it."""


settings = Settings()
