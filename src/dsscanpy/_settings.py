"""The few settings that scanpy's do not cover."""

from __future__ import annotations

import os
from dataclasses import dataclass


@dataclass(slots=True)
class Settings:
    """Threads and logging follow `scanpy.settings`; this holds the rest."""

    progress: bool = os.environ.get("DSSCANPY_PROGRESS", "1") != "0"
    """Whether a stage that takes over two seconds shows a progress bar."""


settings = Settings()
