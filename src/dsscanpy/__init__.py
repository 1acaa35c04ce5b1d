"""Doubly stochastic neighbour graphs, noise, density and diffusion maps for scanpy."""

from __future__ import annotations

from importlib import import_module
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

from dsscanpy._errors import (
    ArgumentWarning,
    ConvergenceWarning,
    CountsWarning,
    DesignError,
    DesignWarning,
    DsscanpyWarning,
    FileWarning,
    GraphWarning,
    InputError,
    KeyClashError,
    MappingWarning,
    NotCountsError,
    NotEnoughMemoryError,
    OverwriteWarning,
    ProvenanceError,
    ProvenanceWarning,
    StaleGraphError,
    UnreadableFileError,
)
from dsscanpy._settings import settings

if TYPE_CHECKING:
    from dsscanpy import datasets, pl, pp, tl
    from dsscanpy._read import read

__all__ = [
    "ArgumentWarning",
    "ConvergenceWarning",
    "CountsWarning",
    "DesignError",
    "DesignWarning",
    "DsscanpyWarning",
    "FileWarning",
    "GraphWarning",
    "InputError",
    "KeyClashError",
    "MappingWarning",
    "NotCountsError",
    "NotEnoughMemoryError",
    "OverwriteWarning",
    "ProvenanceError",
    "ProvenanceWarning",
    "StaleGraphError",
    "UnreadableFileError",
    "__version__",
    "datasets",
    "pl",
    "pp",
    "read",
    "settings",
    "tl",
]
__version__ = version("dsscanpy")


def __getattr__(name: str) -> Any:
    # Submodules load on first use, so that `dsscanpy --help` does not wait for scanpy.
    if name == "read":
        return import_module(f"{__name__}._read").read
    if name in __all__:
        return import_module(f"{__name__}.{name}")
    msg = f"module {__name__!r} has no attribute {name!r}"
    raise AttributeError(msg)


def __dir__() -> list[str]:
    return __all__
