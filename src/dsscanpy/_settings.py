"""The few settings that scanpy's do not cover."""

from __future__ import annotations

import os
from dataclasses import dataclass


@dataclass(slots=True)
class Settings:
    """Threads and logging follow `scanpy.settings`; this holds the rest."""

    progress: bool = os.environ.get("DSSCANPY_PROGRESS", "1") != "0"
    """Whether a slow call shows how much is left: as a bar, or in a log as a few lines."""

    use_dask: bool = True
    """Whether large work goes to a live `dask.distributed` client. False ignores it."""


settings = Settings()
